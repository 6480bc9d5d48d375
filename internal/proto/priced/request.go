package priced

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"meshd/internal/identity"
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
	bid      wire.Bid // this node's terms, which its quote must repeat
}

// Admit adds the weight of the last link: the sender's energy cost times the power that the link needs.
func (r *request) Admit(c *strategy.Copy) bool {
	bid := c.Request.Bid
	if bid == nil || len(c.Path.Hops) > wire.MaxPricedHops {
		return false
	}
	c.Weight = bid.Weight.Plus(bid.Hop(r.Keys.ID()))
	return true
}

func (r *request) Compare(a, b *strategy.Copy) int { return r.compare(a, b, false) }

func (r *request) compare(a, b *strategy.Copy, ends bool) int {
	return cmp.Or(flaws(r.flood.Policy, a.Path, ends)-flaws(r.flood.Policy, b.Path, ends),
		cmp.Compare(a.Weight, b.Weight), len(a.Path.Hops)-len(b.Path.Hops))
}

func (r *request) Extend(c *strategy.Copy, request *wire.Request) bool {
	bid := r.bid
	bid.Weight, request.Bid = c.Weight, &bid
	return len(c.Path.Hops) < wire.MaxPricedHops
}

func (*request) Gather() time.Duration { return gather }

func (r *request) Answer(copies []strategy.Copy) {
	best := slices.MinFunc(copies, func(a, b strategy.Copy) int { return r.compare(&a, &b, true) })
	if r.answered == nil || r.compare(&best, r.answered, true) < 0 {
		r.answered = &best
		reply := r.flood.Answer(best)
		r.quote(reply, best.Weight)
		r.Reply(best.From, reply)
	}
}

func quoteTagger(pair identity.Secret, relay wire.PublicKey) *identity.Tagger {
	return pair.Derive("meshd quote", relay[:]).Tagger()
}

// Replied takes the reply to a priced request, as it passes or arrives. p is the rest of its path.
func (s *Strategy) Replied(f *strategy.Flood, reply *wire.Reply, p *route.Path) {
	r, ok := f.Discovery.(*request)
	switch {
	case !ok:
	case f.Origin == s.Keys.ID():
		s.offered(reply, p, r.bid.Hop(p.Via.ID))
	default:
		r.quote(reply, r.bid.Hop(p.Via.ID))
	}
}

func (r *request) quote(reply *wire.Reply, weight wire.Money) {
	secret, err := r.Keys.Shared(r.flood.Statement.Key)
	if err != nil || len(reply.Quotes) >= wire.MaxPricedHops {
		return
	}
	quote := wire.Quote{Relay: r.Keys.Public(), Weight: weight}
	quote.Tag = quoteTagger(secret, quote.Relay).Tag(identity.Hash(reply.Covered(weight)))
	reply.Quotes = slices.Insert(reply.Quotes, 0, quote)
}

// offer is a path with its relays' own prices.
type offer struct {
	path   *route.Path
	weight wire.Money
	relays []wire.Asking
	seq    wire.SeqNo // of the request
}

// offered checks a path's price. Each quote must be its relay's own, and together
// they must be the weight at which the path won: a relay cannot bid low and quote high.
func (s *Strategy) offered(reply *wire.Reply, p *route.Path, own wire.Money) {
	o := &offer{path: p, weight: own, seq: reply.Answers}
	for i, hop := range p.Hops {
		last := i == len(p.Hops)-1
		genuine := i < len(reply.Quotes) && s.genuine(reply, reply.Quotes[i], hop.To)
		if !genuine || last && reply.Quotes[i].Weight != o.weight {
			s.tampered(p, i)
			return
		}
		if !last {
			o.weight = o.weight.Plus(reply.Quotes[i].Weight)
			o.relays = append(o.relays, wire.Asking{Relay: hop.To, Weight: reply.Quotes[i].Weight})
		}
	}
	old := s.offers[p.End()]
	if old == nil && len(s.offers) >= maxOffers {
		s.Out.Drop(output.TableFull)
		return
	}
	if policy := s.Policy(); old == nil || o.replaces(old, policy) {
		s.offers[p.End()], p.Pinned = o, s.Clock.Now()
	}
}

// replaces reports whether o answers a later request than old, or the same one with a path that is no worse.
func (o *offer) replaces(old *offer, policy route.Policy) bool {
	if o.seq != old.seq {
		return o.seq > old.seq
	}
	return cmp.Or(flaws(policy, o.path.Path, true)-flaws(policy, old.path.Path, true), cmp.Compare(o.weight, old.weight)) <= 0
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
	s.Out.Log(slog.LevelWarn, "a price was altered on the way, so its path is not used", output.Node("at", p.Node(relay+1)))
	for i := range relay + 1 {
		s.Trust.Blame(s.Clock.Now(), trust.Blame{From: p.Node(i), To: p.Node(i + 1), Excused: true})
	}
	s.Changed(p.End())
}
