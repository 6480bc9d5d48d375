package kernel

import (
	"cmp"
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
)

// shortestNetwork is the length below which a route stands for a default route, as the two halves that VPNs install do.
const shortestNetwork = 8

// Reach says whether the host reaches a network without the mesh.
type Reach struct {
	// Fault is why it does not; empty if it does.
	Fault string
	// Dedicated says that a route other than the default covers the whole network, whether or not it works.
	Dedicated bool
	// ByDefault says that only a default route leads there.
	ByDefault bool
	// Unrouted says that there is no route at all.
	Unrouted bool
}

// Reach returns whether the host reaches each of the prefixes. It does if any part of one has a
// route that can carry packets. Routes of every table count, since a rule may lead there.
func (h *Host) Reach(prefixes []netip.Prefix) ([]Reach, error) {
	routes := map[rtnl.Family][]rtnl.HostRoute{}
	reaches := make([]Reach, len(prefixes))
	for i, prefix := range prefixes {
		family := rtnl.FamilyOf(prefix.Addr())
		if !h.Carries(family) {
			reaches[i].Fault = "this host does not carry " + family.String()
			continue
		}
		var err error
		if routes[family] == nil {
			if routes[family], err = h.conn.HostRoutes(family); err != nil {
				return nil, err
			}
		}
		if reaches[i], err = h.reach(prefix, routes[family]); err != nil {
			return nil, err
		}
	}
	return reaches, nil
}

func (h *Host) reach(prefix netip.Prefix, all []rtnl.HostRoute) (Reach, error) {
	var routes []rtnl.HostRoute
	covering := -1 // the length of the longest route that covers all of the prefix
	for _, r := range all {
		if h.leadsIntoMesh(r) || !r.Prefix.Overlaps(prefix) {
			continue
		}
		if routes = append(routes, r); r.Prefix.Bits() <= prefix.Bits() {
			covering = max(covering, r.Prefix.Bits())
		}
	}
	// The longest come first, so the default route is tried last.
	slices.SortStableFunc(routes, func(a, b rtnl.HostRoute) int { return b.Prefix.Bits() - a.Prefix.Bits() })
	reach := Reach{Dedicated: covering >= shortestNetwork}
	for _, r := range routes {
		if r.Prefix.Bits() < covering {
			break
		}
		fault, err := h.routeFault(r, prefix)
		if err != nil || fault == "" {
			return Reach{Dedicated: reach.Dedicated, ByDefault: r.Prefix.Bits() < shortestNetwork}, err
		}
		reach.Fault = cmp.Or(reach.Fault, fault)
	}
	reach.Fault, reach.Unrouted = cmp.Or(reach.Fault, "this host has no route to it"), len(routes) == 0
	return reach, nil
}

func (h *Host) leadsIntoMesh(r rtnl.HostRoute) bool {
	return slices.ContainsFunc(h.tuns, func(t *Tun) bool { return t.ifindex == r.Ifindex })
}

// routeFault returns why a route does not lead to a prefix, or "" if it does.
func (h *Host) routeFault(r rtnl.HostRoute, prefix netip.Prefix) (string, error) {
	switch {
	case r.Ifindex == 0:
		return "the route to " + r.Prefix.String() + " refuses packets", nil
	case r.Local && r.Prefix.Bits() <= prefix.Bits(): // the host's own addresses need no carrier
		return "", nil
	}
	link, err := h.conn.Link(r.Ifindex)
	if err != nil || link.Up && link.Carrier {
		return "", err
	}
	return link.Name + " has no carrier", nil
}
