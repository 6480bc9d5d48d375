package kernel

import (
	"errors"
	"fmt"
	"syscall"
	"unsafe"

	"github.com/songgao/water"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
	"meshd/internal/kernel/rtnl"
)

// ErrTunGone means that someone deleted mesh0. Its descriptor polls as ready
// until Repair has made a new one.
var ErrTunGone = errors.New(rtnl.TunName + " was deleted")

// Tun carries bare IP packets between the kernel and the daemon, without
// blocking or allocating. Its Host owns it.
//
// The kernel also sends it the odd multicast or link-local packet (MLD, ICMPv6
// redirects), which the daemon should discard.
type Tun struct {
	fd      int
	ifindex int
	name    string
	table   uint8 // in which the mesh prefixes and the caught ranges lead to it
	mark    uint32
}

// Mark returns the firewall mark of the packets that are read from it; 0 for mesh0.
func (t *Tun) Mark() uint32 { return t.mark }

// FD returns the descriptor to poll. It stays the same when the device is
// re-created, and is negative for as long as a mark's device cannot be made.
func (t *Tun) FD() int { return t.fd }

// Read puts one waiting packet into each buffer, and its length into sizes,
// and returns their number. A buffer shorter than the MTU cuts a packet short.
func (t *Tun) Read(buffers [][]byte, sizes []int) (int, error) {
	for i, buffer := range buffers {
		n, err := t.transfer(unix.SYS_READ, buffer)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			return i, nil
		}
		if err != nil {
			return i, tunError(err)
		}
		sizes[i] = n
	}
	return len(buffers), nil
}

// Write hands the kernel a packet as if it had arrived on mesh0. Any error but
// ErrTunGone concerns that packet only, and is a bare errno.
func (t *Tun) Write(packet []byte) error {
	_, err := t.transfer(unix.SYS_WRITE, packet)
	return tunError(err)
}

// transfer reads or writes. Neither blocks, so the runtime need not know.
func (t *Tun) transfer(call uintptr, b []byte) (int, error) {
	n, _, errno := unix.RawSyscall(call, uintptr(t.fd), uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func tunError(err error) error {
	if errors.Is(err, unix.EBADFD) || errors.Is(err, unix.EFAULT) { // the latter if it goes during the call
		return ErrTunGone
	}
	return err
}

// create makes the device, which lasts as long as the descriptor. Only one
// process can hold mesh0, so that is also meshd's lock on the namespace.
func (t *Tun) create(conn *rtnl.Conn) error {
	if t.mark == 0 {
		if err := checkUnowned(conn); err != nil {
			return err
		}
	}
	fd, err := openTun(t.name)
	if errors.Is(err, unix.EBUSY) && t.mark == 0 {
		return ErrRunning
	}
	if err == nil && t.fd >= 0 {
		fd, err = t.fd, rawfd.Move(fd, t.fd)
	}
	if err != nil {
		return fmt.Errorf("create %s: %w", t.name, err)
	}
	t.fd = fd
	link, err := conn.LinkNamed(t.name)
	t.ifindex = link.Index
	return err
}

func openTun(name string) (int, error) {
	// water opens without O_CLOEXEC, so no child may start until its descriptor is closed.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	device, err := water.New(water.Config{
		DeviceType:             water.TUN,
		PlatformSpecificParams: water.PlatformSpecificParams{Name: name},
	})
	if err != nil {
		return -1, err
	}
	file, ok := device.ReadWriteCloser.(rawfd.File)
	if !ok {
		return -1, errors.Join(errors.New("the TUN library gave no file"), device.Close())
	}
	return rawfd.Detach(file)
}

func (t *Tun) close() error {
	if t.fd < 0 {
		return nil
	}
	fd := t.fd
	t.fd = -1
	return unix.Close(fd)
}
