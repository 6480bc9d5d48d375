package priced

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// This file is phase 2: FIND floods from the destination, and FOUND spreads back
// from the source with the weight of the cheapest path round each relay. The
// paper sends one FOUND from each node when a timer ends, which can miss a cheap
// path that is slow. Here the timer only gathers, and a node that learns better
// sends again, so the result is exact.
//
// A relay earns more when a detour is missed. So nothing that it sends may keep
// the FIND from a node, keep a FOUND from spreading, or end the search early.

const (
	// foundDelay gathers improvements, so that few FOUNDs are sent.
	foundDelay = 15 * time.Millisecond
	// mostFounds lasts until findTimeout even if a neighbour draws a FOUND at every turn.
	mostFounds = int(findTimeout / foundDelay)
	// usablePatience is how long a node that knows of a FIND waits for a copy that the flood will pass on.
	usablePatience = 30 * time.Millisecond
	// earlyPerLink is how many FOUNDs from one neighbour may wait for their FINDs.
	earlyPerLink = 16
	// A destination takes the weights as final once none has changed for this long.
	quiet = 600 * time.Millisecond
	// leastSearch is how long it waits in any case, since a relay can forge a FOUND at once.
	leastSearch = 1500 * time.Millisecond
	// findTimeout is how long it waits for a first FOUND, and mostFinds how often.
	findTimeout = 2 * time.Second
	mostFinds   = 3

	maxPricings = 256
	// pricingLifetime is how long a result serves further consents for the same path.
	pricingLifetime = time.Minute
)

// find is one FIND at one node.
type find struct {
	*Strategy
	flood    *strategy.Flood
	excluded []wire.NodeID

	usable bool // a copy has come that the flood can pass on

	best  []wire.Money // the Best Found Cache; nil until a FOUND comes
	avoid []wire.Avoid // as the source signed it
	told  map[*link.Link][]wire.Money
	sent  int
	timer *clock.Timer
	// onFound is set at the destination.
	onFound func()
}

func (s *Strategy) newFind(f *strategy.Flood, excluded []wire.NodeID) *find {
	d := &find{Strategy: s, flood: f, excluded: excluded, told: map[*link.Link][]wire.Money{}}
	d.timer = s.Clock.NewTimer(d.spread)
	source := f.Statement.Ask.Node
	d.avoid = s.avoided.between(s.Clock.Now(), source, f.Origin)
	switch s.Keys.ID() {
	case f.Origin:
	case source:
		s.Clock.After(foundDelay, d.start)
	default:
		s.Clock.After(0, d.takeEarly)
		s.Clock.After(usablePatience, d.announce)
	}
	return d
}

// announce tells the neighbours of a FIND that the flood will not pass on from
// here, as when a relay has forged this node into the path of every copy. The
// hop is rated as down, so they open the flood and learn no route from it.
func (d *find) announce() {
	if !d.usable {
		down := wire.Rating{Cost: wire.Down}
		hop := wire.Hop{To: d.Keys.ID(), Out: down, Back: down, MTU: wire.MinMTU}
		d.Links.Broadcast(&wire.Request{Origin: d.flood.Statement, Path: wire.Path{From: d.flood.Origin, Hops: []wire.Hop{hop}}})
	}
}

// Admit sends the FOUND again to a neighbour whose FIND comes late: it had no use for the first.
func (d *find) Admit(c *strategy.Copy) bool {
	if d.usable = true; d.told[c.From] != nil {
		delete(d.told, c.From)
		d.timer.Within(foundDelay)
	}
	return true
}

func (*find) Compare(_, _ *strategy.Copy) int           { return 0 }
func (*find) Extend(*strategy.Copy, *wire.Request) bool { return true }
func (*find) Gather() time.Duration                     { return foundDelay }
func (*find) Answer([]strategy.Copy)                    {}

// start sends the first FOUND, at the source. It waits for no usable copy, since only the FIND's signed part matters.
func (d *find) start() {
	d.best = make([]wire.Money, len(d.excluded))
	d.spread()
}

func (d *find) spread() {
	if d.sent++; d.sent > mostFounds {
		return
	}
	self, policy := d.Keys.ID(), d.Policy()
	policy.Avoid = d.avoid
	for _, l := range d.Links.All() {
		if l.ID == d.flood.Statement.Ask.Node || !l.Up() || d.Links.To(l.ID) != l {
			continue
		}
		weight := wire.Weight(d.Settings.EnergyCost, l.PowerOut())
		last := l.ID == d.flood.Origin
		hop := wire.Path{From: self, Hops: []wire.Hop{{To: l.ID, Out: d.Rate(l)}}}
		if flaws(policy, hop, last) > 0 || l.Leaf && !last {
			weight = wire.Unpayable
		}
		weights := make([]wire.Money, len(d.best))
		for i, best := range d.best {
			if weights[i] = best.Plus(weight); d.excluded[i] == self {
				weights[i] = wire.Unpayable
			}
		}
		if !slices.Equal(weights, d.told[l]) {
			d.told[l] = weights
			l.Deliver(&wire.Found{Finder: d.flood.Origin, Seq: d.flood.Statement.Seq, Weights: weights, Avoid: d.avoid})
		}
	}
}

// Found handles a FOUND.
func (s *Strategy) Found(from *link.Link, m *wire.Found) {
	f := s.FloodOf(m.Finder, m.Seq)
	if f == nil {
		s.keepEarly(from, m)
		return
	}
	d, ok := f.Discovery.(*find)
	if !ok || len(m.Weights) != len(d.excluded) || f.Statement.Ask.Node == s.Keys.ID() {
		s.Out.Drop(output.Misrouted)
		return
	}
	improved := d.best == nil
	if improved {
		d.best = slices.Repeat([]wire.Money{wire.Unpayable}, len(d.excluded))
	}
	for i, weight := range m.Weights {
		if weight < d.best[i] && d.excluded[i] != from.ID {
			d.best[i], improved = weight, true
		}
	}
	switch {
	case !improved:
	case d.onFound != nil:
		d.onFound()
	default:
		d.timer.Within(foundDelay)
	}
}

// earlyFound is a FOUND that has overtaken its FIND. Its sender would repeat it
// only for a copy of the FIND that it can use, which a forged path prevents.
type earlyFound struct {
	*wire.Found
	from *link.Link
	came time.Time
}

func (s *Strategy) keepEarly(from *link.Link, m *wire.Found) {
	s.early = slices.DeleteFunc(s.early, func(e earlyFound) bool { return s.Clock.Since(e.came) > findTimeout })
	kept := 0
	for i, e := range s.early {
		if e.from != from {
			continue
		}
		if kept++; e.Finder == m.Finder && e.Seq == m.Seq {
			s.early[i].Found = m
			return
		}
	}
	if kept == earlyPerLink {
		s.Out.Drop(output.TableFull)
		return
	}
	s.early = append(s.early, earlyFound{m, from, s.Clock.Now()})
}

func (d *find) takeEarly() {
	mine := func(e earlyFound) bool { return e.Finder == d.flood.Origin && e.Seq == d.flood.Statement.Seq }
	all := d.early
	d.early = slices.DeleteFunc(slices.Clone(all), mine)
	for _, e := range all {
		if mine(e) {
			d.Found(e.from, e.Found)
		}
	}
}
