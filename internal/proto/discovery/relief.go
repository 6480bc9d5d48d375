package discovery

import (
	"time"

	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/wire"
)

// This file times the floods of a heavy flow that shares relays with others. A route leaves load only on a reply,
// so these pauses are also its hold-down. They are random, or flows that met would all leave together, and meet again.

const (
	firstRelief = time.Second
	// mostReliefFloods is how many floods may have passed lately. Flows that begin together cause one at each end.
	mostReliefFloods = 18
)

// relief is the state of the search for a less loaded path to one peer.
type relief struct {
	pause  time.Duration // doubles with each flood
	due    time.Time     // zero while none is planned
	cost   wire.Cost     // of the path's load, at its least since the last flood
	loaded time.Time     // when the path last was
}

// reliefDue reports whether to flood for a way round the load on the best path.
func (k *Seeker) reliefDue(d *routing.Destination, best *route.Path, r *relief) bool {
	now, cost := k.env.Clock.Now(), k.below.Routes.Policy(d).LoadCost(best.Path)
	if r.cost = min(r.cost, cost); cost < route.HalfLoad || !best.Via.Heavy(d.ID, best.Share()) {
		return false
	}
	if now.Sub(r.loaded) > 2*r.pause {
		*r = relief{pause: firstRelief, cost: cost}
	}
	r.loaded = now
	if r.due.IsZero() {
		r.due = now.Add(k.env.Jitter(r.pause))
	} else if cost >= r.cost+2*route.HalfLoad { // searches that found nothing better say little of a path that has got worse
		if sooner := now.Add(r.pause/8 + k.env.Jitter(r.pause/4)); sooner.Before(r.due) {
			r.due = sooner
		}
		r.cost = cost
	}
	if floods, _ := k.below.Floods.Load(); now.Before(r.due) || floods >= mostReliefFloods || k.below.Routes.Churning(d) {
		return false
	}
	r.pause = min(2*r.pause, slowestImprove)
	r.due, r.cost = now.Add(r.pause/2+k.env.Jitter(r.pause/2)), cost
	return true
}
