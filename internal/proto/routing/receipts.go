package routing

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// This file acts on what receipts show: a path keeps this node's own traffic only while they prove that it arrives.

// A destination whose receipts say nothing of plain packets is sent wrapped ones, of which
// it has exact knowledge. That lasts firstWrap, and twice as long each time that it is needed again.
const (
	firstWrap   = 30 * time.Second
	longestWrap = 16 * time.Minute
	// wrapFailures is from how many failures on the source chooses every hop itself: with
	// plain packets, a relay can move the route faster than the source hears of it.
	wrapFailures = 3
)

var pathChangeRate = clock.Rate{PerSecond: 1, Burst: 16}

// Failed records that a route to d does not deliver this node's packets, and moves them.
// It reports whether the route is newly held down. d is told too, unless told is set or the nodes are moving.
func (t *Table) Failed(d *Destination, f route.Failure, told bool) bool {
	// A bad relay can draw plain packets off a good route before the source hears of it. So they do not
	// count against a route that has been proven, or that wrapped packets are trying by now.
	f.Moving, f.Fastest = t.Churning(d), t.fastest(d, f.Route)
	if drawnOff := d.history.Proven(f.Route) && d.Failures() > 1 || d.divert; drawnOff && f.Plain && !f.Moving {
		t.Unproven(d)
		return false
	}
	fresh := d.history.Fail(t.env.Clock.Now(), f, t.env.Rand)
	if fresh {
		if !told && !f.Moving {
			d.untold = &wire.PathChange{Failed: f.Route, Delivery: trust.Trust(f.Delivery).Percent(), Stalled: f.Stalled, Blatant: f.Blatant}
		}
		t.env.Out.Count(output.FailedPaths)
		t.env.Out.Log(slog.LevelInfo, "a path does not deliver, so others are tried", output.Node("destination", d.ID),
			output.Node("next_hop", f.Route[1]), slog.Int("hops", len(f.Route)-1), slog.Int("delivered_percent", int(100*f.Delivery)))
	}
	t.below.Rater.Renew()
	t.Learnt(d)
	return fresh
}

// fastest reports whether d has other paths than a route, and all are much slower.
func (t *Table) fastest(d *Destination, r wire.Route) bool {
	own, others := route.Unusable, route.Unusable
	for _, p := range d.Paths {
		if slowness := t.Policy(d).Slowness(p.Path); slices.Equal(p.Route(), r) {
			own = min(own, slowness)
		} else if p.Usable() {
			others = min(others, slowness)
		}
	}
	return others != route.Unusable && own <= others-route.MuchFaster
}

// Placed records the link on which an inquiry has placed the latest failure.
func (t *Table) Placed(d *Destination, from, to wire.NodeID) {
	d.history.Place(t.env.Clock.Now(), from, to)
}

// Receipt records how many packets on a route arrived, and how many were lost.
func (t *Table) Receipt(d *Destination, on wire.Route, arrived, lost int) {
	if d.history.Receipt(t.env.Clock.Now(), on, arrived, lost) {
		t.Reselect(d)
	}
}

// Unproven has this node's own packets to d wrapped for a while.
func (t *Table) Unproven(d *Destination) {
	if d.wrapping.Try(t.env.Clock.Now(), firstWrap, longestWrap) {
		t.env.Out.Count(output.UnprovenFlows)
		t.Reselect(d)
	}
}

// SetTapped says whether the node can watch plain packets. While it cannot, it wraps its own.
func (t *Table) SetTapped(tapped bool) {
	t.untapped = !tapped
	for _, p := range t.below.Peers.All() {
		t.Reselect(t.To(p))
	}
}

// needsProof reports whether this node's own packets to d must be wrapped, although the active path is the best.
func (t *Table) needsProof(d *Destination) bool {
	if d.Active != nil && len(d.Active.Hops) == 1 {
		return false // there is no relay to doubt
	}
	exploring := d.history.Live() && d.history.Failures() >= wrapFailures && !t.Churning(d)
	return t.untapped || exploring || !d.wrapping.Due(t.env.Clock.Now())
}

// Exploring reports whether routes to d keep failing, or replies do not come, so that only source routes from the table can be relied on.
func (d *Destination) Exploring() bool {
	return d.history.Repeated() || slices.ContainsFunc(d.Paths, func(p *route.Path) bool { return p.OneWay && p.Usable() })
}

// Churning reports whether packets for d leave among nodes that are on the move.
func (t *Table) Churning(d *Destination) bool {
	return len(d.Paths) > 0 && cmp.Or(d.Active, d.Paths[0]).Via.Neighborhood().Churning(t.env.Clock.Now())
}

// Failures returns how many times a route to d has been held down.
func (d *Destination) Failures() int { return d.history.Failures() }

// PathChange returns the news for d that this node has left a route for that path, once; or nil. The relay that
// dropped this node's packets probably drops d's answers too, and d would have to lose some to find that out.
func (d *Destination) PathChange(best *route.Path) *wire.PathChange {
	change := d.untold
	if _, failed := d.history.Failed(best.Path); change == nil || failed {
		return nil
	}
	d.untold, change.Taken = nil, best.Path
	return change
}

// PathChanged takes such news from d. It touches only the routes to d, on which d's word is as good as its receipts.
func (t *Table) PathChanged(d *Destination, c *wire.PathChange) {
	now, self := t.env.Clock.Now(), t.below.Self.ID()
	failed, taken := c.Failed.Reversed(), c.Taken.Reversed()
	joins := func(r wire.Route) bool { return r[0] == self && r[len(r)-1] == d.ID }
	if !joins(failed) || !joins(taken.Route()) {
		t.env.Out.Drop(output.Misrouted)
		return
	}
	if !d.changes.Allow(now, pathChangeRate) {
		t.env.Out.Drop(output.RateLimited)
		return
	}
	known := slices.ContainsFunc(d.Paths, func(p *route.Path) bool { return p.SameNodes(taken) })
	if via := t.below.Links.To(taken.Node(1)); via != nil && !known {
		d.Learn(now, via, taken)
	}
	t.Failed(d, route.Failure{
		Route: failed, Delivery: float64(c.Delivery) / 100, Stalled: c.Stalled, Blatant: c.Blatant, Congested: t.Policy(d).Loaded, Sent: now,
	}, true)
}
