// Package address says which addresses belong to the mesh, and which announcements a node believes.
package address

import (
	"net/netip"
	"slices"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

// Plan is a node's view of the address space. All its layers share one, so a reload reaches them together.
type Plan struct {
	Prefix4, Prefix6 netip.Prefix
	Accept           []netip.Prefix // besides those two
	// SharesUplink has the node serve private LANs that Accept does not cover, and close all but public addresses to them and the mesh.
	SharesUplink bool
	Local        []netip.Prefix // the host's own addresses and networks, if it does
}

// Within reports whether all of inner lies in outer.
func Within(inner, outer netip.Prefix) bool {
	return inner.Bits() >= outer.Bits() && outer.Contains(inner.Addr())
}

// Host returns the prefix that holds only addr.
func Host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// Subnet returns the network that addr is most likely on.
func Subnet(addr netip.Addr) netip.Prefix {
	if addr.Is4() {
		return netip.PrefixFrom(addr, 24).Masked()
	}
	return netip.PrefixFrom(addr, 64).Masked()
}

// Of returns the IPv6 address that derives from a node's id.
func (p *Plan) Of(id wire.NodeID) netip.Addr { return identity.IPv6(p.Prefix6, id) }

// InMesh reports whether addr is one of the mesh's own.
func (p *Plan) InMesh(addr netip.Addr) bool {
	return p.Prefix4.Contains(addr) || p.Prefix6.Contains(addr)
}

// Accepts reports whether packets for addr may enter the mesh.
func (p *Plan) Accepts(addr netip.Addr) bool {
	return p.InMesh(addr) || slices.ContainsFunc(p.Accept, func(a netip.Prefix) bool { return a.Contains(addr) })
}

// MayBeLAN reports whether addr may lie in a network that some node announces, rather
// than beyond a gateway: it is private, or in a range that is accepted by name.
func (p *Plan) MayBeLAN(addr netip.Addr) bool { return addr.IsPrivate() || p.Names(addr) }

// Names reports whether addr lies in an accepted range other than a default route.
func (p *Plan) Names(addr netip.Addr) bool {
	return slices.ContainsFunc(p.Accept, func(a netip.Prefix) bool { return a.Bits() > 0 && a.Contains(addr) })
}

// Claimable reports whether a node may say that addr is its own. A derived IPv6 address needs no claim, and allows none.
// The first IPv4 address is every node's own resolver.
func (p *Plan) Claimable(addr netip.Addr) bool {
	return p.InMesh(addr) && addr != p.Prefix4.Addr() && (addr.Is4() || identity.HandPicked(addr))
}

// Believes reports whether another node's announcement counts here.
func (p *Plan) Believes(announced netip.Prefix) bool {
	return p.AcceptsNetwork(announced) || p.serves(announced)
}

// AcceptsNetwork reports whether an announcement lies in an accepted range. The IPv6
// mesh prefix is left to the keys that its addresses derive from.
func (p *Plan) AcceptsNetwork(announced netip.Prefix) bool {
	routable := announced.Bits() == 0 || announced.Addr().IsGlobalUnicast() || announced.Addr().IsUnspecified()
	if !routable || Within(announced, p.Prefix6) {
		return false
	}
	return Within(announced, p.Prefix4) || slices.ContainsFunc(p.Accept, func(a netip.Prefix) bool { return Within(announced, a) })
}

// Covers reports whether an announced prefix stands for addr. One that
// encloses the mesh, as a default route does, leaves the mesh's addresses out.
func (p *Plan) Covers(announced netip.Prefix, addr netip.Addr) bool {
	return announced.Contains(addr) && (!p.InMesh(addr) || Within(announced, p.Prefix4))
}
