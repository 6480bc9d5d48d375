package routing

import (
	"slices"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

var brokenRate = clock.Rate{PerSecond: 20, Burst: 5}

// Onward returns the link on which a source-routed frame goes on. If there is
// none, it tells the frame's origin, back along the route travelled.
func (t *Table) Onward(from *link.Link, next wire.NodeID, travelled func() wire.Route) *link.Link {
	l := t.below.Links.To(next)
	switch {
	case !t.below.Service.Serves(from):
	case l == nil || !l.Up():
		t.env.Out.Drop(output.NoRoute)
	default:
		return l
	}
	if back := travelled().Reversed(); t.breakages.Allow(t.env.Clock.Now(), back[len(back)-1], brokenRate) {
		from.Deliver(&wire.Broken{Route: back, Next: next})
	}
	return nil
}

// Broken takes the news that a source route has failed, and reports whether any path was concerned. Nobody vouches
// for the news but the nodes that brought it, so it only breaks paths that are in the hands of each of them anyway.
func (t *Table) Broken(from *link.Link, b *wire.Broken) (concerned bool) {
	fails := func(p *route.Path) bool {
		offPath := func(id wire.NodeID) bool { return p.Index(id) < 0 }
		return p.Via.ID == from.ID && p.Crosses(b.Route[0], b.Next) && !slices.ContainsFunc(b.Route, offPath)
	}
	for _, p := range t.below.Peers.All() {
		d := t.To(p)
		if !b.Busy && d.Break(fails) {
			concerned = true
			t.Reselect(d)
		}
		concerned = t.breakGuess(d, b) || concerned
	}
	return concerned
}
