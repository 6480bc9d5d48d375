package rtnl

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Network is a destination that the main table reaches by itself.
type Network struct {
	Prefix  netip.Prefix
	Ifindex int        // 0 for a route that refuses packets
	Gateway netip.Addr // not valid for a destination on the link
}

// Overlapping returns the networks that share an address with prefix. The
// default route does not count.
func (c *Conn) Overlapping(prefix netip.Prefix) ([]Network, error) {
	routes, err := c.listRoutes(int(FamilyOf(prefix.Addr())), unix.RT_TABLE_MAIN)
	var networks []Network
	for _, r := range routes {
		if n := toNetwork(r); n.Prefix.Bits() > 0 && n.Prefix.Overlaps(prefix) {
			networks = append(networks, n)
		}
	}
	return networks, err
}

// Networks returns the main table's routes, of both families.
func (c *Conn) Networks() ([]Network, error) {
	routes, err := c.listRoutes(netlink.FAMILY_ALL, unix.RT_TABLE_MAIN)
	networks := make([]Network, len(routes))
	for i, r := range routes {
		networks[i] = toNetwork(r)
	}
	return networks, err
}

// HostRoute is a route that is not meshd's, in any table.
type HostRoute struct {
	Network
	Local bool // the destination is an address of this host's
}

// HostRoutes returns the routes of a family that carry or refuse unicast packets, except meshd's.
// A route with several next hops counts as one for each.
func (c *Conn) HostRoutes(family Family) ([]HostRoute, error) {
	routes, err := c.listRoutes(int(family), unix.RT_TABLE_UNSPEC)
	var found []HostRoute
	for _, r := range routes {
		if r.Protocol == Protocol {
			continue
		}
		switch r.Type {
		case unix.RTN_LOCAL:
			found = append(found, HostRoute{Network: Network{Prefix: toPrefix(r.Dst), Ifindex: r.LinkIndex}, Local: true})
		case unix.RTN_UNICAST, unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT:
			if len(r.MultiPath) == 0 {
				found = append(found, HostRoute{Network: toNetwork(r)})
			}
			for hop := range slices.Chunk(r.MultiPath, 1) {
				r.MultiPath = hop
				found = append(found, HostRoute{Network: toNetwork(r)})
			}
		}
	}
	return found, err
}

// DefaultRoute returns the default route that the main table prefers, if it
// has one. Of several next hops, it gives the first whose link is up.
func (c *Conn) DefaultRoute(family Family) (best Network, ok bool, err error) {
	routes, err := c.listRoutes(int(family), unix.RT_TABLE_MAIN)
	metric := 0
	for _, r := range routes {
		n := toNetwork(r)
		liveDefault := n.Prefix.Bits() == 0 && r.Flags&unix.RTNH_F_DEAD == 0
		bestSoFar := !ok || uint32(r.Priority) < uint32(metric)
		if liveDefault && bestSoFar {
			best, metric, ok = n, r.Priority, true
		}
	}
	return best, ok, err
}

func toNetwork(r netlink.Route) Network {
	n := Network{Prefix: toPrefix(r.Dst)}
	if r.Type != unix.RTN_UNICAST {
		return n
	}
	hop := &netlink.NexthopInfo{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via}
	for _, hop = range r.MultiPath {
		if hop.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) == 0 {
			break
		}
	}
	n.Ifindex, n.Gateway = hop.LinkIndex, toAddr(hop.Gw)
	if via, ok := hop.Via.(*netlink.Via); ok {
		n.Gateway = toAddr(via.Addr)
	}
	return n
}
