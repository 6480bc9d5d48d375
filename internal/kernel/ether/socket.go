package ether

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// Batch is the most frames that a Socket moves in one system call.
const Batch = 64

const (
	headerLen = 14
	// wifiMTU is the largest payload of 802.11. A neighbour may send that
	// much even when our own MTU is lower.
	wifiMTU = 2304
)

// Losses counts the frames that a Socket has given up on, by reason.
type Losses struct {
	Truncated uint64 // received, but longer than the buffer
	LinkDown  uint64 // ENETDOWN
	QueueFull uint64 // ENOBUFS or EAGAIN
	TooBig    uint64 // EMSGSIZE
	Other     uint64 // any other refusal to send
}

// Socket receives the meshd frames that are addressed to one interface or
// broadcast, and sends frames of any EtherType. It outlives a flap. Open
// another when the interface's index, MAC or MTU changes.
type Socket struct {
	port
	mac      wire.MAC
	received []wire.Envelope
	losses   Losses

	// out only sends. On the socket that is polled, each frame that left would stir the poller.
	out      int
	outgoing [Batch]mmsghdr
	slots    [Batch]sendSlot
}

// sendSlot holds what an outgoing message points at, apart from the payload.
type sendSlot struct {
	to      unix.RawSockaddrLinklayer
	header  [headerLen]byte
	vectors [2]unix.Iovec
}

// Listen opens a Socket on link.
func Listen(link rtnl.Link) (*Socket, error) {
	fd, err := listen(link.Index, int(wire.EtherMesh), Admission{}.program())
	if err != nil {
		return nil, err
	}
	out, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open a packet socket: %w", err), unix.Close(fd))
	}
	rawfd.GrowBuffer(out, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	s := &Socket{
		out:      out,
		port:     newPort(fd, Batch, headerLen+max(link.MTU, wifiMTU)),
		mac:      link.MAC,
		received: make([]wire.Envelope, 0, Batch),
	}
	for i := range s.slots {
		slot := &s.slots[i]
		slot.to = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(link.Index)}
		slot.vectors[0] = unix.Iovec{Base: &slot.header[0], Len: headerLen}
		s.outgoing[i].header = unix.Msghdr{
			Name: (*byte)(unsafe.Pointer(&slot.to)), Namelen: unix.SizeofSockaddrLinklayer,
			Iov: &slot.vectors[0], Iovlen: 2,
		}
	}
	return s, nil
}

// Read returns up to Batch frames, or none if none wait. They are valid until
// the next Read, and a payload may end in Ethernet's padding. A link that is
// merely down is no error; a removed one is ErrGone.
func (s *Socket) Read() ([]wire.Envelope, error) {
	n, err := s.receive()
	s.received = s.received[:0]
	for i := range n {
		data, truncated := s.frame(i)
		if truncated || len(data) < headerLen {
			s.losses.Truncated++
			continue
		}
		s.received = append(s.received, wire.Envelope{
			To: wire.MAC(data[0:6]), From: wire.MAC(data[6:12]), Type: wire.EtherMesh, Payload: data[headerLen:],
		})
	}
	return s.received, err
}

// Write sends frames from the interface's own MAC, whatever their From, and
// returns how many the kernel took. One that it refuses is counted in Losses
// and does not hold up the rest. The only error is ErrGone.
func (s *Socket) Write(frames []wire.Envelope) (sent int, err error) {
	for len(frames) > 0 {
		pending := s.stage(frames[:min(len(frames), Batch)])
		frames = frames[len(pending):]
		for len(pending) > 0 {
			n, errno := transfer(unix.SYS_SENDMMSG, s.out, pending)
			switch errno {
			case 0:
				sent += n
				pending = pending[n:]
			case unix.EINTR:
			case unix.ENXIO, unix.ENODEV:
				return sent, ErrGone
			default:
				s.losses.count(errno)
				pending = pending[1:]
			}
		}
	}
	return sent, nil
}

func (s *Socket) stage(frames []wire.Envelope) []mmsghdr {
	for i := range frames {
		frame, slot := &frames[i], &s.slots[i]
		copy(slot.header[0:], frame.To[:])
		copy(slot.header[6:], s.mac[:])
		binary.BigEndian.PutUint16(slot.header[12:], uint16(frame.Type))
		slot.to.Protocol = networkOrder(uint16(frame.Type))
		slot.vectors[1].Base = unsafe.SliceData(frame.Payload)
		slot.vectors[1].SetLen(len(frame.Payload))
	}
	return s.outgoing[:len(frames)]
}

func (l *Losses) count(errno unix.Errno) {
	switch errno {
	case unix.ENETDOWN:
		l.LinkDown++
	case unix.ENOBUFS, unix.EAGAIN:
		l.QueueFull++
	case unix.EMSGSIZE:
		l.TooBig++
	default:
		l.Other++
	}
}

// Losses returns the totals since Listen. See also Dropped.
func (s *Socket) Losses() Losses { return s.losses }

// Admit replaces the kernel's filter. After an error the old one stays.
func (s *Socket) Admit(a Admission) error {
	if err := a.validate(); err != nil {
		return err
	}
	return rawfd.SetFilter(s.fd, a.program())
}

// Close releases the socket.
func (s *Socket) Close() error {
	fd, out := s.fd, s.out
	s.fd, s.out = -1, -1
	return errors.Join(unix.Close(fd), unix.Close(out))
}
