// Package udp has the two ends of the links over UDP: the sockets, and the TAP
// that stands for them among the mesh's interfaces. Nothing in it blocks.
package udp

import (
	"errors"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
)

// The receive buffer covers the time for which the daemon's loop can keep the processor.
const receiveBuffer, sendBuffer = 2 << 20, 1 << 20

// Socket is a UDP socket that is not connected.
type Socket struct {
	fd     int
	family int
	bound  netip.AddrPort

	// A message points at these.
	name    sockaddr
	info    packetInfo
	payload unix.Iovec
	message unix.Msghdr
}

// Datagram is one that has arrived.
type Datagram struct {
	Payload []byte
	From    netip.AddrPort
	To      netip.Addr
	Ifindex int // by which it came
}

// Listen opens a socket on an address, which the host need not have yet.
// The address :: stands for all, of both families, and port 0 for any that is free.
func Listen(on netip.AddrPort) (*Socket, error) {
	s := &Socket{family: unix.AF_INET6}
	if on.Addr().Is4() {
		s.family = unix.AF_INET
	}
	var err error
	s.fd, err = unix.Socket(s.family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) && on.Addr() == netip.IPv6Unspecified() {
		return Listen(netip.AddrPortFrom(netip.IPv4Unspecified(), on.Port()))
	}
	if err != nil {
		return nil, err
	}
	if err = s.setOptions(); err == nil {
		err = s.bind(on)
	}
	if err != nil {
		_ = s.Close() // nothing was written to it
		return nil, err
	}
	return s, nil
}

func (s *Socket) setOptions() error {
	rawfd.GrowBuffer(s.fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer)
	rawfd.GrowBuffer(s.fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	set := func(level, option, value int) error { return unix.SetsockoptInt(s.fd, level, option, value) }
	// Without the DF bit, an IPv4 path that is narrower even than 1280 can still carry the datagrams.
	err := errors.Join(set(unix.IPPROTO_IP, unix.IP_FREEBIND, 1), set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT))
	if s.family == unix.AF_INET {
		return errors.Join(err, set(unix.IPPROTO_IP, unix.IP_PKTINFO, 1))
	}
	return errors.Join(err, set(unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0), set(unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1))
}

func (s *Socket) bind(on netip.AddrPort) error {
	size := s.name.set(s.family, on)
	if _, _, errno := unix.Syscall(unix.SYS_BIND, uintptr(s.fd), uintptr(unsafe.Pointer(&s.name)), uintptr(size)); errno != 0 {
		return errno
	}
	if _, _, errno := unix.Syscall(unix.SYS_GETSOCKNAME, uintptr(s.fd), uintptr(unsafe.Pointer(&s.name)), uintptr(unsafe.Pointer(&size))); errno != 0 {
		return errno
	}
	s.bound = s.name.get()
	return nil
}

// FD returns the descriptor to poll.
func (s *Socket) FD() int { return s.fd }

// Bound returns the socket's address and port.
func (s *Socket) Bound() netip.AddrPort { return s.bound }

// Read returns the next datagram, cut to the size of the buffer, or false if none waits.
func (s *Socket) Read(buffer []byte) (d Datagram, ok bool) {
	s.info = packetInfo{}
	n, errno := s.transfer(unix.SYS_RECVMSG, buffer, unix.SizeofSockaddrInet6, int(unsafe.Sizeof(s.info)))
	if errno != 0 {
		return d, false
	}
	d.Payload, d.From = buffer[:n], s.name.get()
	d.To, d.Ifindex = s.info.get()
	return d, true
}

// Write sends a datagram, and reports whether the kernel took it. If from is not valid, the kernel picks the address.
func (s *Socket) Write(payload []byte, from netip.Addr, to netip.AddrPort) bool {
	if s.family == unix.AF_INET && !to.Addr().Is4() {
		return false
	}
	infoSize := 0
	if from.IsValid() {
		infoSize = s.info.set(s.family, from)
	}
	_, errno := s.transfer(unix.SYS_SENDMSG, payload, s.name.set(s.family, to), infoSize)
	return errno == 0
}

func (s *Socket) transfer(call uintptr, b []byte, nameSize uint32, infoSize int) (int, unix.Errno) {
	s.payload.Base = unsafe.SliceData(b)
	s.payload.SetLen(len(b))
	s.message = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&s.name)), Namelen: nameSize, Iov: &s.payload, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&s.info))}
	s.message.SetControllen(infoSize)
	n, _, errno := unix.RawSyscall(call, uintptr(s.fd), uintptr(unsafe.Pointer(&s.message)), 0)
	return int(n), errno
}

// Overflows counts the datagrams for which the socket had no room.
func (s *Socket) Overflows() uint64 {
	var memory [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(memory))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO, // a kernel that refuses counts none
		uintptr(unsafe.Pointer(&memory)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(memory[unix.SK_MEMINFO_DROPS])
}

// Close frees the port.
func (s *Socket) Close() error { return unix.Close(s.fd) }
