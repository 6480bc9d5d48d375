package kernel

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

const tunDevice = "/dev/net/tun"

// ErrRunning means that another daemon's TUN exists. It goes when that daemon ends.
var ErrRunning = errors.New("another meshd is running in this network namespace; stop it first")

// Missing is a privilege that meshd needs and does not have.
type Missing struct {
	Name    string // CAP_NET_ADMIN, CAP_NET_RAW or /dev/net/tun
	Purpose string
	Fix     string
}

func (m Missing) Error() string {
	return fmt.Sprintf("meshd needs %s to %s; %s", m.Name, m.Purpose, m.Fix)
}

// MissingPrivileges returns what the calling thread lacks. It changes nothing.
func MissingPrivileges() []Missing {
	const grant = "run it with sudo, or grant the capability (systemd: AmbientCapabilities=%[1]s; Docker: --cap-add %[1]s)"
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // capabilities that cannot be read count as missing
	var missing []Missing
	for _, c := range []struct {
		bit           uint
		name, purpose string
	}{
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN", "create its interface and change routes"},
		{unix.CAP_NET_RAW, "CAP_NET_RAW", "send and overhear frames"},
	} {
		if sets[0].Effective&(1<<c.bit) == 0 {
			missing = append(missing, Missing{Name: c.name, Purpose: c.purpose, Fix: fmt.Sprintf(grant, c.name)})
		}
	}
	fd, err := unix.Open(tunDevice, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err == nil {
		_ = unix.Close(fd)
		return missing
	}
	fix := "load the driver with: modprobe tun (Docker: --device " + tunDevice + ")"
	if errors.Is(err, fs.ErrPermission) {
		fix = "run it with sudo, or give it access (chmod 666 " + tunDevice + "; systemd: DeviceAllow=" + tunDevice + " rw)"
	}
	return append(missing, Missing{Name: tunDevice, Purpose: fmt.Sprintf("catch packets, but cannot open it (%v)", err), Fix: fix})
}

// Check returns the errors with which Open would refuse to start on this host:
// a Missing for each privilege, or else ErrRunning. It changes nothing.
func Check() error {
	var errs []error
	for _, missing := range MissingPrivileges() {
		errs = append(errs, missing)
	}
	if errs != nil {
		return errors.Join(errs...)
	}
	conn, err := rtnl.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	return checkUnowned(conn, "")
}

// checkUnowned returns ErrRunning if a daemon has a main TUN here, other than the one named own.
func checkUnowned(conn *rtnl.Conn, own string) error {
	tuns, err := conn.RunningTuns()
	if slices.ContainsFunc(tuns, func(l rtnl.Link) bool { return l.Name != own }) {
		return ErrRunning
	}
	return err
}
