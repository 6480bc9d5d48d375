package proto

import (
	"meshd/internal/proto/link"
	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

// strategies are the node's parts in the other papers' protocols. Every node
// relays for all of them, whatever its own classes are.
type strategies struct {
	port     *stream.Port
	reliable *reliable.Strategy
	priced   *priced.Strategy
	split    *split.Strategy
}

func (n *Node) startStrategies() {
	n.port = &stream.Port{Env: n.env, Witness: n.witness}
	env := strategy.Env{Env: n.env, Links: n.links, Trust: n.trust, Port: n.port, Host: handler{n}}
	n.reliable, n.priced, n.split = reliable.New(env), priced.New(env, n.settings.Priced), split.New(env)
	n.port.Piggyback = n.reliable.Piggyback
}

// discoveryFor returns the part that a flood's strategy has in it, or nil for AOTDV's.
func (n *Node) discoveryFor(f *strategy.Flood) strategy.Discovery {
	switch ask := f.Statement.Ask; {
	case ask == nil:
	case ask.Reliable != nil:
		return n.reliable.Discovery(f, n.answers(ask))
	case ask.Priced != nil:
		return n.priced.Discovery(f)
	case ask.Split != nil:
		return n.split.Discovery(f)
	}
	return nil
}

// showReply lets a flood's strategy see a reply that passes or ends here. p is the rest of its path.
func (n *Node) showReply(f *flood, r *wire.Reply, p *route.Path) {
	switch ask := f.Statement.Ask; {
	case ask == nil:
	case ask.Priced != nil:
		n.priced.Replied(&f.Flood, r, p)
	case ask.Split != nil:
		n.split.Replied(&f.Flood, r)
	}
}

func (h handler) Rate(l *link.Link) wire.Rating { return h.rate(l) }

func (h handler) Policy() route.Policy {
	h.renewPolicy()
	return h.policy
}

func (h handler) Flood(ask *wire.Ask) *strategy.Flood {
	if !h.flood(ask, 0) {
		return nil
	}
	return h.FloodOf(h.id, h.seq)
}

func (h handler) FloodOf(origin wire.NodeID, seq wire.SeqNo) *strategy.Flood {
	if f := h.byKey[floodKey{origin, seq}]; f != nil {
		return &f.Flood
	}
	return nil
}

func (h handler) Reply(to *link.Link, r *wire.Reply) { h.replyAsTarget(to, r) }

// Changed waits for the event to end, since strategies call it from deep in their own work.
func (h handler) Changed(peer wire.NodeID) {
	h.clock.After(0, func() {
		if d := h.byID[peer]; d != nil {
			h.renewPolicy()
			h.reconsider(d)
			h.release()
		}
	})
}

func (h handler) Rediscover(peer wire.NodeID, of strategy.Sender) {
	if d := h.byID[peer]; d != nil {
		for _, s := range d.senders {
			if (s.Sender == of || of == nil && s.class.Strategy == strategy.Split) && s.rescue.Try(h.clock.Now(), retryStep, slowRetry) {
				h.rediscover(peer, s.class)
			}
		}
	}
}

func (h handler) Blamed(target wire.NodeID) { h.split.Blamed(target) }

func (h handler) Busy(neighbor wire.NodeID) bool {
	busy, _ := h.community.Treatment(neighbor)
	return busy
}
