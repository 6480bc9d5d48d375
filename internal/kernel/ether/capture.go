package ether

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// Capture is a frame as the interface presents it, from its Ethernet or
// radiotap header to the length that the filter returned.
type Capture struct {
	Data      []byte
	Direction Direction
	Truncated bool // the filter kept more than the buffer holds
	Length    int  // of the whole frame
	// Offloaded says that the kernel will not verify the transport checksum:
	// a device has done so, or has yet to fill it in.
	Offloaded bool
}

// auxiliary is the control message that PACKET_AUXDATA adds to each frame. Go pads it as C does.
type auxiliary struct {
	header unix.Cmsghdr
	data   unix.TpacketAuxdata
}

func (a *auxiliary) offloaded() bool {
	return a.data.Status&(unix.TP_STATUS_CSUMNOTREADY|unix.TP_STATUS_CSUM_VALID) != 0
}

// Envelope reads a capture from an Ethernet interface. It reports false if there is no whole header.
func (c *Capture) Envelope() (wire.Envelope, bool) {
	if len(c.Data) < headerLen {
		return wire.Envelope{}, false
	}
	e := wire.Envelope{
		To: wire.MAC(c.Data[0:6]), From: wire.MAC(c.Data[6:12]),
		Type: wire.EtherType(binary.BigEndian.Uint16(c.Data[12:])), Payload: c.Data[headerLen:],
	}
	e.Vouched = e.Type != wire.EtherMesh && c.vouches(e.Payload)
	return e, true
}

// vouches reports whether a packet must be taken as it is, since its checksum is
// offloaded or the capture lacks its end. A packet that claims more bytes than
// the frame had is never vouched for: the kernel drops it, whatever its checksum.
func (c *Capture) vouches(packet []byte) bool {
	if !c.Offloaded && len(c.Data) >= c.Length {
		return false
	}
	p, ok := ip.Parse(packet)
	if !ok {
		return false
	}
	missing := p.Length - len(p.Transport)
	return len(c.Data)+missing <= c.Length && (c.Offloaded || missing > 0)
}
