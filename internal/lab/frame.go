package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"sync"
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
	worker sync.WaitGroup

	mu     sync.Mutex
	frames []Frame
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
	c := &Capture{conn: conn}
	c.worker.Go(c.record)
	return c, r.host.lab.own(infallible(c.Stop))
}

func (c *Capture) record() {
	buffer := make([]byte, etherHeaderLen+maxPacket)
	for size := 0; size < captureLimit; {
		n, _, err := c.conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		size += n
		frame := Frame{At: time.Now(), Envelope: wire.Envelope{
			To: wire.MAC(buffer), From: wire.MAC(buffer[6:]),
			Type: wire.EtherType(binary.BigEndian.Uint16(buffer[12:])), Payload: bytes.Clone(buffer[etherHeaderLen:n]),
		}}
		c.mu.Lock()
		c.frames = append(c.frames, frame)
		c.mu.Unlock()
	}
}

// Frames returns the frames of that type so far, in order.
func (c *Capture) Frames(t wire.EtherType) []Frame {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.frames), func(f Frame) bool { return f.Type != t })
}

// Stop ends the capture, and keeps its frames.
func (c *Capture) Stop() {
	c.conn.Close()
	c.worker.Wait()
}
