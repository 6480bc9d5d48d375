// Package ether sends, receives and overhears link-layer frames. Nothing here
// blocks or allocates per frame, and nothing is safe for concurrent use.
package ether

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"unsafe"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
)

// ErrGone means that the interface was removed. The socket is dead for good,
// even if another interface takes the name.
var ErrGone = errors.New("the interface was removed")

const (
	// unhooked is the protocol of a packet socket that receives nothing.
	unhooked = 0

	receiveBuffer = 4 << 20
	sendBuffer    = 1 << 20
)

var rejectAll = []bpf.Instruction{bpf.RetConstant{Val: 0}}

// mmsghdr is the kernel's struct mmsghdr. Go pads it as C does.
type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

// port is a packet socket with the buffers for one batch of received frames.
type port struct {
	fd       int
	messages []mmsghdr
	sources  []unix.RawSockaddrLinklayer
	buffers  [][]byte
	dropped  uint64
}

func newPort(fd, batch, size int) port {
	p := port{
		fd:       fd,
		messages: make([]mmsghdr, batch),
		sources:  make([]unix.RawSockaddrLinklayer, batch),
		buffers:  make([][]byte, batch),
	}
	for i := range batch {
		p.buffers[i] = make([]byte, size)
		vector := &unix.Iovec{Base: &p.buffers[i][0]}
		vector.SetLen(size)
		p.messages[i].header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&p.sources[i])), Iov: vector, Iovlen: 1}
	}
	return p
}

// listen opens a packet socket whose filter is in place before any frame arrives.
func listen(ifindex, protocol int, filter []bpf.Instruction) (int, error) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return -1, err
	}
	conn, err := packet.Listen(&net.Interface{Index: ifindex}, packet.Raw, protocol, &packet.Config{Filter: program})
	if errors.Is(err, unix.ENODEV) {
		err = ErrGone
	}
	if err != nil {
		return -1, fmt.Errorf("open a packet socket on interface %d: %w", ifindex, err)
	}
	fd, err := rawfd.Detach(conn)
	if err != nil {
		return -1, fmt.Errorf("keep the packet socket of interface %d: %w", ifindex, err)
	}
	rawfd.GrowBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer)
	return fd, nil
}

// FD returns the descriptor to poll. It stays the same until Close.
func (p *port) FD() int { return p.fd }

// Dropped returns how many frames have passed the filter since the socket was
// opened, and were then dropped because its receive buffer was full.
func (p *port) Dropped() uint64 {
	// Reading resets the kernel's counter.
	var stats unix.TpacketStats
	size := uint32(unsafe.Sizeof(stats))
	if _, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(p.fd), unix.SOL_PACKET, unix.PACKET_STATISTICS,
		uintptr(unsafe.Pointer(&stats)), uintptr(unsafe.Pointer(&size)), 0); errno == 0 {
		p.dropped += uint64(stats.Drops)
	}
	return p.dropped
}

// receive fills the buffers with the frames that wait, and returns their number.
func (p *port) receive() (int, error) {
	for i := range p.messages {
		p.messages[i].header.Namelen = unix.SizeofSockaddrLinklayer
	}
	n, errno := transfer(unix.SYS_RECVMMSG, p.fd, p.messages)
	switch errno {
	case 0:
		return n, nil
	case unix.EAGAIN, unix.EINTR, unix.ENETDOWN:
		if p.orphaned() {
			return 0, ErrGone
		}
		return 0, nil
	default:
		return 0, fmt.Errorf("recvmmsg: %w", errno)
	}
}

// frame returns the i-th frame of the last batch.
func (p *port) frame(i int) (data []byte, truncated bool) {
	return p.buffers[i][:p.messages[i].length], p.messages[i].header.Flags&unix.MSG_TRUNC != 0
}

// orphaned reports whether the kernel has unbound the socket from a removed device.
func (p *port) orphaned() bool {
	var name unix.RawSockaddrAny
	size := uint32(unix.SizeofSockaddrAny)
	_, _, errno := unix.RawSyscall(unix.SYS_GETSOCKNAME, uintptr(p.fd), uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)))
	return errno == 0 && (*unix.RawSockaddrLinklayer)(unsafe.Pointer(&name)).Ifindex < 0
}

// transfer calls recvmmsg or sendmmsg. Neither blocks, so the runtime need not know.
func transfer(call uintptr, fd int, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// networkOrder returns v as a sockaddr_ll holds it.
func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}
