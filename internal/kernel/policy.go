package kernel

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
)

// The rules of each family, among other people's:
//
//	 5197  within a mesh prefix from a port, or to one from mesh0: MeshTable (first, since each is looked up)
//	 5197  an answer to another node's LAN, while the uplink is shared: ReplyTable
//	 5198  from the mesh or a network on a port: TunTable  } see guard.go
//	 5199  anything else from a port is dropped            }
//	 5200  to a mesh prefix: main, if its route is at least as specific
//	 5201  to a mesh prefix, our own packets of a class with a mark: the mark's table
//	 5202  to a mesh prefix, our own packets: DivertTable, and those of a class: TunTable
//	 5203  to a mesh prefix, our own packets: MeshTable
//	 5204  to a mesh prefix, with a mark: the mark's table
//	 5205  to a mesh prefix: TunTable, since packets from a LAN travel wrapped
//	 5206  anything else from another interface is dropped, if the node only relays
//	       (Tailscale, 5210 to 5270)
//	32758  the Underlay jumps to 32762           }
//	32759  main, without its default route       } only while there are TUN
//	32761  TunTable, without its default         } prefixes besides a default
//	32762  nothing                               }
//	       (wg-quick, 32764 and 32765)
//	32765  jump to 32768, while the local default route is dead
//	       (main, 32766)
//	32768  main, without its default route       }
//	32769  the Underlay: main                    } only while a default route
//	32770  the Underlay jumps to 32773           } is among the TUN prefixes
//	32772  TunTable                              }
//	32773  nothing                               }
//	32780  our own IPv4 multicast: DivertTable
//
// A default route to mesh0 thus never takes traffic away from a VPN. 32761 and 32772
// have, one place before them, a rule for each mark and its table. Some rules of
// other programs have a jump to 32768 one place before them: see standInForMain.
const (
	meshPriority    = 5200
	tunPriority     = 32760
	preferPriority  = 32765
	defaultPriority = 32768
	lastPriority    = defaultPriority + 5

	multicastPriority = 32780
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
		r.rules(family, func(policy rtnl.Policy) []rtnl.Rule { return h.rules(family, policy) })
	}
}

// rules returns the desired rules, given those of others. wg-quick lets the kernel
// number its two catch-all rules, which puts them just ahead of whatever was
// first. They would swallow the mesh, so ours move ahead in turn.
func (h *Host) rules(family rtnl.Family, policy rtnl.Policy) []rtnl.Rule {
	if !h.Carries(family) {
		return nil
	}
	mesh, tun, vpn := meshPriority, tunPriority, policy.Tunnel
	if room := 12; vpn > room+3 {
		mesh, tun = min(mesh, vpn-room), min(tun, vpn-4)
	}
	var rules []rtnl.Rule
	add := func(rule rtnl.Rule) {
		rule.Family = family
		rules = append(rules, rule)
	}
	for _, prefix := range h.prefixes {
		if rtnl.FamilyOf(prefix.Addr()) == family {
			for _, port := range h.portLinks() {
				add(rtnl.Rule{Priority: mesh - 3, Src: prefix, Dst: prefix, Table: MeshTable, Arriving: port.Name})
			}
			add(rtnl.Rule{Priority: mesh - 3, Dst: prefix, Table: MeshTable, Arriving: h.tun.name})
			add(rtnl.Rule{Priority: mesh, Dst: prefix, Table: unix.RT_TABLE_MAIN, MinLength: prefix.Bits()})
			for _, rule := range h.classRules(prefix, mesh+1) {
				add(rule)
			}
			add(rtnl.Rule{Priority: mesh + 2, Dst: prefix, Table: DivertTable, Arriving: rtnl.Own})
			add(rtnl.Rule{Priority: mesh + 3, Dst: h.Forwarding.ownRouted(prefix), Table: MeshTable, Arriving: rtnl.Own})
			for _, rule := range toTuns(rtnl.Rule{Priority: mesh + 5, Dst: prefix}, h.markTuns()) {
				add(rule)
			}
		}
	}
	if h.Sharing.on {
		add(rtnl.Rule{Priority: mesh - 3, Mark: firewall.ReplyMark, Table: ReplyTable})
	}
	for _, rule := range append(h.Forwarding.portGuard(family, mesh-2), h.Forwarding.hostGuard(family, mesh+6)...) {
		add(rule)
	}
	if family == rtnl.IPv4 {
		add(multicastRule())
	}
	return append(rules, h.outsideRules(family, policy, tun)...)
}
