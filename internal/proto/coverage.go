package proto

import (
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// A flood must get across a weak link, and must not choke a crowded channel.
// Hellos say how well each neighbour hears its own neighbours, so a node can
// work out who has probably had a request already, and from whom.

const (
	// crowd is the number of neighbours above which a node may keep a request to itself.
	crowd = link.Crowd
	// enoughRepeats is how many neighbours must have passed a request on for a node to count on the rest.
	enoughRepeats = 3
	// likelyMissed is the chance from which a neighbour counts as not having had a request.
	likelyMissed = 0.05
	// manyFloods is how many in two seconds crowd the air.
	manyFloods = 6
)

// jitter is the time over which the neighbours' broadcasts are spread, so that they do not collide.
func (n *Node) jitter() time.Duration {
	links := len(n.links.All())
	return time.Duration(1+links+5*max(0, links-crowd)) * time.Millisecond
}

// missed returns the chance that a neighbour has had no copy about as good as
// the one that this node would give it, from the others that were heard to send
// one; and how well it hears the best placed of them.
func (f *flood) missed(c requestCopy, l *link.Link) (chance, bestHeard float64) {
	chance = 1
	for _, other := range f.copies {
		switch {
		case other.From.ID == l.ID && other.theirs <= c.Score+l.Cost()+wire.OneHop:
			return 0, 1
		case other.theirs <= c.Score+wire.OneHop:
			heard := l.Hears(other.From.ID)
			chance, bestHeard = chance*(1-heard), max(bestHeard, heard)
		}
	}
	return chance, bestHeard
}

// missedUnheard returns the chance that a neighbour gets nothing from our common
// neighbours that have not been heard yet. They have probably had the request too.
func (n *Node) missedUnheard(f *flood, l *link.Link) float64 {
	chance := 1.0
	for _, other := range n.links.All() {
		if !slices.ContainsFunc(f.copies, func(c requestCopy) bool { return c.From == other }) {
			chance *= 1 - l.Hears(other.ID)*other.Reach()
		}
	}
	return chance
}

// redundant reports whether passing a copy on would tell no neighbour anything.
// A priced request is always passed on, and so is one for a neighbour, which
// makes spares of the copies that it gets.
func (n *Node) redundant(f *flood, c requestCopy) bool {
	ask := f.Statement.Ask
	if len(n.links.All()) <= crowd || f.Discovery != nil && (ask.Priced != nil || ask.Reliable != nil || len(ask.Exclude) > 0) {
		return false
	}
	target := n.wanted(ask)
	repeated := 0
	for _, other := range f.copies {
		if other.theirs <= c.Score+wire.OneHop {
			repeated++
		}
	}
	return !slices.ContainsFunc(n.links.All(), func(l *link.Link) bool {
		chance, _ := f.missed(c, l)
		switch {
		case !l.Up() || c.Path.Index(l.ID) >= 0:
			return false
		case target != nil && l.ID == target.id && len(f.passed) == 0:
			return true
		case repeated >= enoughRepeats:
			chance *= n.missedUnheard(f, l)
		}
		return chance > 4*likelyMissed
	})
}

// mustInsist reports whether a neighbour needs a copy by unicast, after the
// broadcast. Of all who could send one, that falls to whom it hears best.
func (n *Node) mustInsist(f *flood, c requestCopy, l *link.Link) bool {
	if !l.Up() || c.Path.Index(l.ID) >= 0 || n.witness.IsCongested(l.Interface) {
		return false
	}
	ask := f.Statement.Ask
	if ask != nil && ask.Priced != nil && len(ask.Priced.Excluded) == 0 && len(n.links.All()) <= crowd {
		return !l.Clean() // no other copy has this one's price
	}
	chance, bestHeard := f.missed(c, l)
	own := 1 - l.Reach()
	if !l.Clean() || ask != nil && ask.Direct { // the link may be worse than is known yet
		own = max(own, 2*likelyMissed)
	}
	if len(n.links.All()) > crowd {
		chance *= n.missedUnheard(f, l) / 2
	}
	return chance*own > likelyMissed && l.Reach() >= bestHeard
}

// lateFloods returns how many floods have passed in the last two seconds.
func (n *Node) lateFloods() int {
	since := n.clock.Now().Add(-2 * time.Second)
	first, _ := slices.BinarySearchFunc(n.recent, since, func(f *flood, t time.Time) int { return f.began.Compare(t) })
	return len(n.recent) - first
}

// crowdedAir reports whether so many floods have passed lately that one which can wait should.
func (n *Node) crowdedAir() bool { return n.lateFloods() >= manyFloods }
