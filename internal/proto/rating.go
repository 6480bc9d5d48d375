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
		Cost: l.Cost(), Trust: standing.Trust.Percent(), Probation: standing.Probation,
		Factor: n.trust.Factor(n.clock.Now(), l.ID, l.Factor),
	}
}

// hopTo returns the hop from this node to a neighbour. back is the neighbour's last known opinion of us.
func (n *Node) hopTo(l *link.Link, back wire.Rating) wire.Hop {
	back.Cost = l.CostBack()
	return wire.Hop{To: l.ID, Out: n.rate(l), Back: back, MTU: uint16(l.MTU())}
}

// hopFrom returns the hop from a neighbour to this node, with what the neighbour says that it thinks of us.
func (n *Node) hopFrom(l *link.Link, doubts []wire.Doubt) wire.Hop {
	out := wire.Rating{Cost: l.CostBack(), Trust: wire.FullTrust, Quality: wire.ShareOf(l.Quality() / l.Delivery())}
	for _, doubt := range doubts {
		if doubt.ID == n.id.Short() {
			out = doubt.Rating
		}
	}
	return wire.Hop{To: n.id, Out: out, Back: n.rate(l), MTU: uint16(l.MTU())}
}

func (n *Node) doubts() (doubts []wire.Doubt) {
	for _, l := range n.links.All() {
		rating := n.rate(n.links.To(l.ID))
		if (rating.Trust < wire.FullTrust || rating.Probation || rating.Busy || rating.Refuses || rating.Cost == wire.Down) && len(doubts) < wire.MaxNeighbors {
			doubts = append(doubts, wire.Doubt{ID: l.ID.Short(), Rating: rating})
		}
	}
	return doubts
}

// renewPolicy takes the trust table's present view into route selection.
func (n *Node) renewPolicy() {
	n.trust.Choosy = len(n.links.All()) > 2*crowd || len(n.links.All()) > crowd && n.links.OnAir()
	n.policy = route.Policy{
		Required:  n.settings.RequiredTrust.Percent(),
		Blacklist: n.settings.Trust.Threshold.Percent(),
		Avoid:     n.trust.Avoid(n.clock.Now()),
	}
}
