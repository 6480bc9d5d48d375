package udp

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// ErrDeviceGone means that someone has deleted or renamed the Device. Close it, and open another.
var ErrDeviceGone = errors.New(rtnl.UDPDeviceName + " was deleted or renamed")

// Device is the TAP on which the mesh runs in place of its links over UDP. It lasts as long as its descriptor.
type Device struct {
	fd, index int
	mac       wire.MAC
	mtu       int
}

// OpenDevice makes the interface, and brings it up.
func OpenDevice(mac wire.MAC, mtu int) (*Device, error) {
	fd, err := attach()
	if errors.Is(err, unix.EBUSY) {
		err = errors.New("another interface has that name; rename or delete it")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot create %s: %w", rtnl.UDPDeviceName, err)
	}
	d := &Device{fd: fd, mac: mac, mtu: mtu}
	if err := d.Repair(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// attach does not go through water, which would take over a persistent device of the same name.
func attach() (int, error) {
	request, err := unix.NewIfreq(rtnl.UDPDeviceName)
	if err != nil {
		return -1, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd) // nothing was written to it
		return -1, err
	}
	return fd, nil
}

// Repair gives the interface its MAC and MTU, and brings it up.
func (d *Device) Repair() error {
	conn, err := rtnl.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	link, err := conn.LinkNamed(rtnl.UDPDeviceName)
	if errors.Is(err, rtnl.ErrNoLink) || err == nil && d.index != 0 && link.Index != d.index {
		return ErrDeviceGone
	}
	if err != nil {
		return err
	}
	d.index = link.Index
	handle, device := conn.Handle, rtnl.Device(link.Index)
	if link.MAC != d.mac {
		err = handle.LinkSetHardwareAddr(device, d.mac[:])
	}
	if link.MTU != d.mtu {
		err = errors.Join(err, handle.LinkSetMTU(device, d.mtu))
	}
	if !link.Up {
		_ = handle.LinkSetIP6AddrGenMode(device, rtnl.NoLinkLocalAddress) // a kernel without IPv6 refuses, and makes none anyway
		err = errors.Join(err, handle.LinkSetUp(device))
	}
	if err != nil {
		return fmt.Errorf("cannot set up %s: %w", rtnl.UDPDeviceName, err)
	}
	return nil
}

// FD returns the descriptor to poll.
func (d *Device) FD() int { return d.fd }

// Read returns the next frame that the host has sent, or nil if none waits.
// After an error the descriptor polls as ready for ever.
func (d *Device) Read(buffer []byte) ([]byte, error) {
	switch n, errno := d.transfer(unix.SYS_READ, buffer); errno {
	case 0:
		return buffer[:min(n, len(buffer))], nil
	case unix.EAGAIN, unix.EINTR:
		return nil, nil
	default:
		return nil, ErrDeviceGone
	}
}

// Write hands the host a frame, and reports whether it was taken.
func (d *Device) Write(frame []byte) bool {
	_, errno := d.transfer(unix.SYS_WRITE, frame)
	return errno == 0
}

// transfer never blocks, so the runtime need not know of it.
func (d *Device) transfer(call uintptr, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(d.fd), uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)))
	return int(n), errno
}

// Close deletes the interface.
func (d *Device) Close() error { return unix.Close(d.fd) }
