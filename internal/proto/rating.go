package proto

import (
	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// rate returns this node's own, first-hand opinion of a neighbour as a next hop.
func (n *Node) rate(l *link.Link) wire.Rating {
	standing := n.trust.Standing(n.clock.Now(), l.ID)
	busy, refuses := n.community.Treatment(l.ID)
	return wire.Rating{
		Quality: wire.ShareOf(l.Delivery()), Busy: busy, Refuses: refuses,
		Cost: l.Cost(), Trust: standing.Trust.Percent(), Probation: standing.Probation, Rumoured: n.trust.Rumoured(n.clock.Now(), l.ID),
		Factor: n.trust.Factor(n.clock.Now(), l.ID, l.Factor),
	}
}

// hopTo returns the hop from this node to a neighbour. back is the neighbour's last known opinion of us.
func (n *Node) hopTo(l *link.Link, back wire.Rating) wire.Hop {
	back.Cost = l.CostBack()
	return wire.Hop{To: l.ID, Out: n.rate(l), Back: back, MTU: uint16(l.MTU())}
}

// hopFrom returns the hop from a neighbour to this node, with what the neighbour says that it thinks of us.
func (n *Node) hopFrom(l *link.Link, doubts []wire.NeighborRating) wire.Hop {
	out := wire.Rating{Cost: l.CostBack(), Trust: wire.FullTrust, Quality: wire.ShareOf(l.Quality() / l.Delivery())}
	for _, doubt := range doubts {
		if doubt.ID == n.id.Short() {
			out = doubt.Rating
		}
	}
	return wire.Hop{To: n.id, Out: out, Back: n.rate(l), MTU: uint16(l.MTU())}
}

func (n *Node) doubts() (doubts []wire.NeighborRating) {
	for _, l := range n.links.All() {
		rating := n.rate(n.links.To(l.ID))
		if (rating.Trust < wire.FullTrust || rating.Probation || rating.Rumoured || rating.Busy || rating.Refuses || rating.Cost == wire.Down) && len(doubts) < wire.MaxNeighbors {
			doubts = append(doubts, wire.NeighborRating{ID: l.ID.Short(), Rating: rating})
		}
	}
	return doubts
}

// renewPolicy takes the trust table's present view into route selection.
func (n *Node) renewPolicy() {
	n.trust.LongHoldDown = len(n.links.All()) > 2*crowd || n.links.Crowded()
	n.policy = route.Policy{
		Required:  n.settings.RequiredTrust.Percent(),
		Blacklist: n.settings.Trust.Threshold.Percent(),
		Medium:    n.links.Medium(),
		Avoid:     n.trust.Avoid(n.clock.Now()),
	}
}

// rumourTrust is the trust in a hello from which the neighbour is taken to say that a node drops packets.
const rumourTrust wire.Percent = 70

// onHello listens to a neighbour's doubts, unless it is in doubt itself.
func (n *Node) onHello(from *link.Link, h *wire.Hello) {
	if n.trust.Standing(n.clock.Now(), from.ID).Trust >= n.settings.RequiredTrust {
		n.noteRumours(h)
	}
}

// noteRumours is for radios, whose neighbours change: without it each new pair would have to learn by losing packets.
func (n *Node) noteRumours(h *wire.Hello) {
	for i, opinion := range h.Opinions {
		if opinion.Trust <= rumourTrust && n.links.OnAir() {
			n.trust.Rumour(n.clock.Now(), h.Neighbors[i].ID)
		}
	}
}

// Reputation is a neighbour's trust, or less if packets vanish right after it.
func (h handler) Reputation(l *link.Link) wire.Percent {
	value := h.trust.Standing(h.clock.Now(), l.ID).Trust
	for _, b := range h.trust.Blames(h.clock.Now()) {
		if !b.Excused && (b.From == l.ID || b.From == h.id && b.To == l.ID) {
			value = min(value, b.Delivery)
		}
	}
	return value.Percent()
}
