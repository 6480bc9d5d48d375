package lab

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// disableOffloads makes every frame that the interface sends complete and no
// larger than the MTU, as on a radio.
func disableOffloads(iface string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	type ethtoolValue struct{ command, value uint32 }
	var request struct {
		name [unix.IFNAMSIZ]byte
		data *ethtoolValue
		_    [16]byte // the rest of struct ifreq's union
	}
	copy(request.name[:], iface)
	for _, command := range []uint32{unix.ETHTOOL_STSO, unix.ETHTOOL_SGSO, unix.ETHTOOL_SGRO, unix.ETHTOOL_STXCSUM} {
		request.data = &ethtoolValue{command: command, value: 0}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return errno
		}
	}
	return nil
}
