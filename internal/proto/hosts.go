package proto

import (
	"meshd/internal/proto/flood"
	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// This file is the node as the witness and the strategies see it.

// witnessHost implements witness.Host.
type witnessHost struct{ node *Node }

func (h witnessHost) Onward(target wire.NodeID) (*link.Link, int) {
	if d := h.node.layers.Routes.ToNode(target); d != nil && d.Active != nil {
		return d.Active.Via, len(d.Active.Hops)
	}
	return nil, 0
}

func (h witnessHost) Judged() {
	h.node.layers.Routes.ReselectBusy()
	h.node.layers.Service.Review()
}

func (h witnessHost) Forwarded(from, to *link.Link, packets int) {
	h.node.layers.Service.Forwarded(from, to, packets)
}

func (h witnessHost) Refuses(l *link.Link) bool { return h.node.layers.Service.Refuses(l) }

func (h witnessHost) Unwrapped(origin wire.NodeID, q wire.Question) (wire.ReceiptBitmap, bool) {
	return h.node.receiver.Receipt(origin, q)
}

func (h witnessHost) Receipt(target wire.NodeID, on wire.Route, arrived, lost int) {
	if routes := h.node.layers.Routes; routes.ToNode(target) != nil {
		routes.Receipt(routes.ToNode(target), on, arrived, lost)
	}
}

func (h witnessHost) Failed(target wire.NodeID, f route.Failure, ownPath bool) {
	l := &h.node.layers
	if d := l.Routes.ToNode(target); d != nil && l.Routes.Failed(d, f, ownPath) && ownPath {
		l.Strategies.Failed(target)
	}
}

func (h witnessHost) Placed(target, from, to wire.NodeID, ownPath bool) {
	l := &h.node.layers
	if d := l.Routes.ToNode(target); d != nil {
		l.Routes.Placed(d, from, to)
	}
	if ownPath {
		l.Strategies.Blamed(target)
	}
}

func (h witnessHost) Unproven(target wire.NodeID) {
	if routes := h.node.layers.Routes; routes.ToNode(target) != nil {
		routes.Unproven(routes.ToNode(target))
	}
}

// strategyHost implements strategy.Host.
type strategyHost struct{ node *Node }

func (h strategyHost) Rate(l *link.Link) wire.Rating      { return h.node.layers.Rater.Rate(l) }
func (h strategyHost) Policy() route.Policy               { return h.node.layers.Rater.Renew() }
func (h strategyHost) Reply(to *link.Link, r *wire.Reply) { h.node.responder.Answer(to, r) }

func (h strategyHost) Flood(ask *wire.Ask) *strategy.Flood {
	return strategysPart(h.node.layers.Floods.Originate(ask, 0))
}

func (h strategyHost) FloodOf(origin wire.NodeID, seq wire.SeqNo) *strategy.Flood {
	return strategysPart(h.node.layers.Floods.Find(origin, seq))
}

func strategysPart(f *flood.Flood) *strategy.Flood {
	if f == nil {
		return nil
	}
	return &f.Flood
}

// Changed waits for the event to end, since strategies call it from deep in their own work.
func (h strategyHost) Changed(peer wire.NodeID) {
	l := &h.node.layers
	h.node.clock.After(0, func() {
		if d := l.Routes.ToNode(peer); d != nil {
			l.Rater.Renew()
			l.Routes.Learnt(d)
		}
	})
}

func (h strategyHost) Rediscover(peer wire.NodeID, of strategy.Sender) {
	h.node.layers.Forwarder.Rediscover(peer, of)
}

func (h strategyHost) Busy(neighbor wire.NodeID) bool {
	busy, _ := h.node.layers.Service.Treatment(neighbor)
	return busy
}
