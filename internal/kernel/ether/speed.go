package ether

import (
	"math"
	"unsafe"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// ethtoolCommand is struct ethtool_cmd.
type ethtoolCommand struct {
	command   uint32
	_         [2]uint32
	speedLow  uint16 // in Mbit/s
	_         [14]byte
	speedHigh uint16
	_         [14]byte
}

// Speed returns the speed of an interface's port, or 0 if it has none to be believed. The driver may have to ask
// the hardware. It is not read from /sys, which may show another network namespace.
func Speed(link rtnl.Link) wire.Speed {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	answer := &ethtoolCommand{command: unix.ETHTOOL_GSET}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *ethtoolCommand
		_    [16]byte // the rest of struct ifreq's union
	}{data: answer}
	copy(request.name[:], link.Name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0
	}
	return believed(link.Kind, uint32(answer.speedHigh)<<16|uint32(answer.speedLow))
}

// believed leaves out the figures that are made up. Traffic can lower a speed that is too high, but nothing raises one.
func believed(kind string, megabits uint32) wire.Speed {
	const oldTap = 10 // what a TAP reports on older kernels, whatever it carries
	hardware := kind == "device" || kind == "dsa"
	switch {
	case megabits == math.MaxUint32 || megabits == math.MaxUint16: // two ways to say "unknown"
		return 0
	case kind == "tuntap":
		return 0
	case !hardware && megabits <= oldTap: // a bridge, a bond or a VLAN repeats what the device under it says
		return 0
	}
	return wire.SpeedOf(1e6 * float64(megabits))
}
