package proto

import (
	"math/rand/v2"
	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/cooperation"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/flood"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/inspect"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/rating"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/topology"
	"meshd/internal/proto/traffic"
	"meshd/internal/proto/witness"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"net/netip"
	"time"
)

// Calls go down the layers. This file builds them from the bottom up, and wires the news that goes up.

const sweepPeriod = 5 * time.Second

// New returns a node that has no interface yet.
func New(now time.Time, c Config) *Node {
	s := c.Settings
	n := &Node{clock: clock.New(now), out: new(output.Actions), leaf: s.Leaf}
	env := link.Env{Keys: identity.NewKeyring(c.Key, s.MeshKey), Clock: n.clock, Out: n.out, Rand: rand.New(rand.NewChaCha8(c.Seed))}
	l := &n.layers

	l.Plan, l.Topology, l.Classes = s.plan(), new(topology.Cache), new(traffic.Classifier)
	l.Classes.Configure(s.Classes, s.Default)
	l.Links = link.NewTable(env, linkEvents{n})
	l.Trust = trust.NewTable(s.Trust)
	l.Trust.Restore(now, c.Saved.Trust)
	l.Witness = witness.New(env, l.Links, l.Trust, witnessEvents{l})
	l.Port = &stream.Port{Env: env, Witness: l.Witness}
	l.Strategies = strategies.New(strategy.Env{Env: env, Links: l.Links, Trust: l.Trust, Port: l.Port, Host: strategyHost{n}}, s.Priced)
	saved := local.Saved{Seq: c.Saved.Seq, Choice: c.Saved.Choice, Settled: c.Saved.Settled}
	l.Self = local.New(env, l.Plan, s.local(), saved, func() bool { return l.Floods.Originate(nil, 0) != nil })
	l.Peers = peers.New(env, l.Plan, l.Self, peers.Events{
		Added: n.added, Forgotten: n.forgotten,
		Withdrawn: func(p *peers.Peer, prefix netip.Prefix) { l.Routes.Uninstall(p, prefix) },
	})
	l.Service = cooperation.New(l.Links, l.Self, l.Trust, s.Cooperation, cooperation.Events{
		Carrying:         func() bool { return len(l.Routes.Busy()) > 0 },
		TreatmentChanged: func(via *link.Link) { l.Routes.ReselectVia(via) },
	})
	l.Rater = rating.New(l.Links, l.Trust, s.RequiredTrust, l.Service.Treatment)
	l.Floods = flood.New(l.Links, l.Self, l.Peers, l.Rater, flood.Events{
		Opened:    func(f *flood.Flood) { n.responder.Opened(f) },
		Closed:    func(f *flood.Flood) { n.responder.Closed(f) },
		Copy:      func(f *flood.Flood, c flood.Copy) { n.responder.Request(f, c) },
		Outdated:  func(p *peers.Peer, via *link.Link, back wire.Route) { l.Routes.Remind(p, via, back) },
		Congested: l.Witness.IsCongested,
	})
	forForwarding := &l.Layers
	forDiscovery := &forForwarding.Layers
	l.Routes = routing.New(forDiscovery.Layers, s.routing(), routing.Events{
		Steer:     func(d *routing.Destination) (bool, bool) { return l.Forwarder.Steer(d) },
		Sourcing:  func(d *routing.Destination, best *route.Path) { l.Forwarder.Improve(d, best) },
		Improved:  func() { l.Forwarder.Release() },
		Reviewed:  func() { l.Forwarder.ReviewGateways() },
		Congested: l.Witness.IsCongested,
	})
	l.Seeker = discovery.NewSeeker(*forDiscovery, s.Retries)
	n.responder = discovery.NewResponder(*forDiscovery, l.Seeker, func(r *wire.Reply) { n.inspector.Fetched(r) })
	l.Forwarder = forward.NewForwarder(*forForwarding)
	n.receiver, n.observer, n.salvager = forward.NewReceiver(*forForwarding), forward.NewObserver(*forForwarding), forward.NewSalvager(l.Forwarder)
	n.inspector = &inspect.Inspector{Layers: *l}

	n.sweeper = n.clock.NewTimer(n.sweep)
	n.refreshLeaf()
	return n
}

func (n *Node) added(p *peers.Peer) {
	n.layers.Routes.Add(p)
	n.sweeper.Within(sweepPeriod)
}

func (n *Node) forgotten(p *peers.Peer) {
	n.receiver.Forget(p)
	n.layers.Forwarder.Forget(p)
	n.layers.Seeker.Forget(p)
	n.layers.Routes.Forget(p)
	n.layers.Floods.Forget(p)
	n.layers.Strategies.Forget(p.ID)
}

// sweep has each layer expire what has not been used.
func (n *Node) sweep() {
	l := &n.layers
	l.Rater.Renew()
	l.Peers.Expire()
	for _, p := range l.Peers.All() {
		l.Forwarder.Expire(p)
		l.Routes.Expire(l.Routes.To(p))
	}
	l.Floods.Expire()
	l.Topology.Expire(n.clock.Now())
	l.Trust.ExpireRumours(n.clock.Now())
	if len(l.Peers.All()) > 0 {
		n.sweeper.Set(sweepPeriod)
	}
}

// witnessEvents implements witness.Host.
type witnessEvents struct{ *inspect.Layers }

func (e witnessEvents) Onward(target wire.NodeID) (*link.Link, int) {
	if d := e.Routes.ToNode(target); d != nil && d.Active != nil {
		return d.Active.Via, len(d.Active.Hops)
	}
	return nil, 0
}

func (e witnessEvents) Judged() {
	e.Routes.ReselectBusy()
	e.Service.Review()
}

func (e witnessEvents) Forwarded(from, to *link.Link, packets int) {
	e.Service.Forwarded(from, to, packets)
}
func (e witnessEvents) Refuses(l *link.Link) bool { return e.Service.Refuses(l) }
func (e witnessEvents) Blamed(target wire.NodeID) { e.Strategies.Blamed(target) }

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
