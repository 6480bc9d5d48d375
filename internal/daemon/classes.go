package daemon

import (
	"net/netip"

	"meshd/internal/kernel"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto"
	"meshd/internal/wire/ip"
)

// icmpErrors picks the host's own ICMP errors. One quotes the packet that caused it, which may have come encrypted,
// so the node must choose how it travels. To a routing rule, an ICMP message's type and code are its destination port.
func icmpErrors() []kernel.Selector {
	types := func(family netip.Addr, first, last uint16) kernel.Selector {
		return kernel.Selector{Dst: netip.PrefixFrom(family, 0), Protocol: uint8(ip.ICMP), Ports: rtnl.Ports{First: first << 8, Last: last<<8 | 0xff}}
	}
	v4, v6 := netip.IPv4Unspecified(), netip.IPv6Unspecified()
	return []kernel.Selector{types(v4, 3, 5), types(v4, 11, 12), types(v6, 1, 4)}
}

// selectorsOf returns every combination of what a match lists.
func selectorsOf(m proto.Match) []kernel.Selector {
	protocols := []ip.Protocol{m.Protocol}
	if m.Protocol == 0 && len(m.Ports) > 0 {
		protocols = []ip.Protocol{ip.TCP, ip.UDP, ip.SCTP}
	}
	all := []kernel.Selector{{Mark: m.Mark}}
	all = combine(all, m.Destinations, func(s *kernel.Selector, dst netip.Prefix) { s.Dst = dst })
	all = combine(all, protocols, func(s *kernel.Selector, p ip.Protocol) { s.Protocol = uint8(p) })
	all = combine(all, m.Ports, func(s *kernel.Selector, r proto.PortRange) { s.Ports = rtnl.Ports(r) })
	return combine(all, m.DSCP, func(s *kernel.Selector, dscp uint8) { s.DSCP = rtnl.DSCP{Set: true, Value: dscp} })
}

func combine[T netip.Prefix | ip.Protocol | proto.PortRange | uint8](
	selectors []kernel.Selector, values []T, set func(*kernel.Selector, T),
) (all []kernel.Selector) {
	if len(values) == 0 {
		return selectors
	}
	for _, s := range selectors {
		for _, value := range values {
			set(&s, value)
			all = append(all, s)
		}
	}
	return all
}
