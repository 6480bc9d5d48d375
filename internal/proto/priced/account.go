package priced

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const (
	maxAccounts = 4096
	// accountsPerSource keeps one source from taking every account. Its oldest is closed first.
	accountsPerSource = 64
	// claimPeriod is how often an account's total goes to the ledger while it grows.
	claimPeriod = time.Second
	// accountLifetime outlasts the longest that a source keeps an unused consent.
	accountLifetime = 15 * time.Minute
	// acceptPause spaces out the answers to a CONFIRM that keeps coming.
	acceptPause = 20 * time.Millisecond
)

type accountKey struct {
	source wire.NodeID
	id     wire.ConsentID
}

// account is the destination's count of the packets delivered under one consent.
type account struct {
	key     accountKey
	consent *wire.Consent // nil until the CONFIRM has come
	pricing *pricing

	delivered, claimed uint32
	newest             wire.Coin // the highest coin received, which has not been verified yet
	proof              wire.Coin // the highest coin that has been verified
	active, accepted   time.Time
	timer              *clock.Timer
}

func (s *Strategy) account(key accountKey) *account {
	a := s.accounts[key]
	if a == nil && len(s.accounts) < maxAccounts {
		own := slices.DeleteFunc(slices.Clone(s.open), func(other *account) bool { return other.key.source != key.source })
		if len(own) >= accountsPerSource {
			s.close(own[0])
		}
		a = &account{key: key}
		a.timer = s.Clock.NewTimer(func() { s.tick(a) })
		s.accounts[key], s.open = a, append(s.open, a)
	}
	if a == nil {
		s.Out.Drop(output.TableFull)
		s.Troubles.Report(trouble.Full{Table: trouble.Consents, Size: maxAccounts}, trouble.Overflow)
		return nil
	}
	a.active = s.Clock.Now()
	a.timer.Within(claimPeriod)
	return a
}

// Confirmed takes a CONFIRM.
func (s *Strategy) Confirmed(in *stream.In, encoded []byte) {
	k, err := wire.ParseConsent(encoded)
	if err != nil || k.Source.ID() != in.Origin || k.Target != s.Keys.ID() || len(k.Relays) == 0 {
		s.Out.Drop(output.Malformed)
		return
	}
	a := s.account(accountKey{in.Origin, k.ID})
	if a == nil {
		return
	}
	if a.consent == nil {
		if s.Out.Count(output.SignatureChecks); !identity.Consented(k) {
			s.Out.Drop(output.Forged)
			return
		}
		a.consent, a.proof, a.pricing = k, k.First(), s.price(k)
	}
	if s.Clock.Since(a.accepted) >= acceptPause {
		a.accepted = s.Clock.Now()
		s.Port.Answer(in, wire.Content{Accepted: wire.Accepted{Consent: k.ID, Known: true}})
	}
}

// Delivered counts a priced packet that has been handed to the kernel.
func (s *Strategy) Delivered(in *stream.In, coin wire.Coin) {
	a := s.account(accountKey{in.Origin, coin.Consent})
	if a == nil {
		return
	}
	if a.delivered++; coin.Index > a.newest.Index {
		a.newest = coin
	}
	if a.consent == nil && s.Clock.Since(a.accepted) >= acceptPause {
		// This node has restarted, or the CONFIRM was lost.
		a.accepted = s.Clock.Now()
		s.Port.Answer(in, wire.Content{Accepted: wire.Accepted{Consent: coin.Consent}})
	}
}

// Flush claims what is due on every account, before the node stops.
func (s *Strategy) Flush() {
	for _, a := range s.open {
		s.claim(a)
	}
}

func (s *Strategy) tick(a *account) {
	s.claim(a)
	idle := s.Clock.Since(a.active)
	unpriced := a.consent != nil && (a.pricing == nil || a.pricing.payments == nil)
	nothingToCome := a.consent == nil || a.proof.Index == a.consent.Coins
	switch {
	case unpriced:
		a.timer.Set(claimPeriod / 4)
	case idle >= accountLifetime, idle >= 2*claimPeriod && nothingToCome:
		s.close(a)
	case idle < 2*claimPeriod:
		a.timer.Set(2 * claimPeriod)
	default:
		a.timer.Set(accountLifetime - idle)
	}
}

func (s *Strategy) close(a *account) {
	s.claim(a)
	a.timer.Stop()
	delete(s.accounts, a.key)
	s.open = slices.DeleteFunc(s.open, func(other *account) bool { return other == a })
}

func (s *Strategy) claim(a *account) {
	if a.consent == nil {
		return
	}
	if a.pricing == nil {
		a.pricing = s.price(a.consent)
	}
	if a.newest.Index > a.proof.Index {
		if a.newest.Index <= a.consent.Coins && a.newest.Follows(a.proof) {
			a.proof = a.newest
		} else {
			s.Out.Drop(output.Forged)
			a.newest = a.proof
		}
	}
	if count := min(a.delivered, a.proof.Index); count > a.claimed && a.pricing != nil && a.pricing.payments != nil {
		a.claimed = count
		s.Out.Claims = append(s.Out.Claims, wire.Claim{Consent: a.consent, Payments: a.pricing.payments, Delivered: count, Proof: a.proof})
	}
}
