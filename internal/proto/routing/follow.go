package routing

import (
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// updateLag is how long an update may take to reach a source, and move its frames.
const updateLag = 500 * time.Millisecond

// Follow notes a frame, i hops from its origin, whose source route is meant to be the route of plain packets. It counts as
// one of those, so the route is kept in repair and the neighbour told of changes. Follow reports false if the target is unknown.
func (t *Table) Follow(from *link.Link, data *wire.Data, i int) bool {
	d, now := t.ToNode(data.Target), t.env.Clock.Now()
	if d == nil {
		return false
	}
	// A lost update costs plain packets nothing, but would leave these on the old route for good.
	if u := d.upstream(from, now); !follows(data, i, d.Active) && now.Sub(u.toldAt) > updateLag {
		u.known = false
	}
	t.InTransit(from, t.below.Plan.Of(d.ID))
	return true
}

// follows reports whether a frame's source route goes on as a path does, after i hops.
func follows(data *wire.Data, i int, p *route.Path) bool {
	if p == nil || len(p.Hops) != data.Hops()-i {
		return false
	}
	for n, hop := range p.Hops {
		if hop.To != data.Node(i+1+n) {
			return false
		}
	}
	return true
}
