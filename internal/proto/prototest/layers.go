package prototest

import (
	"net/netip"
	"time"

	"meshd/internal/proto/cooperation"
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
	"meshd/internal/proto/witness"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Layer is how much of the core a Node has.
type Layer int

// The layers, from the bottom up. A node with only Link is a neighbour for the test to speak through.
const (
	Link Layer = iota
	Local
	Peers
	Sessions
	Cooperation
	Rating
	Flood
	Routing
	Strategies
	Discovery
	Forward
	Inspect
)

// The settings that every node starts with.
const (
	Paths                     = 3
	Retries                   = 3
	RouteLifetime             = time.Minute
	RequiredTrust trust.Trust = 0.85
)

func (n *Node) build(env link.Env) {
	steps := [...]func(){
		Link: func() { n.Links = link.NewTable(env, linkEvents{n}) },
		Local: func() {
			n.Plan = Plan()
			n.Self = local.New(env, n.Plan, local.Settings{Name: wire.Name(n.Name)}, local.Saved{}, env.Rand, n.announce)
		},
		Peers: n.buildPeers,
		Sessions: func() {
			n.Sessions = session.NewTable(env, n.Self.Standing, Entropy(n.Name))
			n.Sessions.Changed = func(*peers.Peer) { n.from(Forward, func() { n.Forwarder.Release() }) }
		},
		Cooperation: n.buildCooperation,
		Rating: func() {
			n.Rater = rating.New(n.Links, n.Trust, RequiredTrust, n.Service.Treatment)
			n.Rater.Renew()
		},
		Flood:   n.buildFlood,
		Routing: n.buildRouting,
		Strategies: func() {
			n.Witness = witness.New(env, n.Links, n.Trust, idleHost{})
			n.Port = stream.NewPort(env, n.Witness, n.Self, n.Peers, n.Sessions, env.Rand)
			n.Strategies = strategies.New(strategy.Env{Env: env, Links: n.Links, Trust: n.Trust, Port: n.Port}, strategies.DefaultSettings())
		},
		Discovery: n.buildDiscovery,
		Forward: func() {
			n.Multicast = multicast.New(n.Links, n.Self, n.Peers, multicast.Host{Listeners: func(netip.Addr) []*peers.Peer { return nil }})
			n.Forwarder = forward.NewForwarder(n.Layers.Layers)
			n.receiver = forward.NewReceiver(n.Forwarder)
		},
		Inspect: func() { n.Inspector = &inspect.Inspector{Layers: n.Layers} },
	}
	for _, step := range steps[:n.top+1] {
		step()
	}
}

// from runs f if the node has that layer.
func (n *Node) from(layer Layer, f func()) {
	if n.top >= layer {
		f()
	}
}

func (n *Node) announce() bool {
	n.Announcements++
	return n.top < Flood || n.Floods.Originate(nil, 0) != nil
}

func (n *Node) buildPeers() {
	n.Peers = peers.New(n.Links.Env, n.Plan, n.Self, peers.Events{
		Added:     func(p *peers.Peer) { n.from(Routing, func() { n.Routes.Add(p) }) },
		Dormant:   func(*peers.Peer) {},
		Forgotten: func(p *peers.Peer) { n.from(Routing, func() { n.Routes.Forget(p) }) },
		Withdrawn: func(p *peers.Peer, prefix netip.Prefix) { n.from(Routing, func() { n.Routes.Uninstall(p, prefix) }) },
	})
}

func (n *Node) buildCooperation() {
	n.Trust = trust.NewTable(trust.DefaultSettings())
	n.Service = cooperation.New(n.Links, n.Self, n.Trust, trust.CommunitySettings{}, cooperation.Events{
		Carrying:         func() bool { return false },
		TreatmentChanged: func(*link.Link) { n.TreatmentChanges++ },
	})
}

// buildFlood passes on every copy that may be, unless there is a responder to decide.
func (n *Node) buildFlood() {
	n.Floods = flood.New(n.Links, n.Self, n.Peers, n.Rater, flood.Events{
		Opened: func(f *flood.Flood) { n.from(Discovery, func() { n.responder.Opened(f) }) },
		Closed: func(f *flood.Flood) { n.from(Discovery, func() { n.responder.Closed(f) }) },
		Copy: func(f *flood.Flood, c flood.Copy) {
			if n.Copies = append(n.Copies, c); n.top >= Discovery {
				n.responder.Request(f, c)
			} else if n.Floods.MayRelay(f, c) {
				n.Floods.Relay(f, c)
			}
		},
		Outdated: func(p *peers.Peer, _ *link.Link, _ wire.Route) { n.Outdated = append(n.Outdated, p.ID) },
	})
}

func (n *Node) buildRouting() {
	n.Topology = new(topology.Cache)
	below := routing.Layers{Links: n.Links, Plan: n.Plan, Self: n.Self, Peers: n.Peers, Service: n.Service, Rater: n.Rater, Topology: n.Topology, Map: new(topology.Map)}
	n.Routes = routing.New(below, routing.Settings{Paths: Paths, Lifetime: RouteLifetime}, routing.Events{
		Steer: func(d *routing.Destination) (senders, wrapDefault bool) {
			n.from(Forward, func() { senders, wrapDefault = n.Forwarder.Steer(d) })
			return senders, wrapDefault
		},
		Sourcing: func(d *routing.Destination, best *route.Path) {
			n.from(Forward, func() { n.Forwarder.Improve(d, best) })
		},
		Improved: func() { n.from(Forward, func() { n.Forwarder.Release() }) },
		Reviewed: func() { n.from(Forward, func() { n.Forwarder.ReviewGateways() }) },
	})
}

func (n *Node) buildDiscovery() {
	n.Classes = new(traffic.Classifier)
	n.Classes.Configure(nil, strategies.DefaultPolicy())
	below := n.Layers.Layers.Layers
	n.Seeker = discovery.NewSeeker(below, Retries)
	n.responder = discovery.NewResponder(below, n.Seeker, func(r *wire.Reply) { n.from(Inspect, func() { n.Inspector.Fetched(r) }) })
}

// linkEvents implements link.Handler for whichever layers the node has. Its hellos carry nothing from them.
type linkEvents struct{ *Node }

func (n linkEvents) Message(from *link.Link, m wire.Message) {
	n.Messages = append(n.Messages, m)
	switch m := m.(type) {
	case *wire.SelfState:
		n.from(Cooperation, func() { n.Service.Hear(from, m) })
	case *wire.Request:
		n.from(Flood, func() { n.Floods.Receive(from, m) })
	case *wire.Update:
		n.from(Routing, func() { n.Routes.Update(from, m) })
	case *wire.Reply:
		n.from(Discovery, func() { n.responder.Reply(from, m) })
	case *wire.Fetch:
		n.from(Discovery, func() { n.responder.Fetch(from, m) })
	default:
		n.from(Strategies, func() { n.Witness.Handle(from, m) })
	}
}

func (n linkEvents) LinkUp(l *link.Link) {
	n.from(Rating, func() { n.Rater.LinkUp(l) })
	n.from(Cooperation, func() { n.Service.LinkUp(l) })
}

func (n linkEvents) LinkChanged(l *link.Link) { n.from(Routing, func() { n.Routes.ReselectVia(l) }) }

func (n linkEvents) LinkDown(l *link.Link) {
	n.from(Strategies, func() { n.Witness.LinkDown(l) })
	n.from(Cooperation, func() { n.Service.LinkDown(l) })
	n.LinkChanged(l)
}

func (n linkEvents) Cloned(output.Station)                                { n.Clones++ }
func (linkEvents) Introduce(*link.Neighborhood, *wire.Hello) wire.Message { return nil }
func (linkEvents) Reputation(*link.Link) wire.Percent                     { return wire.FullTrust }

// idleHost implements witness.Host, and acts on no finding.
type idleHost struct{}

func (idleHost) Onward(wire.NodeID) (*link.Link, int)      { return nil, 0 }
func (idleHost) Judged()                                   {}
func (idleHost) Forwarded(_, _ *link.Link, _ int)          {}
func (idleHost) Refuses(*link.Link) bool                   { return false }
func (idleHost) Receipt(wire.NodeID, wire.Route, int, int) {}
func (idleHost) Failed(wire.NodeID, route.Failure, bool)   {}
func (idleHost) Placed(_, _, _ wire.NodeID, _ bool)        {}
func (idleHost) Unproven(wire.NodeID)                      {}

func (idleHost) Unwrapped(wire.NodeID, wire.Question) (wire.ReceiptBitmap, bool) {
	return wire.ReceiptBitmap{}, false
}
