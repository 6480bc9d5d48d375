package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"meshd/internal/proto"
	"meshd/internal/proto/strategies"
)

// reservedClasses are the names of the classes that every node has.
var reservedClasses = []string{proto.DefaultClass, "meshd"}

var classSchema = schema[proto.Class]{keys: slices.Concat(
	[]key[proto.Class]{define("name", className, func(c *proto.Class) *string { return &c.Name })},
	inside(matchKeys, func(c *proto.Class) *proto.Match { return &c.Match }),
	inside(policyKeys, func(c *proto.Class) *proto.ForwardingPolicy { return &c.ForwardingPolicy }),
)}

var classKeys = []key[Config]{
	define("class", tables(classSchema, func() proto.Class { return proto.Class{} }), func(c *Config) *[]proto.Class { return &c.Node.Classes }),
}

// className allows what a node's name may have, which is safe in a metric's label too.
func className(s *setting) string {
	name := string(nodeName(s))
	switch {
	case s.rejected:
	case name == "":
		s.reject("it must not be empty; leave it out to have the class numbered")
	case slices.Contains(reservedClasses, fold(name)):
		s.reject("that is the name of one of meshd's own classes; choose another")
	}
	return name
}

// completeClasses fills in what the classes left unsaid. It runs once
// everything is read, so that they inherit from --set too.
func completeClasses(c *Config, top *scope) {
	for i, table := range top.setting("class").accepted {
		class := &c.Node.Classes[i]
		if !table.inner.setting("name").isGiven() {
			class.Name = fmt.Sprintf("class%d", i+1)
		}
		class.ForwardingPolicy = c.Node.Default
		class.Strategy, class.MinTrust, class.Spread = strategies.Trusted, 0, false
		for _, k := range policyKeys {
			if s := table.inner.setting(k.name); s.isGiven() && !s.rejected {
				k.set(&class.ForwardingPolicy, s)
			}
		}
	}
}

// listedClass is a class, with the table that it was read from.
type listedClass struct {
	proto.Class
	*scope
}

func (c listedClass) reject(reason string) {
	c.found.add(c.at, fmt.Sprintf("the class %s %s", excerpt(c.Name), reason))
}

// matchIsSound is false if a key was not understood, since it may have been meant to narrow the match.
func (c listedClass) matchIsSound() bool {
	return len(c.misspelt) == 0 && c.valid(namesOf(matchKeys)...)
}

func checkClasses(c *Config, top *scope) {
	list := top.setting("class").accepted
	if len(list) > proto.MaxClasses {
		top.found.add(list[proto.MaxClasses].at, fmt.Sprintf("there are %d classes; a node can have at most %d", len(list), proto.MaxClasses))
		return
	}
	var reachable []netip.Prefix // nil if a key that sets it is invalid
	if top.valid("ipv4_prefix", "ipv6_prefix", "accept") {
		reachable = append([]netip.Prefix{c.Node.Prefix4, c.Node.Prefix6}, c.Node.Accept...)
	}
	var named, matching []listedClass
	rules := 0
	for i, table := range list {
		class := listedClass{c.Node.Classes[i], table.inner}
		checkPolicy(class.ForwardingPolicy, class.scope, &c.Node, top)
		class.checkParameters()
		if c.Node.Default.Encrypt && !class.Encrypt {
			class.setting("encrypt").reject("the node has encrypt = true, so it would take no plain answer; " +
				"remove this, or set encrypt on the other classes and not on the node")
		}
		if class.valid("name") {
			class.checkName(named)
			named = append(named, class)
		}
		if class.checkMatch(reachable); !class.matchIsSound() || class.neverMatches(matching, reachable) {
			continue
		}
		matching = append(matching, class)
		before := rules
		if rules += ruleCount(class.Match); before <= maxRules && rules > maxRules {
			class.reject(fmt.Sprintf("brings the kernel rules to %d, and there can be at most %d; each combination of destination, "+
				"protocol, port and DSCP takes one, so use ranges, or match on a firewall mark", rules, maxRules))
		}
	}
}

func (c listedClass) checkName(earlier []listedClass) {
	if slices.ContainsFunc(earlier, func(e listedClass) bool { return strings.EqualFold(e.Name, c.Name) }) {
		c.reject("has the same name as an earlier one; give each its own")
	}
}

// checkParameters refuses those of another strategy, which would do nothing.
func (c listedClass) checkParameters() {
	for _, name := range namesOf(policyKeys) {
		owner, _ := cutLast(name)
		ofAnotherStrategy := owner != "" && owner != string(c.Strategy)
		if s := c.setting(name); ofAnotherStrategy && s.isGiven() && c.valid("strategy", name) {
			s.reject(fmt.Sprintf("it counts only with strategy = %q, and this class's is %q", owner, c.Strategy))
		}
	}
}

func (c listedClass) checkMatch(reachable []netip.Prefix) {
	portless := c.Protocol != 0 && !slices.Contains(withPorts, c.Protocol)
	if len(c.Ports) > 0 && portless && c.valid("protocol", "port") {
		c.setting("port").reject(fmt.Sprintf("only TCP, UDP and SCTP have ports, and the protocol is %s", excerpt(c.setting("protocol").raw)))
	}
	destinations := c.setting("destination")
	for i, item := range destinations.accepted {
		if c.Destinations[i].Addr().IsMulticast() {
			if !c.Encrypt {
				item.reject("of a class's keys only encrypt applies to multicast; set encrypt = true, or remove the group")
				destinations.rejected = true
			}
		} else if reachable != nil && !slices.ContainsFunc(reachable, c.Destinations[i].Overlaps) {
			item.reject("no packet for it enters the mesh, since it is outside ipv4_prefix, ipv6_prefix and accept; " +
				"if another node announces it, add it to accept")
			destinations.rejected = true
		}
	}
}

// neverMatches rejects a class that picks nothing of its own, and reports whether it did.
func (c listedClass) neverMatches(earlier []listedClass, reachable []netip.Prefix) bool {
	if names := namesOf(matchKeys); !slices.ContainsFunc(names, func(name string) bool { return c.setting(name).isGiven() }) {
		c.reject("says nothing of what it matches; give it a " + series(names, "or") +
			", or for all traffic, set the strategy above the first [[class]]")
		return true
	}
	i := slices.IndexFunc(earlier, func(e listedClass) bool { return shadows(e.Match, c.Match, reachable) })
	if i >= 0 {
		c.reject(fmt.Sprintf("can never match: the class %s comes first and takes all its packets; put the narrower class first",
			excerpt(earlier[i].Name)))
	}
	return i >= 0
}
