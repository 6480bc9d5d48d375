package kernel

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

const tunDevice = "/dev/net/tun"

// ErrRunning means that mesh0 exists, and so belongs to someone else.
var ErrRunning = errors.New(rtnl.TunName + " already exists, so another meshd is running in this network namespace; " +
	"stop it first, or if there is none, run: ip link delete " + rtnl.TunName)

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
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN", "create " + rtnl.TunName + " and change routes"},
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
	return checkUnowned(conn)
}

// checkUnowned passes a persistent TUN that is down. That is what a daemon
// leaves if it is killed while it makes mesh0, and the next takes it over.
func checkUnowned(conn *rtnl.Conn) error {
	link, err := conn.LinkNamed(rtnl.TunName)
	if err == nil && (link.Up || !link.Persistent) {
		return ErrRunning
	}
	if errors.Is(err, rtnl.ErrNoLink) {
		return nil
	}
	return err
}
