// Package inspect shows an operator what a node knows: itself, its neighbours,
// its routes and the mesh; and it traces paths. No route depends on it.
package inspect

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/directory"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Layers are all the others of the node.
type Layers struct {
	forward.Layers
	Trust     *trust.Table
	Directory *directory.Directory
	Forwarder *forward.Forwarder
}

// Inspector describes one node.
type Inspector struct {
	Layers
	traces        []*Trace
	introductions clock.Buckets[wire.NodeID]
}

// Self describes the node itself.
type Self struct {
	ID        wire.NodeID
	Addresses []netip.Addr // IPv4 first
	Announced []netip.Prefix
	Relaying  bool
	Cloned    bool // another node was seen with this key lately
	Held      int  // packets that wait for a route
	Known     int  // other nodes
	Blames    []trust.Blame
	Gateways  []Gateway // IPv4 first
	Offers    []Gateway // those that the node would have if it accepted a default route

	Groups         []netip.Addr // the multicast groups that the host has joined
	MulticastFlows int
}

// Neighbor describes a link.
type Neighbor struct {
	ID        wire.NodeID
	Station   output.Station
	Interface string
	Addresses []netip.Addr // empty until it has sent a request or a reply

	Up                      bool
	Quality                 float64 // the chance that a frame and its answer both arrive
	DeliveryOut, DeliveryIn float64
	RTT                     time.Duration
	wire.Performance
	SpeedMeasured bool // traffic has shown Speed, which is otherwise the driver's or the operator's word
	MTU           int
	Signal        int // in dBm; 0 if not known
	Relaying      bool

	trust.Standing
	Control, Data trust.Tally
	Overhearing   bool
	Rumoured      bool // it is untried, and said to drop packets
	trust.Membership
	Factor wire.Factor // RAS's reliability factor
	Power  wire.Power  // the least that reaches it
}

// Summary describes the node itself.
func (n *Inspector) Summary() Self {
	now := n.Links.Clock.Now()
	return Self{
		ID: n.Self.ID(), Addresses: slices.Clone(n.Self.Addresses()), Announced: slices.Clone(n.Self.Statement().Prefixes), Relaying: !n.Self.Leaf(),
		Cloned: n.Self.Cloned(), Held: n.Forwarder.Held(), Known: len(n.Peers.All()), Blames: n.Trust.Blames(now), Gateways: n.gateways(),
		Offers: n.offers(),
		Groups: slices.Clone(n.Multicast.Groups()), MulticastFlows: n.Multicast.Flows(),
	}
}

// Neighbors describes the links, ordered by neighbour.
func (n *Inspector) Neighbors() []Neighbor {
	now := n.Links.Clock.Now()
	var list []Neighbor
	for _, l := range n.Links.All() {
		v := Neighbor{
			ID: l.ID, Station: l.Station, Interface: l.InterfaceName(),
			Up: l.Up(), RTT: l.RoundTrip.Smoothed(), Performance: l.Performance(), SpeedMeasured: l.Capacity.Measured(),
			MTU: l.MTU(), Signal: l.Signal, Relaying: !l.Leaf,
			Standing: n.Trust.Standing(now, l.ID), Overhearing: n.Witness.Overhears(l), Factor: n.Rater.Rate(l).Factor, Power: l.PowerOut(),
			Membership: n.Service.Membership(l.ID), Rumoured: n.Trust.Rumoured(now, l.ID),
			Control: n.Trust.Tally(now, l.ID, trust.Control), Data: n.Trust.Tally(now, l.ID, trust.Data),
		}
		if v.Up {
			v.Quality, v.DeliveryOut, v.DeliveryIn = l.Quality(), l.Delivery(), l.Quality()/l.Delivery()
		}
		if d := n.Peers.ByID(l.ID); d != nil {
			v.Addresses = n.Peers.Addresses(d)
		}
		list = append(list, v)
	}
	slices.SortStableFunc(list, func(a, b Neighbor) int { return a.ID.Compare(b.ID) })
	return list
}
