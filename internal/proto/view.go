package proto

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/trusted"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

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
	Rumoured      bool // it is untried, and said to drop packets
	trust.Membership
	Factor wire.Factor // RAS's reliability factor
	Power  wire.Power  // the least that reaches it
}

// Route describes the paths to an address or a prefix, for one class.
type Route struct {
	Destination netip.Prefix
	Node        wire.NodeID
	Class       string
	Strategy    strategy.Name
	Wrapped     bool
	Paths       []Path // the best first

	// Waiting is how many reliable packets are not acknowledged yet.
	Waiting int
	// Weight is a priced path's cost, and Ceiling the most that the source has agreed to pay for a packet.
	Weight, Ceiling wire.Money
	PathPair        *split.PathPair // of a split path
}

// Path describes one path of a Route.
type Path struct {
	Nodes     wire.Route // from the next hop to the destination
	Interface string
	Cost      float64 // in clean hops
	Trust     trust.Trust
	Active    bool
	// Reliability is RAS's r_cum, and PRF that over the number of relays. Both are zero without relays.
	Reliability int
	PRF         float64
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
			Standing: n.trust.Standing(now, l.ID), Overhearing: n.witness.Overhears(l), Factor: n.rate(l).Factor, Power: l.PowerOut(),
			Membership: n.community.Membership(now, l.ID), Rumoured: n.trust.Rumoured(now, l.ID),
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
			for _, r := range n.describeRoutes(d, n.heldBy(d, prefix.Addr())) {
				for i := range r.Paths {
					r.Paths[i].Active = r.Paths[i].Active && c.owners[0] == d
				}
				r.Destination, r.Node = prefix, d.id
				list = append(list, r)
			}
		}
	}
	slices.SortStableFunc(list, func(a, b Route) int {
		return cmp.Or(a.Destination.Addr().Compare(b.Destination.Addr()), a.Destination.Bits()-b.Destination.Bits())
	})
	return list
}

// describeRoutes returns a route for each class that has a path to d. own says that it is to d's own address.
func (n *Node) describeRoutes(d *destination, own bool) (list []Route) {
	returns := n.classTo(d, n.fallback) == n.returned && d.senderOf(n.returned) != nil
	if s := d.senderOf(n.fallback); !returns && (s == nil || own && !d.divert) {
		r := Route{Class: DefaultClass, Strategy: strategy.Trusted, Wrapped: !own}
		if r.Paths = describePaths(n.policy, d.Paths, nil); own {
			r.Paths = describePaths(n.policy, d.Paths, []*route.Path{d.Active})
		}
		list = append(list, r)
	}
	for _, s := range d.senders {
		isDefault := s.class == n.returned && returns || s.class == n.fallback && !returns
		if !slices.Contains(n.listed, s.class) && (!isDefault || len(list) > 0 && list[0].Class == DefaultClass) {
			continue
		}
		if r := n.describeSender(d, s); r.Class == DefaultClass {
			list = slices.Insert(list, 0, r)
		} else {
			list = append(list, r)
		}
	}
	return slices.DeleteFunc(list, func(r Route) bool { return len(r.Paths) == 0 })
}

func (n *Node) describeSender(d *destination, s *sender) Route {
	policy := n.policyOf(s.class)
	kept, inUse := s.Paths()
	r := Route{Class: s.class.Name, Strategy: s.class.Strategy, Wrapped: true}
	for i, p := range kept {
		r.Paths = append(r.Paths, describePath(policy, p.Path, p.Via, i < inUse))
	}
	switch sender := s.Sender.(type) {
	case *trusted.Sender:
		r.Paths = describePaths(policy, d.Paths, kept)
	case *reliable.Sender:
		r.Waiting = sender.Waiting()
	case *priced.Sender:
		r.Weight, r.Ceiling = sender.Price()
	case *split.Sender:
		if r.PathPair = n.split.Describe(d.id); r.PathPair != nil {
			way := r.PathPair.Forward
			if r.PathPair.Source != n.id {
				way = r.PathPair.Return
			}
			path := describePath(policy, r.PathPair.Found, n.links.To(way[1]), true)
			if path.Nodes = way[1:]; r.PathPair.Source != n.id { // beyond its own segment, the target knows only the forward path
				path.Nodes = slices.Concat(way[1:], r.PathPair.Found.Route()[r.PathPair.Found.Index(way[len(way)-1])+1:])
			}
			r.Paths = []Path{path}
		}
	}
	return r
}

func describePaths(policy route.Policy, paths, active []*route.Path) (list []Path) {
	for _, p := range slices.SortedStableFunc(slices.Values(paths), policy.Compare) {
		if p.Usable() {
			list = append(list, describePath(policy, p.Path, p.Via, slices.Contains(active, p)))
		}
	}
	return list
}

func describePath(policy route.Policy, p wire.Path, via *link.Link, active bool) Path {
	v := Path{
		Nodes: p.Route()[1:], Active: active,
		Cost: float64(route.Cost(p)) / float64(wire.OneHop), Trust: trust.FromPercent(policy.Trust(p)),
	}
	if via != nil {
		v.Interface = via.InterfaceName()
	}
	v.Reliability, _ = reliable.Reliability(p)
	v.PRF, _ = reliable.PRF(p)
	return v
}
