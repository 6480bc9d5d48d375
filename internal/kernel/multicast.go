package kernel

import (
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
)

// A program that picks mesh0 needs no route. For one that picks no interface, mesh0 is
// the last resort, so that it never takes multicast away from another network.

// The metrics of mesh0's IPv6 multicast route, before and after those that the kernel gives every interface.
const (
	firstMulticastMetric = rtnl.KernelMulticastMetric - 1
	lastMulticastMetric  = 1 << 30
)

var groups4 = netip.MustParsePrefix("224.0.0.0/4")

// multicastRule follows every other rule, so it serves only a host that has no IPv4 route for a group.
func multicastRule() rtnl.Rule {
	return rtnl.Rule{Family: rtnl.IPv4, Priority: multicastPriority, Dst: groups4, Arriving: rtnl.Own, Table: DivertTable}
}

// syncMulticast replaces the kernel's own IPv6 multicast routes to the TUNs. Those tie with every other interface's,
// and the oldest wins. The kernel adds them again at many a change, so that is not reported as a repair.
func (h *Host) syncMulticast(r *reconciler) {
	if !h.Carries(rtnl.IPv6) || h.tun.ifindex == 0 {
		return
	}
	found, err := h.conn.MulticastRoutes()
	if r.failed(err) {
		return
	}
	ours := func(route rtnl.MulticastRoute) bool {
		return slices.ContainsFunc(h.tuns, func(t *Tun) bool { return t.ifindex == route.Ifindex })
	}
	wanted := rtnl.MulticastRoute{Ifindex: h.tun.ifindex, Metric: firstMulticastMetric}
	if slices.ContainsFunc(found, func(route rtnl.MulticastRoute) bool { return !ours(route) && !h.onlyMesh(route.Ifindex) }) {
		wanted.Metric = lastMulticastMetric
	}
	if !slices.Contains(found, wanted) && r.failed(h.conn.AddMulticastRoute(wanted)) {
		return
	}
	for _, route := range found {
		if ours(route) && route != wanted {
			r.failed(h.conn.DeleteMulticastRoute(route))
		}
	}
}

// onlyMesh reports whether an interface carries the mesh, and is on no other network.
func (h *Host) onlyMesh(ifindex int) bool {
	return h.ports[ifindex] != nil && !slices.ContainsFunc(h.Forwarding.networks, func(n rtnl.Network) bool {
		return n.Ifindex == ifindex && !n.Prefix.Addr().IsLinkLocalUnicast()
	})
}

// Groups returns the multicast groups that the host has joined on mesh0, with those that the kernel joins by itself.
func (h *Host) Groups() ([]netip.Addr, error) { return rtnl.Groups(h.tun.ifindex) }
