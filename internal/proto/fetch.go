package proto

import (
	"slices"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// A fetch is a request sent along one known path instead of to everyone. Its
// reply shows that the path works, renews its ratings, and makes it an offer.

var (
	reminderRate = clock.Rate{PerSecond: 1, Burst: 1}
	fetchRate    = clock.Rate{PerSecond: 500, Burst: 500}
	busyRate     = clock.Rate{PerSecond: 0.5, Burst: 1}
	brokenRate   = clock.Rate{PerSecond: 20, Burst: 5}
)

// renewal returns what a fetch must ask for, if its path is to be feasible
// whatever its length: a sequence number above this one.
func (d *destination) renewal() wire.SeqNo {
	if d.Advertised {
		return d.statement.Seq
	}
	return 0
}

// fetch asks for a reply along a route that starts here.
func (n *Node) fetch(via *link.Link, f wire.Fetch) {
	if f.Path.From = n.id; len(f.Route) <= wire.MaxHops+1 {
		n.out.Count(output.Fetches)
		via.Deliver(&f)
	}
}

// remind shows a node that seems to have lost its sequence number the highest that it signed.
func (n *Node) remind(d *destination, via *link.Link, along wire.Route) {
	if d.reminder.Allow(n.clock.Now(), reminderRate) {
		n.fetch(via, wire.Fetch{Route: along, Beyond: d.statement.Seq, Known: d.statement})
	}
}

func (n *Node) onFetch(from *link.Link, f *wire.Fetch) {
	next, ok := f.Route.Step(from.ID, n.id)
	if !ok || !slices.Equal(f.Path.Route(), f.Route[:slices.Index(f.Route, n.id)]) {
		n.out.Drop(output.Misrouted)
		return
	}
	if !n.fetches.Allow(n.clock.Now(), from, fetchRate) {
		n.out.Drop(output.RateLimited)
		return
	}
	f.Path = f.Path.Then(n.hopFrom(from, nil))
	if next.IsZero() {
		n.answerFetch(from, f)
		return
	}
	switch d := n.byID[f.Route[len(f.Route)-1]]; {
	case d == nil:
	case d.Active == nil && f.Beyond == 0:
		f.Beyond = d.renewal() // or the reply might be of no use here
	case d.Active != nil && (f.Beyond != 0 || f.Follow):
		// A renewal leaves only its own path feasible, so it takes the way that
		// this node's traffic goes. That is what the asker will be offered anyway.
		if own := f.Path.Then(d.Active.Hops...); own.Valid() {
			f.Route, next = own.Route(), d.Active.Via.ID
		}
	}
	if onward := n.onward(from, next, f.Path.Route); onward != nil {
		onward.Deliver(f)
	}
}

func (n *Node) answerFetch(from *link.Link, f *wire.Fetch) {
	if f.Known != nil && f.Known.Key == n.env.Keys.Public() && f.Known.Seq > n.seq && n.mayCheck(from) {
		n.sawOwn(f.Known)
	}
	n.renewBeyond(f.Beyond)
	n.replyAsTarget(from, &wire.Reply{Path: f.Path, Renew: f.Beyond != 0})
}

// onward returns the link on which a source-routed frame goes on. If there is
// none, it tells the frame's origin, back along the route travelled.
func (n *Node) onward(from *link.Link, next wire.NodeID, travelled func() wire.Route) *link.Link {
	l := n.links.To(next)
	switch {
	case !n.serves(from):
	case l == nil || !l.Up():
		n.out.Drop(output.NoRoute)
	default:
		return l
	}
	if back := travelled().Reversed(); n.breakages.Allow(n.clock.Now(), back[len(back)-1], brokenRate) {
		from.Deliver(&wire.Broken{Route: back, Next: next})
	}
	return nil
}

func (n *Node) onBroken(from *link.Link, b *wire.Broken) {
	if !n.links.Pass(from, b.Route, output.Misrouted, func(l *link.Link) { l.Deliver(b) }) {
		return
	}
	// Nobody vouches for the news but the neighbour that brought it, so it only
	// breaks paths that are in that neighbour's hands anyway.
	known := n.split.Broken(from.ID, b)
	for _, d := range n.destinations {
		if !b.Busy && d.Break(func(p *route.Path) bool { return p.Via.ID == from.ID && p.Crosses(b.Route[0], b.Next) }) {
			known = true
			n.reconsider(d)
		}
	}
	if !known {
		n.out.Drop(output.NotInSegment)
	}
}
