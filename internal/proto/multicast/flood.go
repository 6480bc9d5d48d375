package multicast

import (
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

// A node relays a flood only if some neighbour has probably not had it. Hellos say how well each neighbour
// hears its own neighbours, so the node can tell that from the transmissions that it knows of. It waits
// first, and the longer the fewer neighbours it has or would reach, so the best placed relays silence the rest.

const (
	// likelyMissed is the chance from which a neighbour counts as not having had a packet.
	likelyMissed = 0.05
	// surveyFaith is the most that a survey counts on one relay, which may be keeping packets from some of its neighbours.
	surveyFaith = 0.9
	// A node waits up to idleSlots for the share of its neighbours that have had the flood, and degreeSlots
	// for the share by which it has fewer than the best connected of them, up to a half. A slot is at most longestSlot.
	idleSlots, degreeSlots = 4, 10
	longestSlot            = 10 * time.Millisecond
	// searchTime is how long a starved node holds a flood that its parent brought, for a copy that has come another way.
	searchTime = 150 * time.Millisecond
)

// joinFlood takes the first copy of a flood, from the neighbour n. Each node that lacks a good parent takes
// the one that brought it. Such a parent had the flood before its child, so these choices cannot form a loop.
func (f *flow) joinFlood(p *packet, n *neighbor, starved bool) {
	if starved && f.parent != nil {
		f.parent.suspect = f.r.env.Clock.Now().Add(suspicion)
		f.stayFor(suspicion) // keys are free, so the same node could lure it back under another
	}
	choosing := starved || f.parent == nil || !f.wanted
	f.startRound(p.Number + 1)
	switch {
	case starved && !f.reliable(n):
		p.seeking = true
		p.after(searchTime, func() { f.endSearch(p, n) })
		return
	case choosing && (f.parent == nil || f.reliable(n)):
		f.adopt(n)
	}
	f.awaitTurn(p)
}

func (f *flow) endSearch(p *packet, parent *neighbor) {
	p.stop()
	p.seeking = false
	if f.find(parent.id) == parent && parent.Parent != f.r.self.ID().Short() {
		f.adopt(parent)
	}
	f.awaitTurn(p)
}

// awaitTurn has a flood relayed when the node's turn comes. A node with children has nothing to wait for.
func (f *flow) awaitTurn(p *packet) {
	if f.relays() {
		f.enqueue(p)
		return
	}
	degree := max(1, len(f.r.links.All()))
	best := degree
	for _, l := range f.r.links.All() {
		best = max(best, l.Degree())
	}
	behind, idle := 1-float64(degree)/float64(best), 1-float64(len(f.unreached(p)))/float64(degree)
	slots, slot := min(degreeSlots*behind, degreeSlots/2)+idleSlots*idle, min(medium.Jitter(degree), longestSlot)
	p.after(time.Duration(slots*float64(slot))+f.r.env.Jitter(slot), func() { f.flood(p) })
}

// flood relays a flood if anyone needs it, and takes on the listeners that nobody else has reached.
func (f *flow) flood(p *packet) {
	p.waiting = false
	targets, listeners := f.unreached(p), f.r.host.Listeners(f.Group)
	var adopted []*neighbor
	for _, l := range targets {
		if n := f.neighbor(l.ID); n.spoke.IsZero() && !n.child && listening(listeners, l.ID) && p.missed(l) > 0.5 {
			n.child, n.Latest, adopted = true, p.Number, append(adopted, n)
		}
	}
	f.review()
	f.broadcast(p, append(targets, f.lacking(p)...))
	for _, n := range adopted {
		f.sendLater(n)
	}
	if !p.Survey { // no tree is there yet to repair a loss
		f.repeatFlood(p)
	}
}

// repeatFlood sends a flood again while a lossy link leaves some neighbour likely to lack it.
func (f *flow) repeatFlood(p *packet) {
	if len(p.sends) == 0 || len(p.sends) >= mostSends {
		return
	}
	p.after(repeatPause+f.r.env.Jitter(repeatPause), func() {
		if f.broadcast(p, f.unreached(p)) {
			f.repeatFlood(p)
		}
	})
}

// unreached returns the links to the neighbours that may lack a flood, and that listen or lead further.
func (f *flow) unreached(p *packet) (links []*link.Link) {
	if !f.mayRelay() {
		return nil
	}
	r, listeners := f.r, f.r.host.Listeners(f.Group)
	for _, l := range r.links.All() {
		peer := r.peers.ByID(l.ID)
		if l != r.links.To(l.ID) || !l.Up() || l.ID == f.Origin || peer == nil || !peer.Can(wire.Multicasts) {
			continue
		}
		deadEnd := l.Leaf || l.Degree() == 1 && !l.Multihomed
		if (!deadEnd || listening(listeners, l.ID)) && p.missed(l) > likelyMissed {
			links = append(links, l)
		}
	}
	return links
}

func listening(listeners []*peers.Peer, id wire.NodeID) bool {
	return slices.ContainsFunc(listeners, func(p *peers.Peer) bool { return p.ID == id && !p.Can(wire.WantsEncryption) })
}

// missed returns the chance that a neighbour has had no copy of the packet.
func (p *packet) missed(l *link.Link) float64 {
	id, chance := l.ID.Short(), 1.0
	if n := p.flow.find(l.ID); n != nil && n.keeps(p.Number) {
		return 0
	}
	for _, relay := range slices.Concat(p.senders, p.hearsay) {
		heard := l.HearsShort(relay)
		switch {
		case relay == id:
			return 0
		case p.Survey && relay != p.Origin.Short():
			heard = min(heard, surveyFaith)
		}
		chance *= 1 - heard
	}
	for _, s := range p.sends {
		switch {
		case s.to == l:
			chance *= 1 - l.Delivery()
		case s.reaches(l):
			chance *= 1 - l.Reach()
		}
	}
	return chance
}

// noteSender records that a neighbour has transmitted the packet, and who it says did before.
func (p *packet) noteSender(id wire.ShortID, others []wire.ShortID) {
	self := p.flow.r.self.ID().Short()
	if !slices.Contains(p.senders, id) && len(p.senders) < wire.MaxNeighbors {
		p.senders = append(p.senders, id)
		p.hearsay = slices.DeleteFunc(p.hearsay, func(other wire.ShortID) bool { return other == id })
	}
	if !p.Flood || p.Survey {
		return
	}
	for _, other := range others {
		known := other == self || slices.Contains(p.senders, other) || slices.Contains(p.hearsay, other)
		if !known && len(p.hearsay) < wire.MaxNeighbors {
			p.hearsay = append(p.hearsay, other)
		}
	}
}

// knownRelays returns the transmitters that the packet's next frame names, the nearest first.
func (p *packet) knownRelays() []wire.ShortID {
	if !p.Flood || p.Survey {
		return nil
	}
	relays := slices.Concat(p.senders, p.hearsay)
	return relays[:min(len(relays), wire.MaxRelays)]
}
