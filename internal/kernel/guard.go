package kernel

import (
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

// Linux forwards for everyone or for no one. The guard is the rules that keep
// meshd's turning it on from opening a way that was not there before.

// mostNetworks bounds the rules for the networks that lie on one port.
const mostNetworks = 16

// SetAnnouncing says whether the node announces networks, and so must forward for its other interfaces.
func (f *Forwarding) SetAnnouncing(announce bool) error {
	if f.announce == announce {
		return nil
	}
	f.announce = announce
	return f.host.apply(f.host.syncRules)
}

func forwardingSwitch(family rtnl.Family, iface string) sysctl.Name {
	if family == rtnl.IPv6 { // an interface's own setting does not stop it
		return sysctl.IPv6("all", "forwarding")
	}
	return sysctl.IPv4(iface, "forwarding")
}

// portGuard returns the rules that follow those for the mesh's own packets. They take two priorities.
//
// A port may also be on an ordinary network. Its hosts may then send into the mesh, and once another
// program has turned forwarding on, such as Docker, whose containers' answers come that way, the guard stands down.
func (f *Forwarding) portGuard(family rtnl.Family, priority int) (rules []rtnl.Rule) {
	journal := f.host.journal
	for _, port := range f.host.portLinks() {
		var sources []netip.Prefix
		for _, n := range f.networks {
			routable := rtnl.FamilyOf(n.Prefix.Addr()) == family && !n.Prefix.Addr().IsLinkLocalUnicast()
			if n.Ifindex == port.Index && routable && !slices.Contains(sources, n.Prefix) {
				sources = append(sources, n.Prefix)
			}
		}
		name := forwardingSwitch(family, port.Name)
		if !journal.WasOff(name) || len(sources) > 0 && !journal.OnlyOurs(name) {
			continue
		}
		// Should someone delete MeshTable's routes or rules, the daemon relays until it has repaired them.
		if mesh := f.ProbeEnds(family).Prefix; mesh.IsValid() {
			rules = append(rules, rtnl.Rule{Priority: priority, Src: mesh, Dst: mesh, Arriving: port.Name, Table: TunTable})
		}
		for _, source := range sources[:min(len(sources), mostNetworks)] {
			if source.Bits() == 0 {
				source = netip.Prefix{}
			}
			rules = append(rules, rtnl.Rule{Priority: priority, Src: source, Arriving: port.Name, Table: TunTable})
		}
		rules = append(rules, rtnl.Rule{Priority: priority + 1, Arriving: port.Name, Discard: true})
	}
	return rules
}

// hostGuard keeps a node that only relays from becoming a router between its other interfaces. Its rules
// follow those for the mesh prefix. One for "not lo" would also catch IPv6's own check of a new route's next hop.
func (f *Forwarding) hostGuard(family rtnl.Family, priority int) (rules []rtnl.Rule) {
	h := f.host
	if f.announce || len(h.tunPrefixes) > 0 {
		return nil
	}
	for _, link := range f.links {
		if name := forwardingSwitch(family, link.Name); h.ports[link.Index] == nil && h.journal.OnlyOurs(name) {
			rules = append(rules, rtnl.Rule{Priority: priority, Arriving: link.Name, Discard: true})
		}
	}
	return rules
}

// survey reads what the guard depends on. After an error it keeps what it had.
func (f *Forwarding) survey(r *reconciler) {
	if links, err := r.conn.Links([]string{"*"}); !r.failed(err) {
		f.links = links
	}
	if networks, err := r.conn.Networks(); !r.failed(err) {
		f.networks = networks
	}
}

// followHost surveys, and guards what has appeared since. That is no repair.
func (f *Forwarding) followHost(r *reconciler) {
	oldLinks, oldNetworks := f.links, f.networks
	f.survey(r)
	sameName := func(a, b rtnl.Link) bool { return a.Name == b.Name }
	if !slices.EqualFunc(oldLinks, f.links, sameName) || !slices.Equal(oldNetworks, f.networks) {
		r.failed(f.host.apply(f.host.syncRules))
	}
}
