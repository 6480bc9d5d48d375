package uplink

import (
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
)

// path is the default route, and whom to ask about it.
type path struct {
	fault   string // why it cannot work, whoever answers
	link    rtnl.Link
	targets []netip.Addr // none on a point-to-point link
	nextHop bool         // the one target is the next hop, so ARP or ND will do
	source  netip.Addr   // for ARP
	// mayBeSilent is set for a next hop that carries traffic without ever answering ARP
	// or ND, as a raw-IP modem's does. Nothing obliges it to answer a ping.
	mayBeSilent bool
}

// asksTheSame reports whether two paths probe the same addresses on the same interface.
func (p path) asksTheSame(other path) bool {
	return p.link.Index == other.link.Index && slices.Equal(p.targets, other.targets)
}

func noDefaultRoute(family rtnl.Family) string {
	return fmt.Sprintf("there is no %v default route", family)
}

// Absent reports whether the host has no default route at all, rather than one that fails.
func (s Status) Absent(family rtnl.Family) bool { return s.Reason == noDefaultRoute(family) }

func findPath(conn *rtnl.Conn, family rtnl.Family, targets []netip.Addr) (path, error) {
	route, ok, err := conn.DefaultRoute(family)
	if err != nil {
		return path{}, err
	}
	if !ok || route.Ifindex == 0 {
		return path{fault: noDefaultRoute(family)}, nil
	}
	link, err := conn.Link(route.Ifindex)
	switch {
	case err != nil:
		return path{}, err
	case link.Role != "":
		return path{fault: "the default route leads into the mesh"}, nil
	case !link.Up || !link.Carrier:
		return path{fault: link.Name + " has no carrier"}, nil
	case len(targets) > 0 || !route.Gateway.IsValid():
		return path{link: link, targets: targets}, nil
	}
	p := path{link: link, targets: []netip.Addr{route.Gateway}, nextHop: true, source: netip.IPv4Unspecified()}
	static, err := conn.HasStaticNeighbour(link.Index, route.Gateway)
	if err != nil {
		return path{}, err
	}
	p.mayBeSilent = static || link.NoARP || !link.Ethernet
	addresses, err := conn.Addresses(link.Index)
	for _, own := range addresses {
		if own.Addr().Is4() && (p.source.IsUnspecified() || own.Contains(route.Gateway)) {
			p.source = own.Addr()
		}
	}
	return p, err
}
