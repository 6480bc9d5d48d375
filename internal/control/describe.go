package control

import (
	"net/netip"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/strategies"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Describe takes the part of a Snapshot that the core knows. The rest is for
// its driver to add.
func Describe(now time.Time, node *proto.Node) Snapshot {
	self := node.Self(now)
	s := Snapshot{
		Status: Status{
			ID: self.ID, Name: node.Name(self.ID), Addresses: self.Addresses, Relaying: self.Relaying, ClonedKey: self.Cloned,
			Announced: append([]netip.Prefix{}, self.Announced...), KnownNodes: self.Known, HeldPackets: self.Held,
			Groups: append([]netip.Addr{}, self.Groups...), MulticastFlows: self.MulticastFlows,
			Interfaces: []Interface{}, NotRelaying: []string{}, Forwarding: []Forwarding{}, Uplinks: []Uplink{}, Gateways: []Gateway{},
			Offers: []Offer{}, Withheld: []Withheld{}, Radios: []Radio{}, BlamedLinks: []BlamedLink{}, Warnings: []string{},
		},
		Neighbors: []Neighbor{}, Routes: []Route{}, Counters: describeCounters(&node.Actions().Counters),
	}
	for _, b := range self.Blames {
		s.Status.BlamedLinks = append(s.Status.BlamedLinks, BlamedLink{
			From: b.From, FromName: node.Name(b.From), To: b.To, ToName: node.Name(b.To), Delivery: b.Delivery, Excused: b.Excused,
		})
	}
	for _, g := range self.Gateways {
		s.Status.Gateways = append(s.Status.Gateways, describeGateway(g, node.Name))
	}
	for _, g := range self.Offers {
		s.Status.Offers = append(s.Status.Offers, Offer{Prefix: g.Prefix, Peer: Peer{g.ID, node.Name(g.ID)}})
	}
	distinct := map[wire.NodeID]bool{}
	for _, n := range node.Neighbors(now) {
		s.Neighbors, distinct[n.ID] = append(s.Neighbors, describeNeighbor(n, node.Name)), true
	}
	for _, r := range node.Routes(now) {
		s.Routes = append(s.Routes, describeRoute(r, node.Name))
	}
	s.Status.Neighbors, s.Status.Routes = len(distinct), len(s.Routes)
	return s
}

func describeNeighbor(n proto.Neighbor, name Directory) Neighbor {
	return Neighbor{
		ID: n.ID, MAC: n.Station.MAC, Interface: n.Interface,
		LinkQuality: n.Quality, Trust: n.Trust, Verdict: n.Verdict, Overhearing: n.Overhearing,
		Addresses: append([]netip.Addr{}, n.Addresses...), Up: n.Up, Relaying: n.Relaying, Probation: n.Probation, Rumoured: n.Rumoured,
		DeliveryOut: n.DeliveryOut, DeliveryIn: n.DeliveryIn, RTTSeconds: n.RTT.Seconds(), MTU: n.MTU, SignalDBm: n.Signal,
		Control: Tally{n.Control.Forwarded, n.Control.Dropped}, Data: Tally{n.Data.Forwarded, n.Data.Dropped},
		Name: name(n.ID), Factor: n.Factor, PowerMW: n.Power,
		Performance: describePerformance(n.Performance), SpeedMeasured: n.SpeedMeasured,
		Foe: n.Grudge != trust.NoGrudge, FoeBecause: string(n.Grudge), Refused: n.Refused, Exempt: n.Exempt,
		Credits: n.Credits, CreditLimit: n.Limit, Friends: n.Friends, Foes: n.Foes, Busy: n.Busy, RefusesUs: n.Refuses,
	}
}

func describeRoute(r proto.Route, name Directory) Route {
	route := Route{
		Destination: r.Destination.String(), Class: r.Class, Node: r.Node, Name: name(r.Node),
		Strategy: r.Strategy, Wrapped: r.Wrapped, Encrypted: r.Encrypted, Paths: []Path{}, Waiting: r.Waiting,
	}
	if r.Strategy == strategies.Priced {
		route.Price = &Price{Cost: r.Weight, Ceiling: r.Ceiling}
	}
	if l := r.PathPair; l != nil {
		route.Split = &Split{Managers: name.peers(l.Managers), Forward: name.peers(l.Forward), Return: name.peers(l.Return), Disjoint: l.Disjoint}
	}
	if r.Destination.IsSingleIP() {
		route.Destination = r.Destination.Addr().String()
	}
	for _, p := range r.Paths {
		names := make([]wire.Name, len(p.Nodes))
		for i, id := range p.Nodes {
			names[i] = name(id)
		}
		route.Paths = append(route.Paths, Path{
			NextHop: p.Nodes[0], Hops: len(p.Nodes), Trust: p.Trust, Active: p.Active,
			Interface: p.Interface, Cost: p.Cost, Nodes: append([]wire.NodeID{}, p.Nodes...),
			NextHopName: names[0], Names: names, Reliability: p.Reliability, PRF: p.PRF,
		})
	}
	return route
}
