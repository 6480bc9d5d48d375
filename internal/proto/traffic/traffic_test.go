package traffic_test

import (
	"net/netip"
	"testing"

	"meshd/internal/proto/address"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/traffic"
	"meshd/internal/wire/ip"
)

var src, dst = netip.MustParseAddr("10.77.0.1"), netip.MustParseAddr("10.77.0.2")

func packetTo(port uint16) *ip.Packet {
	p, _ := ip.Parse(pt.UDP(src, dst, port))
	return &p
}

func classifier(classes ...traffic.Class) *traffic.Classifier {
	c := new(traffic.Classifier)
	c.Configure(classes, strategies.DefaultPolicy())
	return c
}

func voice() traffic.Class {
	return traffic.Class{Name: "voice", Match: traffic.Match{Protocol: ip.UDP, Ports: []traffic.PortRange{{First: 5060, Last: 5061}}}}
}

func TestFirstMatchingClassCounts(t *testing.T) {
	c := classifier(voice(), traffic.Class{Name: "marked", Match: traffic.Match{Mark: 7}})
	for port, want := range map[uint16]string{5059: "marked", 5060: "voice", 5061: "voice", 5062: "marked"} {
		pt.Equal(t, "class of a marked packet", c.Classify(packetTo(port), 7).Name, want)
	}
	pt.Equal(t, "class of the rest", c.Classify(packetTo(53), 0), c.Default())
}

func TestEveryFieldOfAMatchMustHold(t *testing.T) {
	p := packetTo(53)
	for name, m := range map[string]traffic.Match{
		"protocol":    {Mark: 7, Protocol: ip.TCP},
		"DSCP":        {Mark: 7, DSCP: []uint8{46}},
		"destination": {Mark: 7, Destinations: []netip.Prefix{address.Host(src)}},
	} {
		pt.Equal(t, "matches with the wrong "+name, m.Matches(p, 7), false)
	}
	ping := traffic.Match{Protocol: ip.ICMP}
	pt.Equal(t, "ICMP matches ICMPv6", ping.Matches(&ip.Packet{Protocol: ip.ICMP6}, 0), true)
}

func TestLaterFragmentsFollowTheFirst(t *testing.T) {
	c, first := classifier(voice()), packetTo(5060)
	first.Fragment = true
	c.Classify(first, 0)
	pt.Equal(t, "to the same host", c.Classify(&ip.Packet{Dst: dst, Fragment: true, Trailing: true}, 0).Name, "voice")
	pt.Equal(t, "to another", c.Classify(&ip.Packet{Dst: src, Fragment: true, Trailing: true}, 0), c.Default())
}

func TestReloadKeepsAClassUnlessItsPolicyChanges(t *testing.T) {
	class := voice()
	c := classifier(class)
	before := c.Classify(packetTo(5060), 0)

	class.Ports = []traffic.PortRange{{First: 53, Last: 53}}
	c.Configure([]traffic.Class{class}, strategies.DefaultPolicy())
	pt.Equal(t, "class after a new match", c.Classify(packetTo(53), 0), before)

	class.Strategy = strategies.Reliable
	c.Configure([]traffic.Class{class}, strategies.DefaultPolicy())
	pt.Equal(t, "listed after a new policy", c.Listed(before), false)
}
