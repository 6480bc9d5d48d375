package priced

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

const (
	maxTabs = 4096
	// tabsPerSource keeps one source from taking them all. Its oldest is closed first.
	tabsPerSource = 64
	// claimPeriod is how often a tab's total goes to the ledger while it grows.
	claimPeriod = time.Second
	// tabLifetime outlasts the longest that a source keeps an unused consent.
	tabLifetime = 15 * time.Minute
	// acceptPause spaces out the answers to a CONFIRM that keeps coming.
	acceptPause = 20 * time.Millisecond
)

type tabKey struct {
	source wire.NodeID
	id     wire.ConsentID
}

// tab is the destination's count of the packets delivered under one consent.
type tab struct {
	key     tabKey
	consent *wire.Consent // nil until the CONFIRM has come
	pricing *pricing

	delivered, claimed uint32
	newest             wire.Coin // not yet checked
	proof              wire.Coin
	active, accepted   time.Time
	timer              *clock.Timer
}

func (s *Strategy) tab(key tabKey) *tab {
	t := s.tabs[key]
	if t == nil && len(s.tabs) < maxTabs {
		own := slices.DeleteFunc(slices.Clone(s.open), func(other *tab) bool { return other.key.source != key.source })
		if len(own) >= tabsPerSource {
			s.close(own[0])
		}
		t = &tab{key: key}
		t.timer = s.Clock.NewTimer(func() { s.tick(t) })
		s.tabs[key], s.open = t, append(s.open, t)
	}
	if t == nil {
		s.Out.Drop(output.TableFull)
		return nil
	}
	t.active = s.Clock.Now()
	t.timer.Within(claimPeriod)
	return t
}

// Confirmed takes a CONFIRM.
func (s *Strategy) Confirmed(in *stream.In, encoded []byte) {
	k, err := wire.ParseConsent(encoded)
	if err != nil || k.Source.ID() != in.Origin || k.Target != s.Keys.ID() || len(k.Relays) == 0 {
		s.Out.Drop(output.Malformed)
		return
	}
	t := s.tab(tabKey{in.Origin, k.ID})
	if t == nil {
		return
	}
	if t.consent == nil {
		if s.Out.Count(output.SignatureChecks); !identity.Consented(k) {
			s.Out.Drop(output.Forged)
			return
		}
		t.consent, t.proof, t.pricing = k, k.First(), s.price(k)
	}
	if s.Clock.Since(t.accepted) >= acceptPause {
		t.accepted = s.Clock.Now()
		s.Port.Answer(in, wire.Content{Accepted: wire.Accepted{Consent: k.ID, Known: true}})
	}
}

// Delivered counts a priced packet that has been handed to the kernel.
func (s *Strategy) Delivered(in *stream.In, coin wire.Coin) {
	t := s.tab(tabKey{in.Origin, coin.Consent})
	if t == nil {
		return
	}
	if t.delivered++; coin.Index > t.newest.Index {
		t.newest = coin
	}
	if t.consent == nil && s.Clock.Since(t.accepted) >= acceptPause {
		// This node has restarted, or the CONFIRM was lost.
		t.accepted = s.Clock.Now()
		s.Port.Answer(in, wire.Content{Accepted: wire.Accepted{Consent: coin.Consent}})
	}
}

// Flush claims everything that can be, before the node stops.
func (s *Strategy) Flush() {
	for _, t := range s.open {
		s.claim(t)
	}
}

func (s *Strategy) tick(t *tab) {
	s.claim(t)
	idle := s.Clock.Since(t.active)
	switch {
	case t.consent != nil && (t.pricing == nil || t.pricing.payments == nil):
		t.timer.Set(claimPeriod / 4)
	case idle >= tabLifetime || idle >= 2*claimPeriod && (t.consent == nil || t.proof.Index == t.consent.Coins):
		s.close(t)
	case idle < 2*claimPeriod:
		t.timer.Set(2 * claimPeriod)
	default:
		t.timer.Set(tabLifetime - idle)
	}
}

func (s *Strategy) close(t *tab) {
	s.claim(t)
	t.timer.Stop()
	delete(s.tabs, t.key)
	s.open = slices.DeleteFunc(s.open, func(other *tab) bool { return other == t })
}

func (s *Strategy) claim(t *tab) {
	if t.consent == nil {
		return
	}
	if t.pricing == nil {
		t.pricing = s.price(t.consent)
	}
	if t.newest.Index > t.proof.Index {
		if t.newest.Index <= t.consent.Coins && t.newest.Follows(t.proof) {
			t.proof = t.newest
		} else {
			s.Out.Drop(output.Forged)
			t.newest = t.proof
		}
	}
	if count := min(t.delivered, t.proof.Index); count > t.claimed && t.pricing != nil && t.pricing.payments != nil {
		t.claimed = count
		s.Out.Claims = append(s.Out.Claims, wire.Claim{Consent: t.consent, Payments: t.pricing.payments, Delivered: count, Proof: t.proof})
	}
}
