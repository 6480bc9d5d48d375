package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// DefaultClass is the name of the class of all traffic that no other matches.
const DefaultClass = "default"

// MaxClasses is how many classes a node may have besides the default.
const MaxClasses = 16

// Class is some of the traffic that enters the mesh at this node, and how it travels.
type Class struct {
	Name string
	Match
	ForwardingPolicy
}

// Match picks packets. A field that is empty matches everything; all the others must match.
type Match struct {
	Destinations []netip.Prefix
	Protocol     ip.Protocol
	Ports        []PortRange // of the destination
	Mark         uint32      // the firewall mark
	DSCP         []uint8
}

// PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

// ForwardingPolicy is a strategy with its parameters. Only those of that strategy count.
type ForwardingPolicy struct {
	Strategy strategy.Name
	// MinTrust, if not zero, refuses packets rather than send them on a less trusted path.
	MinTrust trust.Trust
	// Spread shares connections out over all the trusted paths (AOTDV, 4.3).
	Spread bool

	Reliable reliable.Params
	Priced   priced.Params
	Split    split.Params
}

// Plain reports whether packets so carried can be left to the kernel, if they are of the default class.
func (c ForwardingPolicy) Plain() bool {
	return c.Strategy == strategy.Trusted && c.MinTrust == 0 && !c.Spread
}

// Matches reports whether a packet with that firewall mark is picked.
func (m *Match) Matches(p *ip.Packet, mark uint32) bool {
	protocol := p.Protocol
	if protocol == ip.ICMP6 {
		protocol = ip.ICMP
	}
	_, port, hasPorts := p.Ports()
	return (m.Mark == 0 || m.Mark == mark) && (m.Protocol == 0 || m.Protocol == protocol) &&
		(len(m.DSCP) == 0 || slices.Contains(m.DSCP, p.DSCP)) &&
		(len(m.Destinations) == 0 || slices.ContainsFunc(m.Destinations, func(d netip.Prefix) bool { return d.Contains(p.Dst) })) &&
		(len(m.Ports) == 0 || hasPorts && slices.ContainsFunc(m.Ports, func(r PortRange) bool { return r.First <= port && port <= r.Last }))
}

// classes are the node's own copies of the settings' classes. A sender belongs
// to one by its address, so a class that a reload leaves alone keeps its streams.
type classes struct {
	listed   []*Class
	fallback *Class
	// daemon is the class of datagrams, and returned that of what goes back on another node's split path.
	daemon, returned *Class

	// Only the first fragment of a packet has ports, so the rest follow it.
	fragmentTo    netip.Addr
	fragmentClass *Class
}

func (n *Node) setClasses() {
	keep := func(c Class) *Class {
		for _, old := range append(slices.Clone(n.listed), n.fallback) {
			if old != nil && old.Name == c.Name && old.ForwardingPolicy == c.ForwardingPolicy {
				old.Match = c.Match
				return old
			}
		}
		return &c
	}
	var listed []*Class
	for _, c := range n.settings.Classes {
		listed = append(listed, keep(c))
	}
	n.listed, n.fallback, n.fragmentClass = listed, keep(Class{Name: DefaultClass, ForwardingPolicy: n.settings.Default}), nil
	if n.daemon == nil {
		n.daemon = &Class{Name: "meshd", ForwardingPolicy: ForwardingPolicy{Strategy: strategy.Trusted}}
		n.returned = &Class{Name: DefaultClass, ForwardingPolicy: ForwardingPolicy{Strategy: strategy.Split, Split: split.DefaultParams()}}
	}
}

// classify returns the first class that matches.
func (n *Node) classify(p *ip.Packet, mark uint32) *Class {
	if p.Trailing && n.fragmentClass != nil && n.fragmentTo == p.Dst {
		return n.fragmentClass
	}
	class := n.fallback
	if i := slices.IndexFunc(n.listed, func(c *Class) bool { return c.Matches(p, mark) }); i >= 0 {
		class = n.listed[i]
	}
	if p.Fragment {
		n.fragmentTo, n.fragmentClass = p.Dst, class
	}
	return class
}

// classTo returns the class in which packets really go to d. A default class that
// asks for nothing special gives way to d's own split path.
func (n *Node) classTo(d *destination, c *Class) *Class {
	if c == n.fallback && c.Plain() && n.split.Returns(d.id) {
		return n.returned
	}
	return c
}

// policyOf returns how a class ranks paths: its minimum is all the trust that it asks for.
func (n *Node) policyOf(c *Class) route.Policy {
	policy := n.policy
	if c.MinTrust > 0 {
		policy.Required = c.MinTrust.Percent()
	}
	return policy
}

// askFor returns a class's request, the target left open. If it is only an inner
// ring of the search, it also returns how long to wait before the next.
func (n *Node) askFor(c *Class, attempt int) (ask *wire.Ask, ring time.Duration) {
	policy := n.policyOf(c)
	ask = &wire.Ask{Direct: attempt > 0, Required: policy.Required, Avoid: policy.Avoid[:min(len(policy.Avoid), wire.MaxAvoid)]}
	switch c.Strategy {
	case strategy.Reliable:
		ask.Reliable = c.Reliable.Terms(attempt)
	case strategy.Priced:
		ask.Direct, ask.Priced = true, new(wire.PricedTerms)
	case strategy.Split:
		ring = c.Split.Terms(ask, attempt)
	}
	return ask, ring
}
