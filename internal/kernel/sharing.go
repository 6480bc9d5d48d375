package kernel

import (
	"net/netip"
	"slices"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	ranges "meshd/internal/proto/address"
)

// Sharing is the part of a Host that shares its uplink with the mesh.
//
// Other nodes' LANs get no routes here. Only the answers to their connections go into
// the mesh, by a firewall mark, so no announcement can draw the host's own traffic.
type Sharing struct {
	host *Host
	on   bool
}

// Surroundings is what a gateway must know of its host's networks.
type Surroundings struct {
	// Local are the host's own addresses, and the networks that it reaches other than as part of the Internet.
	Local []netip.Prefix
	// Unaddressed are the families in which the host has no address to give the mesh's packets.
	Unaddressed []rtnl.Family
}

// Start shares the uplinks that the host has now, with the mesh and the networks that the node
// announces. Call it again whenever the host may have changed. After an error there may be no NAT.
func (s *Sharing) Start(announced []netip.Prefix) (Surroundings, error) {
	h := s.host
	routes, err := s.routes()
	if err != nil {
		return Surroundings{}, err
	}
	g := &firewall.Gateway{Tun: h.tun.name, Mesh: h.prefixes, Private: ranges.PrivateRanges, Probes: []firewall.Pair{s.ProbeEnds(rtnl.IPv4), s.ProbeEnds(rtnl.IPv6)}}
	g.Probes = slices.DeleteFunc(g.Probes, func(p firewall.Pair) bool { return !p.Src.IsValid() })
	g.LANs = slices.DeleteFunc(slices.Clone(announced), func(p netip.Prefix) bool { return p.Bits() == 0 })
	uplinks := map[int]rtnl.Link{}
	for _, link := range h.Forwarding.links {
		if slices.ContainsFunc(routes, func(r rtnl.HostRoute) bool { return r.Ifindex == link.Index && isDefault(r) }) {
			uplinks[link.Index], g.Uplinks = link, append(g.Uplinks, s.describe(link, routes, g.LANs))
		}
	}
	for _, lan := range g.LANs {
		if ranges.Private(lan) && !slices.ContainsFunc(g.Uplinks, func(u firewall.Uplink) bool { return slices.Contains(u.LANs, lan) }) {
			g.Masqueraded = append(g.Masqueraded, lan)
		}
	}
	if err = s.turn(true); err == nil {
		err = h.firewall.SetGateway(g)
	}
	return surroundings(routes, uplinks), err
}

// Stop undoes Start.
func (s *Sharing) Stop() error {
	if err := s.host.firewall.SetGateway(nil); err != nil {
		return err
	}
	return s.turn(false)
}

// ProbeEnds returns where a family's probes come from and go to. The latter is reserved for documentation.
func (s *Sharing) ProbeEnds(family rtnl.Family) firewall.Pair {
	ends := firewall.Pair{Src: s.host.Forwarding.ProbeEnds(family).Unrouted, Dst: netip.MustParseAddr("192.0.2.177")}
	if family == rtnl.IPv6 {
		ends.Dst = netip.MustParseAddr("2001:db8:88b5::177")
	}
	return ends
}

// Obstacle finds what keeps a probe from passing the host's firewall, as firewall.Conn does.
func (s *Sharing) Obstacle(p firewall.Probe) (culprit firewall.Drop, lost bool, err error) {
	return s.host.firewall.Obstacle(p)
}

func (s *Sharing) turn(on bool) error {
	if s.on == on {
		return nil
	}
	s.on = on
	return s.host.apply(s.host.syncRoutes, s.host.syncRules)
}

// replyRoutes are those of ReplyTable. They leave out public addresses, for which a reverse path filter may look there.
func (s *Sharing) replyRoutes() (routes []rtnl.Route) {
	for _, private := range ranges.PrivateRanges {
		if s.on {
			routes = append(routes, s.host.tunRoute(ReplyTable, private))
		}
	}
	return routes
}

// routes returns the host's routes that carry packets outside the mesh.
func (s *Sharing) routes() (routes []rtnl.HostRoute, err error) {
	for _, family := range families {
		if !s.host.Carries(family) {
			continue
		}
		found, err := s.host.conn.HostRoutes(family)
		if err != nil {
			return nil, err
		}
		routes = append(routes, found...)
	}
	return slices.DeleteFunc(routes, func(r rtnl.HostRoute) bool { return r.Ifindex == 0 || s.host.leadsIntoMesh(r) }), nil
}

func isDefault(r rtnl.HostRoute) bool {
	return r.Prefix.Bits() < shortestNetwork && !r.Local && !ranges.Private(r.Prefix)
}

func (s *Sharing) describe(link rtnl.Link, routes []rtnl.HostRoute, lans []netip.Prefix) firewall.Uplink {
	u := firewall.Uplink{Name: link.Name, Port: s.host.ports[link.Index] != nil}
	for _, lan := range lans {
		if slices.ContainsFunc(routes, func(r rtnl.HostRoute) bool { return r.Ifindex == link.Index && !isDefault(r) && r.Prefix.Overlaps(lan) }) {
			u.LANs = append(u.LANs, lan)
		}
	}
	for _, everywhere := range ranges.DefaultRoutes {
		if s.host.journal.OnlyOurs(forwardingSwitch(rtnl.FamilyOf(everywhere.Addr()), link.Name)) {
			u.Closed = append(u.Closed, everywhere)
		}
	}
	return u
}

func surroundings(routes []rtnl.HostRoute, uplinks map[int]rtnl.Link) Surroundings {
	s := Surroundings{Unaddressed: slices.Clone(families)}
	for _, r := range routes {
		uplink, byUplink := uplinks[r.Ifindex]
		addr := r.Prefix.Addr()
		if r.Local && addr.IsGlobalUnicast() && (byUplink || !addr.IsPrivate()) {
			s.Unaddressed = slices.DeleteFunc(s.Unaddressed, func(f rtnl.Family) bool { return f == rtnl.FamilyOf(addr) })
		}
		// DHCP clients and VPNs add routes to parts of the Internet by an uplink. Those are not local.
		onLink := !r.Gateway.IsValid() && !uplink.NoARP
		holdsHost := func(own rtnl.HostRoute) bool { return own.Local && r.Prefix.Contains(own.Prefix.Addr()) }
		nearby := !byUplink || onLink || ranges.Private(r.Prefix) || slices.ContainsFunc(routes, holdsHost)
		if nearby && r.Prefix.Bits() >= shortestNetwork {
			s.Local = append(s.Local, r.Prefix)
		}
		if r.Gateway.IsValid() {
			s.Local = append(s.Local, single(r.Gateway))
		}
	}
	// A network sorts before those within it, which are then redundant.
	var outermost []netip.Prefix
	for _, network := range canonical(s.Local) {
		if last := len(outermost) - 1; last < 0 || !ranges.Within(network, outermost[last]) {
			outermost = append(outermost, network)
		}
	}
	s.Local = outermost
	return s
}
