package flood

import (
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// A flood must get across a weak link, and must not choke a dense neighbourhood.
// Hellos say how well each neighbour hears its own neighbours, so a node can
// work out who has probably had a request already, and from whom.

const (
	// enoughRepeats is how many neighbours must have passed a request on for a node to count on the rest.
	enoughRepeats = 3
	// likelyMissed is the chance from which a neighbour counts as not having had a request.
	likelyMissed = 0.05
)

// missed returns the chance that a neighbour has had no copy about as good as
// the one that this node would give it, from the others that were heard to send
// one; and how well it hears the best placed of them.
func (f *Flood) missed(c Copy, l *link.Link) (chance, bestHeard float64) {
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

// missedUnheard returns the chance that a neighbour gets nothing from the common
// neighbours that have not been heard yet. They have probably had the request too.
func (f *Flood) missedUnheard(l *link.Link) float64 {
	chance := 1.0
	for _, other := range l.Neighborhood().Links() {
		if !slices.ContainsFunc(f.copies, func(c Copy) bool { return c.From == other }) {
			chance *= 1 - l.Hears(other.ID)*other.Reach()
		}
	}
	return chance
}

// sated reports whether a request's target has probably had more copies than it answers, each as good as this node's.
func (f *Flood) sated(c Copy, target *link.Link) bool {
	var had float64
	for _, other := range f.copies {
		if other.theirs <= c.Score {
			had += target.Hears(other.From.ID)
		}
	}
	return f.Discovery == nil && had > float64(target.Medium().MostReplies)
}

// redundant reports whether passing a copy on would tell no neighbour on an interface anything.
// A request for one of them is passed on once while it may want more copies, since it makes spares of those.
func (r *Flooder) redundant(f *Flood, c Copy, on *link.Neighborhood) bool {
	if f.Exhaustive || !on.Medium().SuppressFloods {
		return false
	}
	target := r.peers.Wanted(f.Statement.Ask)
	repeated := 0
	for _, other := range f.copies {
		if other.theirs <= c.Score+wire.OneHop {
			repeated++
		}
	}
	return !slices.ContainsFunc(on.Links(), func(l *link.Link) bool {
		chance, _ := f.missed(c, l)
		switch {
		case !l.Up() || l.Fading() || c.Path.Index(l.ID) >= 0:
			return false
		case target != nil && l.ID == target.ID && len(f.passed) == 0 && !f.sated(c, l):
			return true
		case repeated >= enoughRepeats:
			chance *= f.missedUnheard(l)
		}
		return chance > 4*likelyMissed
	})
}

// needsUnicast reports whether a neighbour should be sent a copy of its own, after the
// broadcast. Of all who could send one, that falls to whom it hears best.
func (r *Flooder) needsUnicast(f *Flood, c Copy, l *link.Link) bool {
	if !l.Up() || l.Fading() || c.Path.Index(l.ID) >= 0 || l.Neighborhood().Congested(r.env.Clock.Now()) {
		return false
	}
	suppress := l.Medium().SuppressFloods
	if f.UniqueCopies && !suppress {
		return !l.Clean()
	}
	chance, bestHeard := f.missed(c, l)
	own := 1 - l.Reach()
	if ask := f.Statement.Ask; !l.Clean() || ask != nil && ask.Direct { // the link may be worse than is known yet
		own = max(own, 2*likelyMissed)
	}
	if suppress {
		chance *= f.missedUnheard(l) / 2
	}
	return chance*own > likelyMissed && l.Reach() >= bestHeard
}
