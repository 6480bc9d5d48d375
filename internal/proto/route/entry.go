// Package route is the routing table of AOTDV's section 4.1: several paths to
// a destination, how they are ranked, and which of them the kernel may use
// without risk of a loop.
package route

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// Path is a way from this node to a destination. Any path can carry wrapped
// packets. Plain packets can only be handed to a neighbour, which then goes its
// own way: the path that it takes is its offer, and the rest are candidates.
type Path struct {
	wire.Path
	Via *link.Link

	Offered  bool
	Distance wire.Distance // the neighbour's, if Offered
	// Broken is set when the path is reported to fail, until it is learnt again.
	Broken bool
	// OneWay is set if replies cannot come back along the path, so that it can never be an offer.
	OneWay bool

	Found  time.Time // when it was first learnt
	Learnt time.Time
	Used   time.Time
	// Replied is when a reply last came along it.
	Replied time.Time
	// Pinned is when a stream last chose the path, which protects it from eviction.
	Pinned time.Time
	// Fetch spaces out attempts to make the path an offer, and Refresh those to keep it as a spare.
	Fetch, Refresh clock.Backoff
}

// Usable reports whether every link of the path is thought to work, and every relay to serve it.
func (p *Path) Usable() bool {
	if p.Broken || !p.Via.Up() {
		return false
	}
	throughLeaf := p.Via.Leaf && len(p.Hops) != 1
	return !throughLeaf && Policy{}.Score(p.Path) != Unusable
}

// Entry holds the paths to one destination.
//
// Invariant: once this node has told a neighbour its Distance, that distance
// only ever falls, and Active leads to a neighbour with a lower one. So
// following Active from node to node never returns to the start. This is the
// feasibility condition of AOMDV and Babel, which the paper's update rule lacks.
type Entry struct {
	Paths []*Path
	// Active is the offer that the kernel route follows, or nil.
	Active *Path

	Advertised bool
	Distance   wire.Distance
}

// Feasible reports whether plain packets may follow p.
func (e *Entry) Feasible(p *Path) bool {
	return p.Offered && (!e.Advertised || p.Distance.Less(e.Distance))
}

// Advertise lowers the entry's distance to that of an offer, if it is lower.
// The caller must Select again, for other offers may have become infeasible.
func (e *Entry) Advertise(p *Path) {
	d := wire.Distance{Seq: p.Distance.Seq, Hops: min(p.Distance.Hops, 254) + 1}
	if !e.Advertised || d.Less(e.Distance) {
		e.Advertised, e.Distance = true, d
	}
}

// Learn adds a path as a candidate, or renews the ratings of a known one.
func (e *Entry) Learn(now time.Time, via *link.Link, path wire.Path) *Path {
	i := slices.IndexFunc(e.Paths, func(p *Path) bool { return p.Via == via && p.SameNodes(path) })
	if i < 0 {
		i, e.Paths = len(e.Paths), append(e.Paths, &Path{Via: via, Found: now})
	}
	p := e.Paths[i]
	p.Path, p.Broken, p.OneWay, p.Learnt = path, false, false, now
	return p
}

// Offer records a neighbour's distance, and with it which path is its offer:
// p, if the neighbour says that it takes p or has no other that works.
func (e *Entry) Offer(p *Path, distance wire.Distance, taken bool) *Path {
	old := e.OfferOf(p.Via)
	if old != nil && !taken && old.Usable() {
		p = old
	} else if old != nil {
		old.Offered = false
		if e.Active == old {
			e.Active = p
		}
	}
	p.Offered, p.Distance = true, distance
	return p
}

// OfferOf returns a neighbour's offer, or nil.
func (e *Entry) OfferOf(via *link.Link) *Path {
	for _, p := range e.Paths {
		if p.Via == via && p.Offered {
			return p
		}
	}
	return nil
}

// Routes reports whether a neighbour has a route that works, and that plain packets may follow.
func (e *Entry) Routes(via *link.Link) bool {
	offer := e.OfferOf(via)
	return offer != nil && offer.Usable() && e.Feasible(offer)
}

// Break marks the paths that fail, and reports whether there were any.
func (e *Entry) Break(fails func(*Path) bool) (found bool) {
	for _, p := range e.Paths {
		if fails(p) {
			p.Broken, found = true, true
		}
	}
	return found
}

// Remove forgets paths.
func (e *Entry) Remove(gone func(*Path) bool) {
	e.Paths = slices.DeleteFunc(e.Paths, gone)
	if !slices.Contains(e.Paths, e.Active) {
		e.Active = nil
	}
}

// Best returns the best usable path among those that qualify, or nil. It
// returns current unless another is clearly better. Of two with the same
// score, the more trusted wins.
func (e *Entry) Best(policy Policy, current *Path, qualifies func(*Path) bool) *Path {
	eligible := func(p *Path) bool { return p.Usable() && (qualifies == nil || qualifies(p)) }
	if !slices.Contains(e.Paths, current) || !eligible(current) {
		current = nil
	}
	best := current
	for _, p := range e.Paths {
		if p == current || !eligible(p) {
			continue
		}
		worthMoving := current == nil || policy.Prefers(p, current)
		if worthMoving && (best == current || policy.Compare(p, best) < 0) {
			best = p
		}
	}
	return best
}

// Compare orders paths as section 4.1 does: by score, then by trust.
func (p Policy) Compare(a, b *Path) int {
	if order := p.Score(a.Path) - p.Score(b.Path); order != 0 {
		return int(order)
	}
	return int(p.Trust(b.Path)) - int(p.Trust(a.Path))
}

// Select sets Active.
func (e *Entry) Select(policy Policy) { e.Active = e.Best(policy, e.Active, e.Feasible) }

// pinLifetime is how long a path stays protected after a stream last chose it.
const pinLifetime = 5 * time.Second

// Trim evicts paths until k are left. It spares those in use, the best, the most trusted
// and a way round load, so it may leave more. Of the rest it keeps paths that work,
// then those with a first hop of their own, then the better.
func (e *Entry) Trim(now time.Time, policy Policy, k int) {
	for len(e.Paths) > k {
		best := e.Best(policy, nil, nil)
		safest := e.Best(Policy{Required: wire.FullTrust, Avoid: policy.Avoid}, nil, nil)
		var worst, emptier *Path
		if e.Active != nil && e.Active.Shared() {
			emptier = e.Best(policy, e.Active, nil)
		}
		for _, p := range e.Paths {
			inUse := p == e.Active || now.Sub(p.Pinned) < pinLifetime
			preferred := p == best || p == safest && k > 1 || p == emptier
			// An offer stays while there are other paths through the same neighbour.
			// Otherwise one of those would be mistaken for the path that the neighbour takes.
			neededOffer := p.Offered && slices.ContainsFunc(e.Paths, func(q *Path) bool { return q != p && q.Via == p.Via })
			spared := inUse || preferred || neededOffer
			if !spared && (worst == nil || e.lessWorthKeeping(policy, p, worst)) {
				worst = p
			}
		}
		if worst == nil {
			return
		}
		e.Remove(func(p *Path) bool { return p == worst })
	}
}

func (e *Entry) lessWorthKeeping(policy Policy, a, b *Path) bool {
	redundant := func(p *Path) bool { return !p.Offered && e.OfferOf(p.Via) != nil }
	switch {
	case a.Usable() != b.Usable():
		return b.Usable()
	case policy.Trusted(a.Path) != policy.Trusted(b.Path):
		return policy.Trusted(b.Path)
	case redundant(a) != redundant(b):
		return redundant(a)
	}
	if order := policy.Compare(a, b); order != 0 {
		return order > 0
	}
	return a.Learnt.Before(b.Learnt)
}
