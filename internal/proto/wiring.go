package proto

import (
	"crypto/sha256"
	"math/rand/v2"
	"net/netip"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/cooperation"
	"meshd/internal/proto/directory"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/flood"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/inspect"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/multicast"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/rating"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/session"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/topology"
	"meshd/internal/proto/traffic"
	"meshd/internal/proto/trouble"
	"meshd/internal/proto/witness"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Calls go down the layers. This file builds them from the bottom up, and wires the news that goes up.

const sweepPeriod = 5 * time.Second

// New returns a node that has no interface yet.
func New(now time.Time, c Config) *Node {
	s := c.Settings
	n := &Node{clock: clock.New(now), out: new(output.Actions), leaf: s.Leaf, noDirectory: c.NoDirectory, version: wire.CleanRelease(c.Version)}
	env := link.Env{Keys: identity.NewKeyring(c.Key, s.MeshKey), Clock: n.clock, Out: n.out, Rand: rand.New(rand.NewChaCha8(c.Seed))}
	env.Troubles = trouble.NewBoard(n.clock, n.out)
	l := &n.layers

	l.Plan, l.Topology, l.Classes = s.plan(), new(topology.Cache), new(traffic.Classifier)
	l.Map = new(topology.Map)
	l.Classes.Configure(s.Classes, s.Default)
	l.Links = link.NewTable(env, linkEvents{n})
	l.Links.Prefixes = wire.MeshPrefixes{IPv4: s.Prefix4, IPv6: s.Prefix6}
	l.Trust = trust.NewTable(s.Trust)
	l.Trust.Restore(now, c.Saved.Trust)
	l.Witness = witness.New(env, l.Links, l.Trust, witnessHost{n})
	saved := local.Saved{Seq: c.Saved.Seq, Choice: c.Saved.Choice, Settled: c.Saved.Settled}
	// Epochs and the ids of streams have a generator of their own, so that drawing one shifts no other choice of a seeded run.
	names := rand.New(rand.NewChaCha8(sha256.Sum256(c.Seed[:])))
	l.Self = local.New(env, l.Plan, s.local(n.version), saved, names, func() bool { return l.Floods.Originate(nil, 0) != nil })
	l.Peers = peers.New(env, l.Plan, l.Self, peers.Events{
		Added: n.added, Dormant: n.dormant, Forgotten: n.forgotten,
		Renewed:   func(p *peers.Peer) { l.Directory.Renewed(p) },
		Withdrawn: func(p *peers.Peer, prefix netip.Prefix) { l.Routes.Uninstall(p, prefix) },
	})
	if c.Genuine != nil {
		l.Peers.Genuine = c.Genuine
	}
	l.Sessions = session.NewTable(env, l.Self.Standing, c.Entropy)
	l.Sessions.Changed = func(p *peers.Peer) { l.Routes.Learnt(l.Routes.To(p)) }
	l.Port = stream.NewPort(env, l.Witness, l.Self, l.Peers, l.Sessions, names)
	l.Port.Disclose = c.Disclose
	l.Strategies = strategies.New(strategy.Env{Env: env, Links: l.Links, Trust: l.Trust, Port: l.Port, Host: strategyHost{n}}, s.Priced)
	l.Service = cooperation.New(l.Links, l.Self, l.Trust, s.Cooperation, cooperation.Events{
		Carrying:         func() bool { return len(l.Routes.Busy()) > 0 },
		TreatmentChanged: func(via *link.Link) { l.Routes.ReselectVia(via) },
	})
	l.Rater = rating.New(l.Links, l.Trust, s.RequiredTrust, l.Service.Treatment)
	l.Directory = directory.New(l.Links, l.Self, l.Peers, l.Rater, l.Map, c.Saved.Names)
	l.Self.Recorded = l.Directory.Publish
	if !c.NoDirectory {
		l.Links.GlossaryDigest = l.Directory.GlossaryDigest
	}
	l.Floods = flood.New(l.Links, l.Self, l.Peers, l.Rater, flood.Events{
		Opened:   func(f *flood.Flood) { n.responder.Opened(f) },
		Closed:   func(f *flood.Flood) { n.responder.Closed(f) },
		Copy:     func(f *flood.Flood, c flood.Copy) { n.responder.Request(f, c) },
		Outdated: func(p *peers.Peer, via *link.Link, back wire.Route) { l.Routes.Remind(p, via, back) },
	})
	forForwarding := &l.Layers
	forDiscovery := &forForwarding.Layers
	l.Routes = routing.New(forDiscovery.Layers, s.routing(), routing.Events{
		Steer:    func(d *routing.Destination) (bool, bool) { return l.Forwarder.Steer(d) },
		Sourcing: func(d *routing.Destination, best *route.Path) { l.Forwarder.Improve(d, best) },
		Improved: func() { l.Forwarder.Release() },
		Reviewed: func() { l.Forwarder.ReviewGateways() },
	})
	n.prefixes = routing.NewPrefixCheck(l.Routes)
	l.Seeker = discovery.NewSeeker(*forDiscovery, s.Retries)
	n.responder = discovery.NewResponder(*forDiscovery, l.Seeker, func(r *wire.Reply) { n.inspector.Fetched(r) })
	n.responder.Sought = l.Directory.Doubted
	l.Multicast = multicast.New(l.Links, l.Self, l.Peers, multicast.Host{
		Listeners: l.Directory.Listeners, Copy: func(packet []byte, to *peers.Peer) { l.Forwarder.Copy(packet, to) },
	})
	l.Directory.Changed = l.Multicast.ListenersChanged
	l.Forwarder = forward.NewForwarder(*forForwarding)
	n.receiver, n.salvager = forward.NewReceiver(l.Forwarder), forward.NewSalvager(l.Forwarder)
	n.observer = forward.NewObserver(*forForwarding, n.salvager)
	l.Links.Missing, l.Links.Unseen = n.observer.Missing, l.Witness.Missed
	n.inspector = &inspect.Inspector{Layers: *l}

	n.sweeper = n.clock.NewTimer(n.sweep)
	n.refreshLeaf()
	return n
}

func (n *Node) added(p *peers.Peer) {
	n.layers.Routes.Add(p)
	n.sweeper.Within(sweepPeriod)
}

// dormant has the layers start afresh with a peer. Only the floods that it has begun stay known, so that none can be replayed.
func (n *Node) dormant(p *peers.Peer) {
	n.release(p)
	n.layers.Routes.Add(p)
}

func (n *Node) forgotten(p *peers.Peer) {
	n.release(p)
	n.layers.Floods.Forget(p)
	n.layers.Multicast.Forget(p)
	n.layers.Directory.Forget(p)
}

func (n *Node) release(p *peers.Peer) {
	n.receiver.Forget(p)
	n.layers.Sessions.Forget(p)
	n.layers.Forwarder.Forget(p)
	n.layers.Seeker.Forget(p)
	n.layers.Routes.Forget(p)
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
	l.Directory.Review()
	l.Topology.Expire(n.clock.Now())
	l.Trust.ExpireRumours(n.clock.Now())
	if len(l.Peers.All()) > 0 {
		n.sweeper.Set(sweepPeriod)
	}
}
