package multicast

import (
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// enqueue has a packet relayed after the medium's jitter, in its turn.
func (f *flow) enqueue(p *packet) {
	f.queue = append(f.queue, p)
	switch jitter := f.r.links.ScarcestMedium().MulticastJitter; {
	case jitter == 0 || f.source != nil:
		f.relayQueued()
	case !f.relay.Pending():
		f.relay.Set(f.r.env.Jitter(jitter))
	}
}

func (f *flow) relayQueued() {
	queue := f.queue
	f.queue = nil
	for _, p := range queue {
		if p.waiting = false; p.Flood {
			f.flood(p)
		} else {
			f.broadcast(p, f.lacking(p))
		}
	}
	if f.relays() {
		f.watchTail()
	}
}

// lacking returns the links to the children that are not known to have a packet.
func (f *flow) lacking(p *packet) (links []*link.Link) {
	for _, n := range f.neighbors {
		if !n.child || !f.mayRelay() || n.keeps(p.Number) {
			continue
		}
		if l := f.linkTo(n); l != nil {
			links = append(links, l)
		}
	}
	return links
}

// broadcast sends a packet once on each interface that one of the links is on, and reports whether it sent any.
func (f *flow) broadcast(p *packet, to []*link.Link) (sent bool) {
	for _, on := range f.r.links.Neighborhoods() {
		if slices.ContainsFunc(to, func(l *link.Link) bool { return l.Neighborhood() == on }) {
			sent = f.transmit(p, on, nil) || sent
		}
	}
	return sent
}

// transmit sends a packet to one neighbour on an interface, or with nil to all, if the rations allow.
func (f *flow) transmit(p *packet, on *link.Neighborhood, to *link.Link) bool {
	r, now := f.r, f.r.env.Clock.Now()
	if !r.rations.maySend(now, on, f.Origin, len(p.Body)) {
		r.env.Out.Drop(output.MulticastRationed)
		return false
	}
	m := &wire.Multicast{Packet: p.GroupPacket, Branch: f.branch(), Relays: p.knownRelays()}
	for _, n := range f.neighbors {
		if !n.child {
			continue
		}
		if l := f.linkTo(n); l != nil && l.Neighborhood() == on {
			m.Children = append(m.Children, n.id.Short())
		}
	}
	for _, part := range r.split(m, on.Room()) {
		if to != nil {
			to.Send(part)
		} else {
			r.links.BroadcastOn(on, part)
		}
	}
	if p.sends = append(p.sends, send{on, to, now}); to == nil {
		f.toldAll(on)
	}
	return true
}
