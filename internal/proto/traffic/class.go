// Package traffic sorts the packets that enter the mesh at a node into classes.
package traffic

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/strategies"
	"meshd/internal/wire/ip"
)

// DefaultName is the name of the class of all traffic that no other matches.
const DefaultName = "default"

// Class is some of the traffic that enters the mesh at this node, and how it travels.
type Class struct {
	Name string
	Match
	strategies.ForwardingPolicy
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

// Matches reports whether a packet with that firewall mark is picked.
func (m *Match) Matches(p *ip.Packet, mark uint32) bool {
	protocol := p.Protocol
	if protocol == ip.ICMP6 {
		protocol = ip.ICMP
	}
	switch {
	case m.Mark != 0 && m.Mark != mark,
		m.Protocol != 0 && m.Protocol != protocol,
		len(m.DSCP) > 0 && !slices.Contains(m.DSCP, p.DSCP),
		len(m.Destinations) > 0 && !slices.ContainsFunc(m.Destinations, func(d netip.Prefix) bool { return d.Contains(p.Dst) }):
		return false
	case len(m.Ports) == 0:
		return true
	}
	_, port, ok := p.Ports()
	return ok && slices.ContainsFunc(m.Ports, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}

// Classifier holds a node's classes. A class is known by its address, so one
// that a reload leaves alone keeps its senders and their streams.
type Classifier struct {
	listed   []*Class
	fallback *Class

	// Only the first fragment of a packet has ports, so the rest follow it.
	fragmentTo    netip.Addr
	fragmentClass *Class
	// secretFragments are the groups to which a first fragment had to be encrypted. Programs may interleave theirs,
	// so all later fragments to such a group are.
	secretFragments []netip.Addr
}

// Configure sets the classes, and the policy of the default class.
func (c *Classifier) Configure(classes []Class, fallback strategies.ForwardingPolicy) {
	keep := func(class Class) *Class {
		for _, old := range append(slices.Clone(c.listed), c.fallback) {
			if old != nil && old.Name == class.Name && old.ForwardingPolicy == class.ForwardingPolicy {
				old.Match = class.Match
				return old
			}
		}
		return &class
	}
	var listed []*Class
	for _, class := range classes {
		listed = append(listed, keep(class))
	}
	c.secretFragments = nil
	c.listed, c.fallback, c.fragmentClass = listed, keep(Class{Name: DefaultName, ForwardingPolicy: fallback}), nil
}

// Default returns the default class.
func (c *Classifier) Default() *Class { return c.fallback }

// Listed reports whether a class is one of those configured besides the default.
func (c *Classifier) Listed(class *Class) bool { return slices.Contains(c.listed, class) }

// Classify returns the first class that matches.
func (c *Classifier) Classify(p *ip.Packet, mark uint32) *Class {
	if p.Trailing && c.fragmentClass != nil && c.fragmentTo == p.Dst {
		return c.fragmentClass
	}
	class := c.fallback
	if i := slices.IndexFunc(c.listed, func(listed *Class) bool { return listed.Matches(p, mark) }); i >= 0 {
		class = c.listed[i]
	}
	if p.Fragment {
		c.fragmentTo, c.fragmentClass = p.Dst, class
	}
	return class
}

// Encrypts reports whether a multicast packet must be encrypted: if the node says so, or any class that matches.
// Multicast comes without its firewall mark, so it is taken to have whichever a class asks for.
func (c *Classifier) Encrypts(p *ip.Packet) bool {
	const remembered = 64
	secret := c.fallback.Encrypt || slices.ContainsFunc(c.listed, func(class *Class) bool { return class.Encrypt && class.Matches(p, class.Mark) })
	if p.Trailing {
		return secret || slices.Contains(c.secretFragments, p.Dst)
	}
	if p.Fragment && secret && !slices.Contains(c.secretFragments, p.Dst) {
		c.secretFragments = append(c.secretFragments[max(0, len(c.secretFragments)+1-remembered):], p.Dst)
	}
	return secret
}
