package priced

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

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
		asked := s.Clock.Now()
		p.find.onFound = func() {
			if p.payments == nil {
				p.timer.Set(max(quiet, leastSearch-s.Clock.Since(asked)))
			}
		}
	}
}
