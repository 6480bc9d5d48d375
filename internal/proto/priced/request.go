package priced

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// This file is phase 1: REQUEST and REPLY. The flood itself is the paper's two
// caches: it keeps the best copy, and the neighbours that sent one.

const (
	// gather is how long the destination waits after the last better REQUEST.
	gather    = 60 * time.Millisecond
	maxOffers = 1024
)

type request struct {
	*Strategy
	flood    *strategy.Flood
	answered *strategy.Copy
}

// Admit adds the weight of the last link: the sender's energy cost times the power that the link needs.
func (r *request) Admit(c *strategy.Copy) bool {
	bid := c.Request.Bid
	if bid == nil || len(c.Path.Hops) > wire.MaxPricedHops {
		return false
	}
	c.Weight = bid.Weight.Plus(wire.Weight(bid.EnergyCost, c.From.PowerIn()))
	return true
}

func (r *request) Compare(a, b *strategy.Copy) int { return r.compare(a, b, false) }

func (r *request) compare(a, b *strategy.Copy, ends bool) int {
	return cmp.Or(flaws(r.flood.Policy, a.Path, ends)-flaws(r.flood.Policy, b.Path, ends),
		cmp.Compare(a.Weight, b.Weight), len(a.Path.Hops)-len(b.Path.Hops))
}

func (r *request) Extend(c *strategy.Copy, request *wire.Request) bool {
	request.Bid = &wire.Bid{Weight: c.Weight, EnergyCost: r.Settings.EnergyCost}
	return len(c.Path.Hops) < wire.MaxPricedHops
}

func (*request) Gather() time.Duration { return gather }

func (r *request) Answer(copies []strategy.Copy) {
	best := slices.MinFunc(copies, func(a, b strategy.Copy) int { return r.compare(&a, &b, true) })
	if r.answered == nil || r.compare(&best, r.answered, true) < 0 {
		r.answered = &best
		r.Reply(r.flood, best)
	}
}

func quoteTagger(pair identity.Secret, relay wire.PublicKey) *identity.Tagger {
	return pair.Derive("meshd quote", relay[:]).Tagger()
}

// Quote adds this relay's price to a reply that it passes on. via is its next hop on the path.
func (s *Strategy) Quote(f *strategy.Flood, reply *wire.Reply, via *link.Link) {
	secret, err := s.Keys.Shared(f.Statement.Key)
	if err != nil || len(reply.Quotes) >= wire.MaxPricedHops {
		return
	}
	quote := wire.Quote{Relay: s.Keys.Public(), Weight: wire.Weight(s.Settings.EnergyCost, via.PowerOut())}
	quote.Tag = quoteTagger(secret, quote.Relay).Tag(identity.Hash(reply.Covered(quote.Weight)))
	reply.Quotes = slices.Insert(reply.Quotes, 0, quote)
}

// offer is a path with its relays' own prices.
type offer struct {
	path   *route.Path
	weight wire.Money
	relays []wire.Asking
	seq    wire.SeqNo // of the request
}

// Offered takes the reply to a priced request of this node's. If a quote is not
// its relay's own, somebody changed it, and the path is not used.
func (s *Strategy) Offered(reply *wire.Reply, p *route.Path) {
	o := &offer{path: p, weight: wire.Weight(s.Settings.EnergyCost, p.Via.PowerOut()), seq: reply.Answers}
	for i, hop := range p.Hops[:len(p.Hops)-1] {
		if i >= len(reply.Quotes) || !s.genuine(reply, reply.Quotes[i], hop.To) {
			s.tampered(p, i)
			return
		}
		o.weight = o.weight.Plus(reply.Quotes[i].Weight)
		o.relays = append(o.relays, wire.Asking{Relay: hop.To, Weight: reply.Quotes[i].Weight})
	}
	old := s.offers[p.End()]
	if old == nil && len(s.offers) >= maxOffers {
		s.Out.Drop(output.TableFull)
		return
	}
	policy := s.Policy()
	if old == nil || old.seq < o.seq || old.seq == o.seq &&
		cmp.Or(flaws(policy, p.Path, true)-flaws(policy, old.path.Path, true), cmp.Compare(o.weight, old.weight)) <= 0 {
		s.offers[p.End()], p.Pinned = o, s.Clock.Now()
	}
}

func (s *Strategy) genuine(reply *wire.Reply, q wire.Quote, relay wire.NodeID) bool {
	if q.Relay.ID() != relay {
		return false
	}
	secret, err := s.Keys.Shared(q.Relay)
	return err == nil && quoteTagger(secret, q.Relay).Check(identity.Hash(reply.Covered(q.Weight)), q.Tag)
}

// Forget drops what is known of the price of reaching a node.
func (s *Strategy) Forget(peer wire.NodeID) { delete(s.offers, peer) }

// tampered blames the links up to the first relay whose quote is wrong. Any
// node on them may be at fault, and the next discovery goes round them all.
func (s *Strategy) tampered(p *route.Path, relay int) {
	s.Out.Drop(output.Forged)
	s.Out.Log(slog.LevelWarn, "a relay's price was altered on its way here", output.Node("relay", p.Node(relay+1)))
	for i := range relay + 1 {
		s.Trust.Blame(s.Clock.Now(), trust.Blame{From: p.Node(i), To: p.Node(i + 1), Excused: true})
	}
	s.Changed(p.End())
}
