package routing

import (
	"slices"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// This file finds a first route without a flood. The source guesses a path from the map, and sends along
// it an unasked reply: its own, as if the destination had sought it. The destination answers the same
// way, so one round trip gives both ends a route. As with a fetch, no route rests on the guess itself.

const (
	// guessWait is how long a guess gets for each hop, and for two more.
	guessWait = 40 * time.Millisecond
	// mostTries is how many guesses are tried for one destination within guessMemory.
	mostTries = 3
	// A conversation deserves the spares that a flood finds after fewPackets and lastingTime, or after packetsPerRefresh.
	fewPackets  = 8
	lastingTime = 2 * time.Second
	// mapLag is how long the map may take to show a new link.
	mapLag = 10 * time.Second
	// shunnedToll is what a relay or a link costs extra in a guess, if this node knows something against it.
	shunnedToll = 12 * wire.OneHop
)

// guessing is the state of the search for a first route to one destination.
type guessing struct {
	route wire.Route // the latest guess, until it is answered or known to be broken
	tries int
	began time.Time
	// unflooded says that the paths came from a guess, and no flood has looked for others.
	unflooded bool
}

// Guess tries a path from the map if that is promising, and reports whether it did.
func (t *Table) Guess(d *Destination) bool {
	g, now, self := &d.guessing, t.env.Clock.Now(), t.below.Self
	if now.Sub(g.began) > guessMemory {
		g.route, g.tries, g.began = nil, 0, now
	}
	// After a guess that drew no answer at all, the next would be the same.
	if g.route != nil || g.tries >= mostTries || d.history.Live() || !t.mapFits() {
		return false
	}
	policy := t.Policy(d)
	route := t.below.Map.Shortest(self.ID(), t.below.Rater.Links(), d.ID, func(from, to wire.NodeID) wire.Cost {
		if to != d.ID && t.below.Rater.Rumoured(to) || policy.Avoids(from, to) {
			return shunnedToll
		}
		return 0
	})
	if route == nil || t.below.Links.To(route[1]) == nil {
		return false
	}
	back := wire.Path{From: d.ID}
	for _, id := range route.Reversed()[1:] { // the nodes on the way fill in the ratings
		clean := wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust}
		back.Hops = append(back.Hops, wire.Hop{To: id, Out: clean, Back: clean, MTU: wire.MinMTU})
	}
	self.RenewBeyond(self.Statement().Seq)
	own, wait := self.Statement(), guessWait*time.Duration(len(route)+1)
	t.env.Out.Count(output.Guesses)
	t.below.Links.To(route[1]).Offer(&wire.Reply{
		Token: t.env.Rand.Uint32(), Unasked: true, Renew: true, Taken: true, Target: own, Path: back, Distance: wire.Distance{Seq: own.Seq},
	})
	g.route, g.tries, g.unflooded = route, g.tries+1, true
	d.sent, d.fetched = 0, now.Add(wait)
	t.env.Clock.After(wait, t.events.Improved)
	return true
}

// mapFits reports whether the map has most of this node's own links right. If not, nodes move too fast for it.
func (t *Table) mapFits() bool {
	list, listed := t.below.Map.List(t.below.Self.ID())
	links, right := t.below.Rater.Links(), 0
	for _, l := range links {
		if list.Has(l.ID) {
			right++
		}
	}
	return listed && 4*right >= 3*max(len(links), len(list.Links))
}

// Guessed notes a reply from d, which ends the wait for a guess.
func (d *Destination) Guessed() {
	if d.guessing.route != nil {
		d.guessing.route, d.fetched = nil, time.Time{}
	}
}

// Offered notes that d has guessed a path to this node.
func (d *Destination) Offered(now time.Time) {
	if len(d.Paths) == 1 {
		d.guessing.unflooded, d.guessing.began, d.sent = true, now, 0
	}
}

// Flooded notes a flood for paths to d.
func (d *Destination) Flooded() { d.guessing.unflooded = false }

// Brief reports whether this node has sent d too few packets for a better path to be worth a flood.
func (d *Destination) Brief() bool { return d.sent < fewPackets }

// Outlasted reports whether a conversation has gone on for too long to rest on a guess alone. Where
// local repair takes the place of spares, only a heavy one has anything to gain from a flood.
func (t *Table) Outlasted(d *Destination) bool {
	lasting := t.Medium(d).RefreshSpares && !d.Brief() && d.own.Sub(d.guessing.began) >= lastingTime
	heavy := d.sent >= packetsPerRefresh && d.own.Sub(d.guessing.began) < 4*lastingTime
	return d.guessing.unflooded && (lasting || heavy)
}

// breakGuess ends a guess that has met a missing link, so that the next need not wait.
func (t *Table) breakGuess(d *Destination, b *wire.Broken) bool {
	route := d.guessing.route
	if len(route) <= len(b.Route) || route[len(b.Route)] != b.Next || route[len(b.Route)-1] != b.Route[0] {
		return false
	}
	t.below.Map.Cut(b.Route[0], b.Next)
	d.guessing.route, d.fetched = nil, time.Time{}
	t.events.Improved()
	return true
}

// dropDenied forgets the paths to an idle destination that the map says are gone. The
// map may lie, so it moves no traffic: it only spares the next packet a dead route.
func (t *Table) dropDenied(d *Destination) {
	denied := func(p *route.Path) bool { return t.env.Clock.Since(p.Learnt) > mapLag && t.below.Map.Denies(p.Path) }
	if !d.busy && slices.ContainsFunc(d.Paths, denied) && t.mapFits() {
		d.Remove(denied)
	}
}
