package doctor

import (
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto/address"
)

func (e *examination) checkNetworks() {
	before, node := len(e.report), e.config.Node
	e.checkMeshPrefix("ipv4_prefix", node.Prefix4)
	e.checkMeshPrefix("ipv6_prefix", node.Prefix6)
	for _, accepted := range node.Accept {
		for _, local := range e.localNetworks(accepted) {
			if address.Within(accepted, local) && !e.announced(accepted) {
				e.report.warn(Networks, fmt.Sprintf("the local network %v hides the accepted range %v", local, accepted),
					"renumber one of the two, or take the range out of accept")
			}
		}
	}
	for _, announced := range node.Announce {
		e.checkAnnounced(announced)
	}
	if node.ShareUplink {
		e.checkSharedUplink()
	}
	if len(e.report) == before {
		e.report.ok(Networks, fmt.Sprintf("no local network clashes with %v or %v", node.Prefix4, node.Prefix6))
	}
}

func (e *examination) checkMeshPrefix(key string, mesh netip.Prefix) {
	fix := "renumber that network, or give every node another " + key
	for _, local := range e.localNetworks(mesh) {
		switch {
		case !address.Within(local, mesh):
			e.report.warn(Networks, fmt.Sprintf("the mesh prefix %v hides part of the local network %v", mesh, local), fix)
		case !e.announced(local):
			e.report.problem(Networks, fmt.Sprintf("the local network %v hides the mesh nodes with addresses in it", local), fix)
		}
	}
}

func (e *examination) checkAnnounced(prefix netip.Prefix) {
	if prefix.Bits() > 0 {
		if len(e.localNetworks(prefix)) == 0 {
			e.report.warn(Networks, fmt.Sprintf("%v is announced, but this host has no route to it", prefix),
				"connect that network, or take it out of announce")
		}
		return
	}
	if _, found, err := e.conn.DefaultRoute(rtnl.FamilyOf(prefix.Addr())); err != nil {
		e.report.unchecked(Networks, err)
	} else if !found {
		e.report.warn(Networks, fmt.Sprintf("%v is not announced while this host has no default route", prefix),
			"connect the uplink, or take it out of announce")
	}
}

func (e *examination) checkSharedUplink() {
	_, found4, err := e.conn.DefaultRoute(rtnl.IPv4)
	_, found6, _ := e.conn.DefaultRoute(rtnl.IPv6) // the kernel may lack IPv6
	if err != nil {
		e.report.unchecked(Networks, err)
	} else if !found4 && !found6 {
		e.report.warn(Networks, "share_uplink is set, but this host has no default route", "connect the uplink")
	}
}

// announced reports whether prefix is a LAN of this node's, or part of one.
func (e *examination) announced(prefix netip.Prefix) bool {
	return slices.ContainsFunc(e.config.Node.Announce, func(lan netip.Prefix) bool { return lan.Bits() > 0 && address.Within(prefix, lan) })
}

// localNetworks returns those that share an address with prefix, and are not meshd's.
func (e *examination) localNetworks(prefix netip.Prefix) (local []netip.Prefix) {
	networks, err := e.conn.Overlapping(prefix)
	if err != nil {
		e.report.unchecked(Networks, err)
	}
	for _, n := range networks {
		if (!e.running() || n.Ifindex != e.tun.Index) && !slices.Contains(local, n.Prefix) {
			local = append(local, n.Prefix)
		}
	}
	return local
}
