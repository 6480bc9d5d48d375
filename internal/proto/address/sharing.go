package address

import (
	"net/netip"
	"slices"
)

// This file is what a node with share_uplink lets through: from private LANs, to public addresses.

// DefaultRoutes are those of IPv4 and IPv6.
var DefaultRoutes = [...]netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// PrivateRanges are those of RFC 1918 and RFC 4193, from which LANs are numbered.
var PrivateRanges = []netip.Prefix{
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"), netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("fc00::/7"),
}

// providerRanges are not private by name, but lead no further than the uplink's provider.
var providerRanges = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("100.64.0.0/10"), // carrier-grade NAT, and Tailscale
	netip.MustParsePrefix("192.0.0.0/24"),  // DS-Lite and 464XLAT
	netip.MustParsePrefix("240.0.0.0/4"),
	netip.MustParsePrefix("64:ff9b:1::/48"), // a NAT64 that may lead to private addresses
	netip.MustParsePrefix("fec0::/10"),      // site-local
}

// Private reports whether all of a network lies in one of the PrivateRanges.
func Private(network netip.Prefix) bool {
	return slices.ContainsFunc(PrivateRanges, func(r netip.Prefix) bool { return Within(network, r) })
}

// Clash returns a local network that shares an address with an announced one. It is not valid if there is none.
func (p *Plan) Clash(announced netip.Prefix) netip.Prefix {
	if i := slices.IndexFunc(p.Local, announced.Overlaps); i >= 0 {
		return p.Local[i]
	}
	return netip.Prefix{}
}

// serves reports whether an announced network may use the node's uplink although Accept does not cover it.
func (p *Plan) serves(announced netip.Prefix) bool {
	inMesh := announced.Overlaps(p.Prefix4) || announced.Overlaps(p.Prefix6)
	return p.SharesUplink && Private(announced) && !inMesh && !p.Clash(announced).IsValid()
}

// OffLimits reports whether a shared uplink is closed to packets for addr.
func (p *Plan) OffLimits(addr netip.Addr) bool {
	if !p.SharesUplink {
		return false
	}
	holds := func(network netip.Prefix) bool { return network.Contains(addr) }
	public := addr.IsGlobalUnicast() && !addr.IsPrivate() && !addr.Is4In6() && !slices.ContainsFunc(providerRanges, holds)
	return !public || slices.ContainsFunc(p.Local, holds)
}
