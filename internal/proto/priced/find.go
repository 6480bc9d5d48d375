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

const (
	// foundDelay gathers improvements, so that few FOUNDs are sent.
	foundDelay = 15 * time.Millisecond
	mostFounds = 64
	// A destination takes the weights as final once none has changed for this long.
	quiet = 600 * time.Millisecond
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

	best  []wire.Money // the Best Found Cache; nil until a FOUND comes
	avoid []wire.Avoid
	told  map[*link.Link][]wire.Money
	sent  int
	timer *clock.Timer
	// onFound is set at the destination.
	onFound func()
}

func (s *Strategy) newFind(f *strategy.Flood, excluded []wire.NodeID) *find {
	d := &find{Strategy: s, flood: f, excluded: excluded, told: map[*link.Link][]wire.Money{}}
	d.timer = s.Clock.NewTimer(d.spread)
	return d
}

// Admit sends the FOUND again to a neighbour whose FIND comes late: it had no use for the first.
func (d *find) Admit(c *strategy.Copy) bool {
	if d.told[c.From] != nil {
		delete(d.told, c.From)
		d.timer.Within(foundDelay)
	}
	return true
}

func (*find) Compare(_, _ *strategy.Copy) int           { return 0 }
func (*find) Extend(*strategy.Copy, *wire.Request) bool { return true }
func (*find) Gather() time.Duration                     { return foundDelay }

// Answer starts the FOUND at the source.
func (d *find) Answer([]strategy.Copy) {
	if d.best == nil {
		avoid := d.Policy().Avoid
		d.best, d.avoid = make([]wire.Money, len(d.excluded)), avoid[:min(len(avoid), wire.MaxAvoid)]
		d.spread()
	}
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
		return // the FIND has yet to come, and the neighbour will send again when we pass it on
	}
	d, ok := f.Discovery.(*find)
	if !ok || len(m.Weights) != len(d.excluded) || f.Statement.Ask.Node == s.Keys.ID() {
		s.Out.Drop(output.Misrouted)
		return
	}
	improved := d.best == nil
	if improved {
		d.best, d.avoid = slices.Repeat([]wire.Money{wire.Unpayable}, len(d.excluded)), m.Avoid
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

// pricing is a destination's search for the payments on one path.
type pricing struct {
	consent  *wire.Consent // the first consent that needed this path priced
	began    time.Time
	finds    int
	find     *find
	timer    *clock.Timer
	payments []wire.Money // nil until they are final
}

// price returns the pricing for a consent's path, and starts one if need be. It returns nil if there are too many.
func (s *Strategy) price(k *wire.Consent) *pricing {
	s.pricing = slices.DeleteFunc(s.pricing, func(p *pricing) bool { return s.Clock.Since(p.began) > pricingLifetime })
	for _, p := range s.pricing {
		if samePathAndPrice(p.consent, k) {
			return p
		}
	}
	if len(s.pricing) == maxPricings {
		return nil
	}
	p := &pricing{consent: k, began: s.Clock.Now()}
	p.timer = s.Clock.After(0, func() { s.advance(p) })
	s.pricing = append(s.pricing, p)
	return p
}

func samePathAndPrice(a, b *wire.Consent) bool {
	samePath := a.Source == b.Source && slices.Equal(a.Relays, b.Relays)
	return samePath && a.Weight == b.Weight && a.Reserve == b.Reserve
}

// advance fixes the payments once the search has ended, and otherwise floods another FIND.
func (s *Strategy) advance(p *pricing) {
	k := p.consent
	if found := p.find != nil && p.find.best != nil; found || p.finds == mostFinds {
		for i := range k.Relays {
			detour := k.Weight // without an answer, a relay gets its cost and no premium
			if found {
				detour = p.find.best[i]
			}
			p.payments = append(p.payments, k.Payment(i, detour))
		}
		return
	}
	terms := new(wire.PricedTerms)
	for _, r := range k.Relays {
		terms.Excluded = append(terms.Excluded, r.Relay)
	}
	p.timer.Set(findTimeout)
	if f := s.Flood(&wire.Ask{Node: k.Source.ID(), Direct: true, Priced: terms}); f != nil {
		p.finds++
		p.find, _ = f.Discovery.(*find)
		p.find.onFound = func() {
			if p.payments == nil {
				p.timer.Set(quiet)
			}
		}
	}
}
