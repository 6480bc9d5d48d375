package udplink

import (
	"encoding/binary"
	"time"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const ethernetHeader = 14

// Frame sends a frame that the node's interface put out: to one link, or if it is a broadcast, to all.
func (s *Switch) Frame(now time.Time, frame []byte) {
	s.now = now
	switch e, ok := s.ofMesh(frame); {
	case !ok:
		s.drop(NotMesh)
	case len(frame) > MaxFrame:
		s.drop(TooBig)
	case e.To == wire.Broadcast:
		s.lastBroadcast = append(s.lastBroadcast[:0], frame...)
		for _, l := range s.links {
			s.sendFrame(l.current, frame)
		}
	default:
		if l := s.linkTo(e.To); l != nil {
			s.sendFrame(l.current, frame)
		} else {
			s.drop(NoSession)
		}
	}
}

func (s *Switch) deliver(from *link, frame []byte) {
	switch e, ok := s.ofMesh(frame); {
	case !ok, e.To != s.mac && e.To != wire.Broadcast:
		s.drop(NotMesh)
	case e.From != from.mac:
		s.drop(ForgedSender)
	default:
		s.driver.Deliver(frame)
	}
}

// ofMesh reports whether a frame is meshd's own, or plain IP for a mesh address. A link carries nothing
// else, so its far end cannot reach the host's other addresses, or send it ARP or router advertisements.
func (s *Switch) ofMesh(frame []byte) (e wire.Envelope, ok bool) {
	if len(frame) < ethernetHeader {
		return e, false
	}
	e = wire.Envelope{To: wire.MAC(frame), From: wire.MAC(frame[len(e.To):]), Type: wire.EtherType(binary.BigEndian.Uint16(frame[2*len(e.To):]))}
	if e.Type == wire.EtherMesh {
		return e, true
	}
	packet, ok := ip.Parse(frame[ethernetHeader:])
	return e, ok && packet.EtherType() == e.Type && !e.To.IsGroup() && s.inMesh(packet.Dst)
}
