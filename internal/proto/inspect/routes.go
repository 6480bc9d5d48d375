package inspect

import (
	"cmp"
	"net/netip"
	"slices"

	"meshd/internal/proto/forward"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/traffic"
	"meshd/internal/wire"
)

// Route describes the paths to an address or a prefix, for one class.
type Route struct {
	Destination netip.Prefix
	Node        wire.NodeID
	Class       string
	Strategy    strategy.Name
	Wrapped     bool
	Encrypted   bool // its packets are sent encrypted, or wait until they can be
	strategies.Description
}

// RoutingTable describes the routes, ordered by destination.
func (n *Inspector) RoutingTable() (list []Route) {
	n.Rater.Renew()
	for _, p := range n.Peers.All() {
		for _, prefix := range p.Claimed {
			c := n.Peers.Claim(prefix)
			if c == nil || c.Owner() != p && !c.DefaultRoute() {
				continue
			}
			for _, r := range n.describeRoutes(n.Routes.To(p), n.Peers.Holds(p, prefix.Addr())) {
				for i := range r.Paths {
					r.Paths[i].Active = r.Paths[i].Active && c.Owner() == p
				}
				r.Destination, r.Node, r.Encrypted = prefix, p.ID, r.Wrapped && p.Can(wire.Decrypts)
				list = append(list, r)
			}
		}
	}
	slices.SortStableFunc(list, func(a, b Route) int {
		return cmp.Or(a.Destination.Addr().Compare(b.Destination.Addr()), a.Destination.Bits()-b.Destination.Bits())
	})
	return list
}

// describeRoutes returns a route for each class that has a path to d, the default first. own says that it is to d's own address.
func (n *Inspector) describeRoutes(d *routing.Destination, own bool) []Route {
	list := []Route{n.describeDefault(d, own)}
	for _, s := range n.Forwarder.Senders(d) {
		if n.Classes.Listed(s.Class) {
			list = append(list, n.describeSender(d, s))
		}
	}
	return slices.DeleteFunc(list, func(r Route) bool { return len(r.Paths) == 0 })
}

func (n *Inspector) describeDefault(d *routing.Destination, own bool) Route {
	fallback := n.Classes.Default()
	if class := n.Forwarder.ClassTo(d, fallback); class != fallback {
		if s := n.Forwarder.SenderOf(d, class); s != nil {
			return n.describeSender(d, s)
		}
	}
	if s := n.Forwarder.SenderOf(d, fallback); s != nil && (!own || d.Diverted()) {
		return n.describeSender(d, s)
	}
	var active []*route.Path
	if refused := fallback.Encrypt && !d.Can(wire.Decrypts); own && !refused {
		active = append(active, d.Active)
	}
	return Route{
		Class: traffic.DefaultName, Strategy: strategies.DefaultPolicy().Strategy, Wrapped: !own || n.Forwarder.MustEncrypt(d),
		Description: strategies.Description{Paths: strategies.DescribePaths(n.Routes.Policy(d), d.Paths, active)},
	}
}

func (n *Inspector) describeSender(d *routing.Destination, s *forward.Sender) Route {
	r := Route{Class: s.Class.Name, Strategy: s.Class.Strategy, Wrapped: true, Description: n.Forwarder.Describe(d, s)}
	if s.Class.Encrypt && !d.Can(wire.Decrypts) {
		for i := range r.Paths {
			r.Paths[i].Active = false
		}
	}
	return r
}
