package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

const (
	etherHeaderLen = 14
	// captureLimit bounds the memory of a capture, in bytes of frames.
	captureLimit = 64 << 20
)

// Send transmits a frame from the radio, behind the back of any daemon. A zero
// From stands for the radio's own MAC. It is quick enough for a flood.
func (r *Radio) Send(frame wire.Envelope) error {
	if frame.From == (wire.MAC{}) {
		frame.From = r.MAC
	}
	sender, err := r.openSender()
	if err != nil {
		return err
	}
	raw := slices.Concat(frame.To[:], frame.From[:], binary.BigEndian.AppendUint16(nil, uint16(frame.Type)), frame.Payload)
	_, err = sender.WriteTo(raw, &packet.Addr{HardwareAddr: frame.To[:]})
	return r.host.failed("send a frame on "+r.Name, err)
}

func (r *Radio) openSender() (conn *packet.Conn, err error) {
	r.medium.mu.Lock()
	defer r.medium.mu.Unlock()
	if r.sender == nil {
		const receiveNothing = 0
		r.sender, err = r.listen(receiveNothing)
	}
	return r.sender, err
}

func (r *Radio) closeSender() {
	if r.sender != nil {
		r.sender.Close()
		r.sender = nil
	}
}

func (r *Radio) listen(protocol int) (conn *packet.Conn, err error) {
	if r.index == 0 {
		return nil, r.unplugged()
	}
	err = r.host.Do(func() error {
		conn, err = packet.Listen(&net.Interface{Index: r.index}, packet.Raw, protocol, nil)
		return err
	})
	return conn, r.host.failed("open a packet socket on "+r.Name, err)
}

// Frame is a captured frame.
type Frame struct {
	wire.Envelope
	At time.Time
}

// Capture records the frames that a radio sends, receives and overhears, even
// those of its own that Misbehave then drops. It ends at 64 MiB, and when the
// radio goes down or is unplugged.
type Capture struct {
	conn   *packet.Conn
	raw    syscall.RawConn
	worker sync.WaitGroup

	mu     sync.Mutex
	frames []Frame
	buffer []byte
	size   int
	ended  bool
}

// Capture starts a capture.
func (r *Radio) Capture() (*Capture, error) {
	r.medium.mu.Lock()
	conn, err := r.listen(unix.ETH_P_ALL)
	r.medium.mu.Unlock()
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		err = applying([]sockopt{deepBuffer})("", "", raw)
	}
	if err != nil {
		return nil, errors.Join(r.host.failed("capture on "+r.Name, err), conn.Close())
	}
	c := &Capture{conn: conn, raw: raw, buffer: make([]byte, etherHeaderLen+maxPacket)}
	c.worker.Go(func() { _ = raw.Read(c.record) }) // it fails when the capture is stopped
	return c, r.host.lab.own(infallible(c.Stop))
}

// record takes the frames that wait in the socket, and reports whether the capture has ended.
func (c *Capture) record(fd uintptr) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for !c.ended {
		n, _, err := unix.Recvfrom(int(fd), c.buffer, unix.MSG_DONTWAIT)
		if err != nil {
			c.ended = !errors.Is(err, unix.EAGAIN)
			break
		}
		c.frames = append(c.frames, Frame{At: time.Now(), Envelope: wire.Envelope{
			To: wire.MAC(c.buffer), From: wire.MAC(c.buffer[6:]),
			Type: wire.EtherType(binary.BigEndian.Uint16(c.buffer[12:])), Payload: bytes.Clone(c.buffer[etherHeaderLen:n]),
		}})
		c.size += n
		c.ended = c.size >= captureLimit
	}
	return c.ended
}

// catchUp takes the frames that the worker has not yet been given the time for.
func (c *Capture) catchUp() {
	_ = c.raw.Control(func(fd uintptr) { c.record(fd) }) // a stopped capture has none
}

// Frames returns the frames of that type so far, in order.
func (c *Capture) Frames(t wire.EtherType) []Frame {
	c.catchUp()
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.frames), func(f Frame) bool { return f.Type != t })
}

// Stop ends the capture, and keeps its frames.
func (c *Capture) Stop() {
	c.catchUp()
	c.conn.Close()
	c.worker.Wait()
}
