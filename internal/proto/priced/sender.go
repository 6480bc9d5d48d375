package priced

import (
	"log/slog"
	"slices"

	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// firstChain is how many packets a sender's first consent covers. Each further one covers twice as many.
const firstChain = 256

// Sender sends on the cheapest path, with a coin in each packet.
type Sender struct {
	*Strategy
	peer    strategy.Peer
	params  Params
	minimum wire.Percent
	out     *stream.Out

	offer     *offer // nil if there is none to be had
	readiness strategy.Readiness

	consent  *wire.Consent
	confirm  []byte // the consent's bytes, until the destination has accepted it
	chain    []wire.Preimage
	spent    uint32
	nextSize uint32
	later    int // how many consents other senders have signed for the peer since this one
}

// NewSender returns a sender that uses no path below the minimum trust.
func (s *Strategy) NewSender(peer strategy.Peer, params Params, minimum wire.Percent) *Sender {
	sender := &Sender{Strategy: s, peer: peer, params: params, minimum: minimum, out: s.Port.Open(peer.Key), nextSize: firstChain}
	s.senders = append(s.senders, sender)
	return sender
}

// Close implements strategy.Sender.
func (s *Sender) Close() {
	s.senders = slices.DeleteFunc(s.senders, func(other *Sender) bool { return other == s })
}

// Steer implements strategy.Sender.
func (s *Sender) Steer(policy route.Policy) {
	o, before := s.offers[s.peer.ID], s.readiness
	s.offer, s.readiness = nil, strategy.NoPath
	switch {
	case o == nil || !o.path.Usable() || !slices.Contains(s.peer.Paths, o.path):
	case o.weight > s.params.Reserve || policy.Trust(o.path.Path) < s.minimum:
		if s.readiness = strategy.Refused; before != strategy.Refused && o.weight > s.params.Reserve {
			s.Out.Log(slog.LevelWarn, "the cheapest path costs more than priced.reserve, so its packets are refused",
				output.Node("destination", s.peer.ID), slog.Uint64("cost", uint64(o.weight)), slog.Uint64("reserve", uint64(s.params.Reserve)))
		}
	default:
		s.offer, s.readiness = o, strategy.Ready
		if s.consent != nil && !s.consentCovers(o) {
			s.consent, s.nextSize = nil, firstChain
		}
	}
}

// consentCovers reports whether the current consent was signed for an offer's terms and today's bank.
func (s *Sender) consentCovers(o *offer) bool {
	k := s.consent
	return k.Weight == o.weight && slices.Equal(k.Relays, o.relays) && k.Bank == s.Settings.Bank
}

// Readiness implements strategy.Sender.
func (s *Sender) Readiness() strategy.Readiness { return s.readiness }

// Paths implements strategy.Sender.
func (s *Sender) Paths() ([]*route.Path, int) {
	if s.offer == nil {
		return nil, 0
	}
	return []*route.Path{s.offer.path}, 1
}

// Price returns the path's weight, and the most that a packet on it can cost.
func (s *Sender) Price() (weight, ceiling wire.Money) {
	if s.offer == nil {
		return 0, 0
	}
	terms := s.terms()
	return terms.Weight, terms.Ceiling()
}

func (s *Sender) terms() wire.Consent {
	return wire.Consent{Target: s.peer.ID, Bank: s.Settings.Bank, Reserve: s.params.Reserve, Weight: s.offer.weight, Relays: s.offer.relays}
}

// Send implements strategy.Sender. The CONFIRM rides on the first packet, and on
// every other until the destination says that it has it.
func (s *Sender) Send(p *ip.Packet) int {
	content := wire.Content{Packet: p.Raw}
	if len(s.offer.relays) > 0 {
		if s.consent == nil || s.spent == s.consent.Coins || s.later >= wire.ConsentSpan {
			s.mint()
		}
		s.spent++
		content.Coin = wire.Coin{Consent: s.consent.ID, Index: s.spent, Preimage: s.chain[s.spent]}
		content.Consent = s.confirm
	}
	return s.out.Send(strategy.WayOf(s.offer.path), content)
}

// SendContent implements strategy.Sender.
func (s *Sender) SendContent(c wire.Content) { s.out.Send(strategy.WayOf(s.offer.path), c) }

// mint signs a consent for a new chain of coins.
func (s *Sender) mint() {
	terms := s.terms()
	terms.ID, terms.Coins = s.nextID(), s.nextSize
	s.chain = slices.Grow(s.chain[:0], int(terms.Coins)+1)[:terms.Coins+1]
	s.Fill(s.chain[terms.Coins][:])
	for i := terms.Coins; i > 0; i-- {
		s.chain[i-1] = s.chain[i].Previous(terms.ID)
	}
	terms.Anchor = s.chain[0]
	s.consent = s.Keys.Consent(terms)
	s.confirm, s.spent, s.nextSize = s.consent.Encode(), 0, min(2*s.nextSize, wire.MaxCoins)
	for _, other := range s.senders {
		if other.peer.ID == s.peer.ID {
			other.later++
		}
	}
	s.later = 0
}

// nextID numbers a consent. Each run of the node has a random series of its
// own, so the numbers depend on no clock and no saved state.
func (s *Strategy) nextID() wire.ConsentID {
	id, ok := s.lastID.Next()
	if !ok {
		id = wire.NewSeries(s.Rand.Uint64())
	}
	s.lastID = id
	return id
}

// Accepted takes a destination's word on whether it has a consent. If it has
// forgotten one that it had accepted, it has lost its count too, and a new consent must start from zero.
func (s *Strategy) Accepted(peer wire.NodeID, a wire.Accepted) {
	for _, sender := range s.senders {
		switch {
		case sender.peer.ID != peer || sender.consent == nil || sender.consent.ID != a.Consent:
		case a.Known:
			sender.confirm = nil
		case sender.confirm == nil:
			sender.consent = nil
		}
	}
}
