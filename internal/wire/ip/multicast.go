package ip

import (
	"net/netip"
	"slices"
)

const igmp Protocol = 2

// The groups that a kernel joins by itself: all hosts, all routers, the routers and
// snoopers that take membership reports, and neighbour discovery's solicited nodes.
var kernelGroups = []netip.Prefix{
	netip.MustParsePrefix("224.0.0.0/31"), netip.MustParsePrefix("224.0.0.2/32"),
	netip.MustParsePrefix("224.0.0.22/32"), netip.MustParsePrefix("224.0.0.106/32"),
	netip.MustParsePrefix("ff02::/127"), netip.MustParsePrefix("ff02::2/128"), netip.MustParsePrefix("ff05::2/128"),
	netip.MustParsePrefix("ff02::16/128"), netip.MustParsePrefix("ff02::6a/128"), netip.MustParsePrefix("ff02::1:ff00:0/104"),
}

// ProgramGroup reports whether addr is a multicast group that reaches beyond one host, and that only a program would join.
func ProgramGroup(addr netip.Addr) bool {
	const interfaceScope = 1
	if !addr.IsMulticast() || addr.Is4In6() || addr.Is6() && addr.As16()[1]&0x0f <= interfaceScope {
		return false
	}
	return !slices.ContainsFunc(kernelGroups, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// ManagesLink reports whether p is IGMP, or ICMP other than an echo request, such as MLD and router
// advertisements. Sent to a group, these are for the kernels on one link. A later fragment of ICMP cannot be told, and passes.
func (p *Packet) ManagesLink() bool {
	const echo4, echo6 = 8, 128
	switch protocol, t := p.upperLayer(); {
	case protocol == igmp:
		return true
	case p.Trailing:
		return false
	case protocol == ICMP:
		return len(t) == 0 || t[0] != echo4
	case protocol == ICMP6:
		return len(t) == 0 || t[0] != echo6
	}
	return false
}

// ReportsMembership reports whether a packet is IGMP or MLD, which a kernel sends when a program joins or leaves a group.
func ReportsMembership(packet []byte) bool {
	const report1, done1, report2 = 131, 132, 143
	p, ok := Parse(packet)
	if !ok || !p.Dst.IsMulticast() || p.Trailing {
		return false
	}
	protocol, t := p.upperLayer()
	return protocol == igmp || protocol == ICMP6 && len(t) > 0 && slices.Contains([]byte{report1, done1, report2}, t[0])
}
