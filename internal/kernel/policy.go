package kernel

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

// The rules of each family, among other people's:
//
//	 5199  to a mesh prefix, packets from a port or mesh0: MeshTable (first, since each is looked up)
//	 5200  to a mesh prefix: main, if its route is at least as specific
//	 5201  to a mesh prefix, our own packets of a class with a mark: the mark's table
//	 5202  to a mesh prefix, our own packets: DivertTable, and those of a class: TunTable
//	 5203  to a mesh prefix, our own packets: MeshTable
//	 5204  to a mesh prefix, with a mark: the mark's table
//	 5205  to a mesh prefix: TunTable, since packets from a LAN travel wrapped
//	       (Tailscale, 5210 to 5270)
//	32759  main, without its default route       } only while
//	32761  TunTable, without its default         } there are TUN prefixes
//	       (wg-quick, 32764 and 32765)
//	32765  TunTable, while the local default route is dead
//	       (main, 32766)
//	32768  TunTable, if it has a default route
//
// A default route to mesh0 thus never takes traffic away from a VPN. Each of
// the last three has, one place before it, a rule for each mark and its table.
const (
	meshPriority     = 5200
	tunPriority      = 32760
	preferPriority   = 32765
	fallbackPriority = 32768
)

var families = []rtnl.Family{rtnl.IPv4, rtnl.IPv6}

// SetTunPrefixes replaces the TUN prefixes: the ranges outside the mesh prefixes
// that are routed to mesh0, for our own packets and forwarded ones. A local route
// wins over them, except that the local default route wins only over a default route.
func (h *Host) SetTunPrefixes(prefixes []netip.Prefix) error {
	if err := checkPrefixes(prefixes); err != nil {
		return err
	}
	h.tunPrefixes = canonical(prefixes)
	return h.apply(h.syncRoutes, h.syncRules)
}

// PreferMeshDefault says whether the local default route is dead, so that a
// default route to mesh0 should win over it.
func (h *Host) PreferMeshDefault(family rtnl.Family, prefer bool) error {
	if h.preferMesh[family] == prefer {
		return nil
	}
	h.preferMesh[family] = prefer
	return h.apply(h.syncSysctls, h.syncRules)
}

func (h *Host) syncRules(r *reconciler) {
	for _, family := range families {
		r.rules(family, func(vpn int) []rtnl.Rule { return h.rules(family, vpn) })
	}
}

// rules returns the desired rules, given the priority of a VPN's catch-all
// rule. wg-quick lets the kernel number its two, which puts them just ahead of
// whatever was first. They would swallow the mesh, so ours move ahead in turn.
func (h *Host) rules(family rtnl.Family, vpn int) []rtnl.Rule {
	if !h.Carries(family) {
		return nil
	}
	mesh, tun := meshPriority, tunPriority
	if room := 12; vpn > room {
		mesh, tun = min(mesh, vpn-room), min(tun, vpn-4)
	}
	var rules []rtnl.Rule
	add := func(rule rtnl.Rule) {
		rule.Family = family
		rules = append(rules, rule)
	}
	routeToTun := func(rule rtnl.Rule, marked bool) {
		for _, t := range h.markTuns() {
			if marked {
				add(rtnl.Rule{Priority: rule.Priority - 1, Dst: rule.Dst, MinLength: rule.MinLength, Mark: t.mark, Table: t.table})
			}
		}
		rule.Table = TunTable
		add(rule)
	}
	for _, prefix := range h.prefixes {
		if rtnl.FamilyOf(prefix.Addr()) == family {
			for _, arriving := range h.meshInterfaces() {
				add(rtnl.Rule{Priority: mesh - 1, Dst: prefix, Table: MeshTable, Arriving: arriving})
			}
			add(rtnl.Rule{Priority: mesh, Dst: prefix, Table: unix.RT_TABLE_MAIN, MinLength: prefix.Bits()})
			for _, rule := range h.classRules(prefix, mesh+1) {
				add(rule)
			}
			add(rtnl.Rule{Priority: mesh + 2, Dst: prefix, Table: DivertTable, Arriving: rtnl.Own})
			add(rtnl.Rule{Priority: mesh + 3, Dst: prefix, Table: MeshTable, Arriving: rtnl.Own})
			routeToTun(rtnl.Rule{Priority: mesh + 5, Dst: prefix}, true)
		}
	}
	hasTunPrefix := func(wantDefault bool) bool {
		return slices.ContainsFunc(h.tunPrefixes, func(p netip.Prefix) bool {
			return rtnl.FamilyOf(p.Addr()) == family && (p.Bits() == 0) == wantDefault
		})
	}
	preferred := hasTunPrefix(true) && h.preferMesh[family]
	if hasTunPrefix(false) || preferred {
		add(rtnl.Rule{Priority: tun - 1, Table: unix.RT_TABLE_MAIN, MinLength: 1})
		routeToTun(rtnl.Rule{Priority: tun + 1, MinLength: 1}, true)
	}
	if preferred {
		routeToTun(rtnl.Rule{Priority: preferPriority}, vpn == 0) // the marks' rules go one place earlier, which could be ahead of a VPN's
	}
	if hasTunPrefix(true) {
		routeToTun(rtnl.Rule{Priority: fallbackPriority}, true)
	}
	return rules
}
