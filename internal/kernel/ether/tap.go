package ether

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
)

// ErrUnfiltered means that a Tap was left with no filter at all. It captures every frame, and should be closed.
var ErrUnfiltered = errors.New("the tap has no filter")

// TapBatch is the most frames that one Read of a Tap returns.
const TapBatch = 8

// tapFrameSize holds a 64 KiB GSO packet behind radiotap and 802.11 headers.
const tapFrameSize = 64<<10 + 512

// Direction is the kernel's packet type: whom a captured frame was for. On a
// monitor interface it means nothing, and the 802.11 header has the answer.
type Direction uint8

// The directions of a captured frame.
const (
	ToUs        Direction = unix.PACKET_HOST
	ToAll       Direction = unix.PACKET_BROADCAST
	ToGroup     Direction = unix.PACKET_MULTICAST
	ToOtherHost Direction = unix.PACKET_OTHERHOST
	Outgoing    Direction = unix.PACKET_OUTGOING
)

// Tap captures frames of every protocol, in both directions, on an interface
// of any link type.
type Tap struct {
	port
	ifindex     int
	filter      []bpf.Instruction
	captures    []Capture
	auxiliaries []auxiliary // one for each message
	paused      bool

	// membership is an idle socket that keeps the interface promiscuous, or
	// -1. It lasts through a Pause because some drivers reset on each change.
	membership int
	closing    sync.WaitGroup
}

// OpenTap opens a running Tap whose filter rejects everything.
func OpenTap(ifindex int, promiscuous bool) (*Tap, error) {
	fd, err := listenAsTap(ifindex, unix.ETH_P_ALL, rejectAll)
	if err != nil {
		return nil, err
	}
	t := &Tap{
		port:        newPort(fd, TapBatch, tapFrameSize),
		ifindex:     ifindex,
		filter:      rejectAll,
		captures:    make([]Capture, TapBatch),
		auxiliaries: make([]auxiliary, TapBatch),
		membership:  -1,
	}
	for i := range t.messages {
		t.messages[i].header.Control = (*byte)(unsafe.Pointer(&t.auxiliaries[i]))
	}
	if promiscuous {
		if err := t.joinPromiscuous(); err != nil {
			return nil, errors.Join(err, t.Close())
		}
	}
	return t, nil
}

// listenAsTap is listen, for a socket that gives an auxiliary with each frame.
func listenAsTap(ifindex, protocol int, filter []bpf.Instruction) (int, error) {
	fd, err := listen(ifindex, protocol, filter)
	if err != nil {
		return -1, err
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1); err != nil {
		return -1, errors.Join(fmt.Errorf("ask for the checksum status on interface %d: %w", ifindex, err), unix.Close(fd))
	}
	return fd, nil
}

func (t *Tap) joinPromiscuous() (err error) {
	if t.membership, err = listen(t.ifindex, unhooked, nil); err != nil {
		return err
	}
	request := unix.PacketMreq{Ifindex: int32(t.ifindex), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(t.membership, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request); err != nil {
		return fmt.Errorf("make interface %d promiscuous: %w", t.ifindex, err)
	}
	return nil
}

// SetFilter replaces the filter, whose return value is the number of bytes to
// keep. Frames that neither filter passes may be captured meanwhile. After an error the
// old one stays, or if there is no longer room for that, one that rejects everything.
func (t *Tap) SetFilter(program []bpf.Instruction) error {
	err := rawfd.SetFilter(t.fd, program)
	if errors.Is(err, unix.ENOMEM) {
		err = t.setFilterAlone(program)
	}
	if err == nil {
		t.filter = slices.Clone(program)
	}
	return err
}

// setFilterAlone removes the old filter first, for when net.core.optmem_max has no room for
// both. In between the socket captures every frame, so nothing is missed unless Dropped says so.
func (t *Tap) setFilterAlone(program []bpf.Instruction) error {
	if err := unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("detach the filter: %w", err)
	}
	err := rawfd.SetFilter(t.fd, program)
	if err == nil {
		return nil
	}
	for _, t.filter = range [][]bpf.Instruction{t.filter, rejectAll} {
		if rawfd.SetFilter(t.fd, t.filter) == nil {
			return err
		}
	}
	return errors.Join(err, ErrUnfiltered)
}

// Read returns up to TapBatch frames, or none if none wait. They are valid
// until the next Read. A removed interface is ErrGone.
func (t *Tap) Read() ([]Capture, error) {
	for i := range t.messages {
		t.messages[i].header.SetControllen(int(unsafe.Sizeof(auxiliary{})))
	}
	n, err := t.receive()
	for i := range n {
		data, truncated := t.frame(i)
		t.captures[i] = Capture{
			Data: data, Direction: Direction(t.sources[i].Pkttype), Truncated: truncated,
			Length: int(t.auxiliaries[i].data.Len), Offloaded: t.auxiliaries[i].offloaded(),
		}
	}
	return t.captures[:n], err
}

// Pause takes the Tap out of the kernel's packet path, where it slows
// forwarding even while its filter rejects everything. Unread frames are lost.
//
// Unhooking a socket waits for an RCU grace period, and hooking one does not.
// So a fresh, unhooked socket takes over the descriptor, and the old one is
// closed in the background.
func (t *Tap) Pause() error {
	if t.paused {
		return nil
	}
	fresh, err := listenAsTap(t.ifindex, unhooked, t.filter)
	if err != nil {
		return err
	}
	old, err := unix.FcntlInt(uintptr(t.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return errors.Join(fmt.Errorf("pause the tap on interface %d: %w", t.ifindex, err), unix.Close(fresh))
	}
	t.Dropped() // add the old socket's drops to the total before it is closed
	err = rawfd.Move(fresh, t.fd)
	t.paused = err == nil
	t.closing.Go(func() { _ = unix.Close(old) })
	return err
}

// Resume undoes Pause. Every frame after its return meets the filter.
func (t *Tap) Resume() error {
	if !t.paused {
		return nil
	}
	err := unix.Bind(t.fd, &unix.SockaddrLinklayer{Ifindex: t.ifindex, Protocol: networkOrder(unix.ETH_P_ALL)})
	if errors.Is(err, unix.ENODEV) {
		return ErrGone
	}
	if err != nil {
		return fmt.Errorf("resume the tap on interface %d: %w", t.ifindex, err)
	}
	t.paused = false
	return nil
}

// Close releases the Tap and its claim on promiscuous mode.
func (t *Tap) Close() error {
	err := unix.Close(t.fd)
	if t.membership >= 0 {
		err = errors.Join(err, unix.Close(t.membership))
	}
	t.fd, t.membership = -1, -1
	t.closing.Wait()
	return err
}
