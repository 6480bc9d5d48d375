package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// meshd's routing tables. See policy.go for the rules that lead to them. Each
// firewall mark has a table after these, like TunTable but for its own TUN.
const (
	MeshTable   = 77 // found routes, and the mesh prefixes, which lead to mesh0
	DivertTable = 78 // destinations for which our own packets go to mesh0
	TunTable    = 79 // the mesh prefixes and the TUN prefixes, which all lead to mesh0

	ReplyTable = lastMarkTable + 1 // while the uplink is shared, the private ranges, which lead to mesh0
)

// route is a desired route to one mesh address.
type route struct {
	via     NextHop
	gateway *gateway
	mtu     int
}

// checkDestination refuses an address that no rule would look up.
func (h *Host) checkDestination(dst netip.Addr) error {
	if !slices.ContainsFunc(h.prefixes, func(p netip.Prefix) bool { return p.Contains(dst) }) {
		return fmt.Errorf("cannot route to %v: it lies outside the mesh prefixes %v", dst, h.prefixes)
	}
	return nil
}

// SetRoute makes the kernel send packets for dst, a mesh address, to a
// neighbour, unless they come from a LAN. It replaces an earlier route
// atomically, in one round trip, with one more for a next hop's first route and
// one for its last. An mtu of 0 means the port's. If the kernel refuses, dst's
// packets go to mesh0.
func (h *Host) SetRoute(dst netip.Addr, via NextHop, mtu int) error {
	port := h.ports[via.Ifindex]
	switch err := h.checkDestination(dst); {
	case err != nil:
		return err
	case port == nil:
		return fmt.Errorf("cannot route to %v: interface %d does not carry the mesh", dst, via.Ifindex)
	case via.MAC.IsGroup() || via.MAC == wire.MAC{}:
		return fmt.Errorf("cannot route to %v: %v is not a station's address", dst, via.MAC)
	case mtu < 0 || mtu > maxRouteMTU:
		return fmt.Errorf("cannot route to %v: the MTU is %d; it must be between 0 and %d", dst, mtu, maxRouteMTU)
	case !h.carries(dst):
		return nil
	}
	gw, err := port.gateways.acquire(via, rtnl.FamilyOf(dst))
	if err != nil {
		return errors.Join(fmt.Errorf("cannot route to %v: %w", dst, err), h.DeleteRoute(dst))
	}
	old, replacing := h.routes[dst]
	h.routes[dst] = route{via: via, gateway: gw, mtu: mtu}
	h.Forwarding.narrowFastPath(dst, mtu)
	if gw.users == 1 {
		err = h.conn.ReplaceNeighbour(gw.entry)
	}
	if err == nil {
		err = h.conn.ReplaceRoute(h.foundRoute(dst))
	}
	if err != nil {
		err = errors.Join(err, h.conn.DeleteRoute(h.foundRoute(dst)))
	}
	if replacing {
		err = errors.Join(err, h.releaseGateway(old))
	}
	return err
}

// maxRouteMTU is the most that the kernel stores unchanged.
const maxRouteMTU = 65520

// DeleteRoute sends packets for dst to mesh0 again.
func (h *Host) DeleteRoute(dst netip.Addr) error {
	old, ok := h.routes[dst]
	if !ok {
		return nil
	}
	err := h.conn.DeleteRoute(h.foundRoute(dst))
	delete(h.routes, dst)
	return errors.Join(err, h.releaseGateway(old))
}

func (h *Host) releaseGateway(r route) error {
	if h.ports[r.via.Ifindex].gateways.release(r.gateway) {
		return h.conn.DeleteNeighbour(r.gateway.entry)
	}
	return nil
}

// Divert sends this node's own packets for dst to mesh0, whatever SetRoute
// says. Other nodes' packets keep to the kernel route. A diverted packet that
// is written back to the Tun counts as another node's.
func (h *Host) Divert(dst netip.Addr, on bool) error {
	if err := h.checkDestination(dst); err != nil || !h.carries(dst) || h.diverted[dst] == on {
		return err
	}
	diversion := h.tunRoute(DivertTable, single(dst))
	if !on {
		delete(h.diverted, dst)
		return h.conn.DeleteRoute(diversion)
	}
	h.diverted[dst] = true
	err := h.conn.ReplaceRoute(diversion)
	// A connected IPv6 socket keeps its route until that route's own table changes.
	if _, routed := h.routes[dst]; err == nil && routed && dst.Is6() {
		err = h.conn.ReplaceRoute(h.foundRoute(dst))
	}
	return err
}

func (h *Host) foundRoute(dst netip.Addr) rtnl.Route {
	r := h.routes[dst]
	return rtnl.Route{
		Table: MeshTable, Dst: single(dst), Ifindex: r.via.Ifindex,
		Gateway: r.gateway.entry.Addr, Source: h.source(dst), MTU: r.mtu,
	}
}

func (h *Host) tunRoute(table uint8, dst netip.Prefix) rtnl.Route {
	return rtnl.Route{Table: table, Dst: dst, Ifindex: h.tun.ifindex, Source: h.source(dst.Addr())}
}

// syncRoutes leaves out the ports that are down, whose routes the kernel refuses.
func (h *Host) syncRoutes(r *reconciler) {
	h.refreshPorts(r)
	var neighbours []rtnl.Neighbour
	for _, port := range h.ports {
		for _, gw := range port.gateways {
			if port.link.Up {
				neighbours = append(neighbours, gw.entry)
			}
		}
	}
	r.neighbours(neighbours)

	routes := h.Sharing.replyRoutes()
	for _, prefix := range h.prefixes {
		routes = append(routes, h.tunRoute(MeshTable, prefix))
	}
	for _, t := range h.tuns {
		for _, prefix := range slices.Concat(h.prefixes, h.tunPrefixes) {
			if t.ifindex != 0 {
				routes = append(routes, rtnl.Route{Table: t.table, Dst: prefix, Ifindex: t.ifindex, Source: h.source(prefix.Addr())})
			}
		}
	}
	routes = append(routes, h.tunRoute(DivertTable, groups4))
	for dst := range h.diverted {
		routes = append(routes, h.tunRoute(DivertTable, single(dst)))
	}
	for dst, route := range h.routes {
		if h.ports[route.via.Ifindex].link.Up {
			routes = append(routes, h.foundRoute(dst))
		}
	}
	r.routes(slices.DeleteFunc(routes, func(route rtnl.Route) bool { return !h.carries(route.Dst.Addr()) }))
}

// DefaultNextHop returns the next hop of the host's own default route. It is zero if there is none.
func (h *Host) DefaultNextHop(family rtnl.Family) (netip.Addr, error) {
	route, _, err := h.conn.DefaultRoute(family)
	return route.Gateway, err
}
