package route

import (
	"math"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// This file weighs the load of other traffic. It is no part of a path's score, and only decides between paths against which
// nothing else is held. Load changes by the second, so it draws a route only to a path that a reply has just come along.

const (
	// freshLoad is for how long a reply's word on load can draw a route.
	freshLoad = 700 * time.Millisecond
	// mostLoadCost is that of one hop, and is reached when it gives a fifth of the path's speed.
	mostLoadCost = 24 * wire.OneHop
	// HalfLoad is a little less than the cost of a hop that gives half of it.
	HalfLoad = 5 * wire.OneHop / 2
)

// LoadCost returns what a path costs for the hops at which other traffic leaves less than the path's own speed. A hop counts
// as the square of how much less: four hops where it leaves a half, and nine for a third. So the fullest relays are left first.
func (p Policy) LoadCost(path wire.Path) (cost wire.Cost) {
	if !path.Shared() {
		return 0
	}
	speed := path.Bottleneck().Slower(p.Fastest)
	for i := range path.Hops {
		if share := path.Hops[i].Share; share != 0 && share < speed {
			ratio := speed.BitsPerSecond() / share.BitsPerSecond()
			cost += wire.Cost(math.Round(min(float64(wire.OneHop)*(ratio*ratio-1), float64(mostLoadCost))))
		}
	}
	return cost
}

// unpenalised reports whether a path's score is only for its links, with no penalty for any relay's conduct.
func (p Policy) unpenalised(path wire.Path) bool {
	return p.Score(path) == Cost(path)+p.Slowness(path) && !p.Doubts(path)
}

func (p Policy) fresh(path *Path) bool { return !p.Now.IsZero() && p.Now.Sub(path.Replied) < freshLoad }

// Prefers reports whether a route should leave the current path for the other. It is Better, with load taken into account.
func (p Policy) Prefers(other, current *Path) bool {
	better := p.Better(other.Path, current.Path)
	relief := p.LoadCost(current.Path) - p.LoadCost(other.Path)
	if relief == 0 || !p.unpenalised(other.Path) || !p.unpenalised(current.Path) {
		return better
	}
	detour := p.Score(other.Path) - p.Score(current.Path)
	if better {
		return relief-detour > wire.OneHop/2
	}
	return p.fresh(other) && relief-max(detour, 0) > wire.OneHop/2+p.LoadCost(current.Path)/16
}

// SameLoad reports whether two ratings of one path differ too little in load to be news.
func SameLoad(a, b wire.Path) bool {
	return slices.EqualFunc(a.Hops, b.Hops, func(a, b wire.Hop) bool {
		gap := link.SpeedCost(a.Speed.Slower(a.Share)) - link.SpeedCost(b.Speed.Slower(b.Share))
		return a.Share == b.Share || max(gap, -gap) < 3*wire.OneHop/4
	})
}

// LearnBack is Learn for a path that was rated in the other direction. That says nothing of its load, so what is known of that stays.
func (e *Entry) LearnBack(now time.Time, via *link.Link, path wire.Path) *Path {
	for _, old := range e.Paths {
		if old.Via != via || !old.SameNodes(path) {
			continue
		}
		for i, hop := range old.Hops {
			if hop.Share != 0 {
				path.Hops[i].Speed, path.Hops[i].Share = hop.Speed, hop.Share
			}
		}
	}
	return e.Learn(now, via, path)
}

// Supersede makes an offer that a reply has just brought the active path, unless the old one is better or as fresh. It is for a
// relay with no traffic for the destination. Nothing tells it of load on its route, so it must not hold a source to that.
func (e *Entry) Supersede(policy Policy, offer *Path) {
	old := e.Active
	if old == nil || policy.fresh(old) || !offer.Usable() || !e.Feasible(offer) {
		return
	}
	if policy.unpenalised(offer.Path) && !policy.Prefers(old, offer) {
		e.Active = offer
	}
}
