package proto

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// DefaultClass is the name of the class of all traffic that no other matches.
const DefaultClass = "default"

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
	MTU                     int
	Signal                  int // in dBm; 0 if not known
	Relaying                bool

	trust.Standing
	Control, Data trust.Tally
	Overhearing   bool
}

// Route describes the paths to an address or a prefix, for one class.
type Route struct {
	Destination netip.Prefix
	Node        wire.NodeID
	Class       string
	Wrapped     bool
	Paths       []Path // the best first
}

// Path describes one path of a Route.
type Path struct {
	Nodes     wire.Route // from the next hop to the destination
	Interface string
	Cost      float64 // in clean hops
	Trust     trust.Trust
	Active    bool
}

// Addresses returns the node's addresses, IPv4 first.
func (n *Node) Addresses() []netip.Addr { return slices.Clone(n.addresses) }

// Self describes the node itself.
func (n *Node) Self(now time.Time) Self {
	n.clock.Advance(now)
	return Self{
		ID: n.id, Addresses: n.Addresses(), Announced: slices.Clone(n.prefixes), Relaying: !n.leaf,
		Cloned: n.clock.Since(n.clonedAt) < time.Hour, Held: len(n.held), Known: len(n.destinations), Blames: n.trust.Blames(now),
	}
}

// Neighbors describes the links, ordered by neighbour.
func (n *Node) Neighbors(now time.Time) []Neighbor {
	n.clock.Advance(now)
	var list []Neighbor
	for _, l := range n.links.All() {
		v := Neighbor{
			ID: l.ID, Station: l.Station, Interface: l.InterfaceName(),
			Up: l.Up(), RTT: l.RTT(), MTU: l.MTU(), Signal: l.Signal, Relaying: !l.Leaf,
			Standing: n.trust.Standing(now, l.ID), Overhearing: n.witness.Overhears(l),
			Control: n.trust.Tally(now, l.ID, trust.Control), Data: n.trust.Tally(now, l.ID, trust.Data),
		}
		if v.Up {
			v.Quality, v.DeliveryOut, v.DeliveryIn = l.Quality(), l.Delivery(), l.Quality()/l.Delivery()
		}
		if d := n.byID[l.ID]; d != nil {
			v.Addresses = n.addressesOf(d)
		}
		list = append(list, v)
	}
	slices.SortStableFunc(list, func(a, b Neighbor) int { return a.ID.Compare(b.ID) })
	return list
}

// Routes describes the routing table, ordered by destination.
func (n *Node) Routes(now time.Time) []Route {
	n.clock.Advance(now)
	n.renewPolicy()
	var list []Route
	for _, d := range n.destinations {
		for _, prefix := range d.claimed {
			c := n.byPrefix[prefix]
			if c == nil || c.owners[0] != d && prefix.Bits() > 0 {
				continue
			}
			r := Route{Destination: prefix, Node: d.id, Class: DefaultClass, Wrapped: d.divert || !n.heldBy(d, prefix.Addr())}
			active := d.Active
			if r.Wrapped {
				active = nil
				if len(d.streams) > 0 && c.owners[0] == d {
					active = d.streams[0].path
				}
			}
			if r.Paths = describePaths(d, n.policy, active); len(r.Paths) > 0 {
				list = append(list, r)
			}
		}
	}
	slices.SortStableFunc(list, func(a, b Route) int {
		return cmp.Or(a.Destination.Addr().Compare(b.Destination.Addr()), a.Destination.Bits()-b.Destination.Bits())
	})
	return list
}

func describePaths(d *destination, policy route.Policy, active ...*route.Path) (list []Path) {
	for _, p := range slices.SortedStableFunc(slices.Values(d.Paths), policy.Compare) {
		if p.Usable() {
			list = append(list, Path{
				Nodes: p.Route()[1:], Interface: p.Via.InterfaceName(), Active: slices.Contains(active, p),
				Cost: float64(route.Cost(p.Path)) / float64(wire.OneHop), Trust: trust.FromPercent(policy.Trust(p.Path)),
			})
		}
	}
	return list
}
