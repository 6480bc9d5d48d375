package multicast

import (
	"bytes"

	"meshd/internal/identity"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// receive takes a copy of a packet. Only the first copy has its signature
// checked, and nothing is noted of a packet until that has passed.
func (r *Router) receive(from *link.Link, m *wire.Multicast) {
	signed := &m.Packet
	f := r.byKey[keyOf(signed.GroupFlow)]
	if f != nil && f.Stream != signed.Stream {
		f = nil
	}
	if f != nil && !f.seen.Fresh(uint64(signed.Number)) {
		f.receiveAgain(from, m)
		return
	}
	origin := r.peers.ByID(signed.Origin)
	switch {
	case signed.Origin == r.self.ID():
		r.env.Out.Drop(output.Replayed)
		return
	case origin == nil: // if its record is on its way, the packet is asked for again
		r.env.Out.Drop(output.Stranger)
		return
	}
	var first uint64
	if f == nil {
		var ok bool
		if first, ok = r.firstFresh(signed.GroupFlow, origin); !ok || uint64(signed.Number) < first {
			r.env.Out.Drop(output.Replayed)
			return
		}
	}
	if !r.admit(from, signed, origin) {
		return
	}
	if f == nil {
		f = r.open(signed.GroupFlow, origin, max(first, uint64(signed.Number-uint32(signed.Recent))))
	}
	f.receiveFirst(from, m)
}

// admit reports whether a new packet is well formed, within its neighbour's ration, and genuine.
func (r *Router) admit(from *link.Link, signed *wire.GroupPacket, origin *peers.Peer) bool {
	now, out := r.env.Clock.Now(), r.env.Out
	if !wellFormed(signed) {
		out.Drop(output.Malformed)
		return false
	}
	if !r.rations.mayCheck(now, from, len(signed.Body)) {
		out.Drop(output.MulticastRationed)
		return false
	}
	if out.Count(output.SignatureChecks); !identity.SignedPacket(origin.Statement.Key, signed) {
		r.rations.forged(now, from)
		out.Drop(output.Forged)
		return false
	}
	return true
}

func wellFormed(signed *wire.GroupPacket) bool {
	const laterFields = 100 // more than the body's own, and little enough for wire.MaxParts
	if len(signed.Payload) > largestPacket || len(signed.Body) > len(signed.Payload)+laterFields {
		return false
	}
	if len(signed.Payload) == 0 {
		return signed.Flood && ip.ProgramGroup(signed.Group)
	}
	p, ok := ip.Parse(signed.Payload)
	return ok && p.Whole() && p.Dst == signed.Group && carried(&p)
}

func (f *flow) receiveFirst(from *link.Link, m *wire.Multicast) {
	starved := m.Packet.Flood && f.starved(m.Packet.Number)
	p := f.keep(m.Packet)
	if f.r.listens(f.Group) { // a program here uses the origin, which a relayed packet does not show
		f.origin.Use(p.came)
	}
	f.r.deliver(p)
	n := f.hear(from, m, p)
	if p.Flood {
		f.joinFlood(p, n, starved)
	} else {
		f.supplied(n, p.Number)
		f.enqueue(p)
	}
	f.settle(n, m)
}

func (f *flow) receiveAgain(from *link.Link, m *wire.Multicast) {
	p, out := f.packets[m.Packet.Number], f.r.env.Out
	switch {
	case p == nil:
		out.Drop(output.Replayed)
	case p.Signature != m.Packet.Signature || !bytes.Equal(p.Body, m.Packet.Body):
		out.Drop(output.Forged)
	default:
		out.Count(output.MulticastDuplicates)
		n := f.hear(from, m, p)
		if p.seeking && f.reliable(n) {
			f.endSearch(p, n)
		}
		f.settle(n, m)
	}
}
