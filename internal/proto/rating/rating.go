// Package rating turns what a node knows of its links and of their conduct into
// the ratings that paths carry, and into the policy by which paths are ranked.
package rating

import (
	"bytes"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	// foundingPeriod is how long after its first link a node takes new neighbours as having been there all along.
	foundingPeriod = 3 * time.Second
	// rumourTrust is the trust in a hello from which the neighbour is taken to say that a node drops packets.
	rumourTrust wire.Percent = 70
	// hearsayTrust is the same for a blamed link in a request.
	hearsayTrust wire.Percent = 50
)

// Treatment reports whether a neighbour has asked to be gone round, and whether it refuses to relay for this node.
type Treatment func(wire.NodeID) (busy, refuses bool)

// Rater rates one node's links.
type Rater struct {
	// Required is the trust that the default class asks of a path.
	Required trust.Trust

	clock     *clock.Clock
	links     *link.Table
	trust     *trust.Table
	treatment Treatment

	policy    route.Policy
	firstLink time.Time
}

// New returns a rater.
func New(links *link.Table, table *trust.Table, required trust.Trust, treatment Treatment) *Rater {
	r := &Rater{Required: required, clock: links.Clock, links: links, trust: table, treatment: treatment}
	table.Dispensable = r.dispensable
	return r
}

// dispensable reports whether there are plenty of other relays: on a neighbour's own interface, or for a distant node, on any.
func (r *Rater) dispensable(id wire.NodeID) bool {
	plenty := func(on *link.Neighborhood) bool { return len(on.Links()) > on.Medium().Plenty }
	if l := r.links.To(id); l != nil {
		return plenty(l.Neighborhood())
	}
	return slices.ContainsFunc(r.links.Neighborhoods(), plenty)
}

// LinkUp notes a new neighbour. Unless it was there from the start, it is on probation.
func (r *Rater) LinkUp(l *link.Link) {
	if r.firstLink.IsZero() {
		r.firstLink = r.clock.Now()
	}
	r.trust.Meet(r.clock.Now(), l.ID, l.MAC, r.clock.Since(r.firstLink) < foundingPeriod)
}

// Rate returns this node's own opinion of a neighbour as a next hop.
func (r *Rater) Rate(l *link.Link) wire.Rating {
	now := r.clock.Now()
	standing := r.trust.Standing(now, l.ID)
	busy, refuses := r.treatment(l.ID)
	rated := standing.Trust.Percent()
	if l.Medium().BlameRelays {
		rated = r.Reputation(l)
	}
	return wire.Rating{
		Quality: wire.ShareOf(l.Delivery()), Refuses: refuses,
		Busy: busy || l.OtherPrefix, OtherPrefix: l.OtherPrefix, // an older node understands only Busy, and goes round if it can
		Cost: l.Cost(), Trust: rated, Probation: standing.Probation, Rumoured: r.Rumoured(l.ID),
		Factor: r.trust.Factor(now, l.ID, l.Factor),
	}
}

// Rumoured reports whether a node is said to drop packets, and this one has not seen otherwise.
func (r *Rater) Rumoured(id wire.NodeID) bool { return r.trust.Rumoured(r.clock.Now(), id) }

// HopTo returns the hop from this node to a neighbour. back is the neighbour's last known opinion of this node.
func (r *Rater) HopTo(l *link.Link, back wire.Rating) wire.Hop {
	back.Cost = l.CostBack()
	return wire.Hop{To: l.ID, Out: r.Rate(l), Back: back, MTU: uint16(l.MTU()), Performance: l.Performance()}
}

// HopFrom returns the hop from a neighbour to this node. degraded is the neighbour's list of those that it rates less than fully.
func (r *Rater) HopFrom(l *link.Link, degraded []wire.NeighborRating) wire.Hop {
	self := r.links.Keys.ID()
	out := wire.Rating{Cost: l.CostBack(), Trust: wire.FullTrust, Quality: wire.ShareOf(l.Quality() / l.Delivery())}
	for _, entry := range degraded {
		if entry.ID == self.Short() {
			out = entry.Rating
		}
	}
	p := l.Performance()
	p.Speed, p.SpeedBack = p.SpeedBack, p.Speed
	return wire.Hop{To: self, Out: out, Back: r.Rate(l), MTU: uint16(l.MTU()), Performance: p}
}

// Degraded lists the neighbours whose rating a receiver could not work out from the link alone.
func (r *Rater) Degraded() (list []wire.NeighborRating) {
	for _, l := range r.links.All() {
		rating := r.Rate(r.links.To(l.ID))
		doubted := rating.Trust < wire.FullTrust || rating.Probation || rating.Rumoured
		unavailable := rating.Busy || rating.Refuses || rating.Cost == wire.Down
		if (doubted || unavailable) && len(list) < wire.MaxNeighbors {
			list = append(list, wire.NeighborRating{ID: l.ID.Short(), Rating: rating})
		}
	}
	return list
}

// Policy returns how the default class ranks paths, as of the last Renew.
func (r *Rater) Policy() route.Policy { return r.policy }

// Renew takes the trust table's present view into the policy, and returns that.
func (r *Rater) Renew() route.Policy {
	r.policy = route.Policy{
		Required:  r.Required.Percent(),
		Blacklist: r.trust.Settings.Threshold.Percent(),
		Medium:    r.links.ScarcestMedium(),
		Fastest:   r.links.Fastest(),
		Avoid:     r.trust.Avoid(r.clock.Now()),
	}
	if r.policy.Medium.BlameRelays {
		r.policy.Rumoured = r.Rumoured
	}
	return r.policy
}

// Hear listens to the ratings in a neighbour's hello, unless the neighbour is distrusted or rumoured itself.
func (r *Rater) Hear(from *link.Link, h *wire.Hello) {
	if from.Medium().Mobile && r.trust.Standing(r.clock.Now(), from.ID).Trust >= r.Required && !r.Rumoured(from.ID) {
		r.noteRumours(h)
	}
}

// HearBlames listens to the links that a request's origin blames, where relays are blamed with their links.
func (r *Rater) HearBlames(from *link.Link, origin *wire.Statement) {
	teller := origin.Key.ID()
	if origin.Ask == nil || !from.Medium().BlameRelays || r.Rumoured(teller) {
		return
	}
	for _, blame := range origin.Ask.Avoid {
		if !blame.To.IsZero() && blame.From != teller && blame.Trust <= hearsayTrust {
			r.trust.Hearsay(r.clock.Now(), teller, blame.From.Short())
		}
	}
}

// Complete fills in this node's own hello. Its low ratings are kept as rumours too, so that they outlast the trust window.
func (r *Rater) Complete(h *wire.Hello) {
	h.Factor = r.trust.OwnFactor(r.clock.Now())
	r.noteRumours(h)
}

func (r *Rater) noteRumours(h *wire.Hello) {
	for i, opinion := range h.Opinions {
		if opinion.Trust <= rumourTrust {
			r.trust.Rumour(r.clock.Now(), h.Neighbors[i].ID)
		}
	}
}

// Reputation is what hellos say of a neighbour: its trust, or less if packets vanish right after it. What vanishes
// between this node and the neighbour is left out, since a relay that drops would say that of every next hop.
func (r *Rater) Reputation(l *link.Link) wire.Percent {
	value := r.trust.Standing(r.clock.Now(), l.ID).Trust
	for _, b := range r.trust.Blames(r.clock.Now()) {
		if b.From == l.ID && b.Tells(l.Medium().BlameRelays) {
			value = min(value, b.Delivery)
		}
	}
	return value.Percent()
}

// Links returns the node's working links for the map, ordered by neighbour. One to a relay that it would go round costs more.
func (r *Rater) Links() (links []wire.LinkTo) {
	const shunned = 12 * wire.OneHop
	for _, l := range r.links.All() {
		rating := r.Rate(l)
		if r.links.To(l.ID) != l || rating.Cost >= wire.Down || len(links) == wire.MaxNeighbors {
			continue
		}
		performance := l.Performance()
		cost := rating.Cost + link.DelayCost(wire.Path{Hops: []wire.Hop{{Performance: performance}}})
		if rating.Busy || rating.Refuses || rating.Trust < r.Required.Percent() {
			cost += shunned
		}
		links = append(links, wire.LinkTo{ID: l.ID.Short(), Cost: min(cost, wire.Down-1), Speed: performance.Speed})
	}
	slices.SortFunc(links, func(a, b wire.LinkTo) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	return links
}
