package lab

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// StaticRoutes makes the nodes a mesh with no daemon: the limit for forwarding
// speed. Each gets its Numbered address, an IPv6 address, and kernel routes
// along the shortest paths, whatever their loss. Call it again after Plug.
func (l *Lab) StaticRoutes() error {
	for _, node := range l.Nodes() {
		if err := node.becomeRouter(); err != nil {
			return err
		}
		if err := node.Do(node.addStaticRoutes); err != nil {
			return node.failed("add static routes", err)
		}
	}
	return nil
}

func (n *Node) addStaticRoutes() error {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer handle.Close()
	for to, hop := range n.lab.firstHops(n) {
		for _, dst := range to.staticAddresses() {
			if to == hop.next {
				err = handle.NeighSet(hop.neighbour(dst))
			}
			if err := errors.Join(err, handle.RouteReplace(hop.route(dst))); err != nil {
				return fmt.Errorf("%v: %w", dst, err)
			}
		}
	}
	return nil
}

func (n *Node) staticAddresses() []netip.Addr {
	v4 := n.Numbered().As4()
	return []netip.Addr{n.Numbered(), netip.AddrFrom16([16]byte{0xfd, 0x77, 14: v4[2], 15: v4[3]})}
}

func (n *Node) becomeRouter() error {
	errs := []error{
		n.SetSysctl("net.ipv4.ip_forward", "1"),
		n.SetSysctl("net.ipv6.conf.all.forwarding", "1"),
		n.SetSysctl("net.ipv4.conf.all.send_redirects", "0"),
		n.SetSysctl("net.ipv4.conf.all.rp_filter", "0"),
	}
	for _, radio := range n.Radios {
		errs = append(errs,
			n.SetSysctl("net.ipv4.conf."+radio.Name+".send_redirects", "0"),
			n.SetSysctl("net.ipv4.conf."+radio.Name+".rp_filter", "0"),
			n.SetSysctl("net.ipv6.conf."+radio.Name+".accept_redirects", "0"))
	}
	for _, addr := range n.staticAddresses() {
		errs = append(errs, n.AddAddress(addr))
	}
	return errors.Join(errs...)
}

// hop is a neighbour, and the radio that reaches it.
type hop struct {
	radio *Radio
	next  *Node
}

// firstHops searches breadth first.
func (l *Lab) firstHops(from *Node) map[*Node]hop {
	first := map[*Node]hop{}
	for queue := []*Node{from}; len(queue) > 0; queue = queue[1:] {
		here := queue[0]
		for _, radio := range here.Radios {
			for _, id := range slices.Sorted(maps.Keys(radio.reaches)) {
				next := l.nodes[id]
				if _, seen := first[next]; seen || next == from {
					continue
				}
				if first[next] = first[here]; here == from {
					first[next] = hop{radio, next}
				}
				queue = append(queue, next)
			}
		}
	}
	return first
}

// gateway is the address by which routes name the neighbour.
func (h hop) gateway(family netip.Addr) netip.Addr {
	if family.Is4() {
		return h.next.Numbered()
	}
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 13: 1, 14: byte(h.next.ID >> 8), 15: byte(h.next.ID)})
}

// neighbour spares the hop ARP and neighbour discovery, which loss would upset.
func (h hop) neighbour(family netip.Addr) *netlink.Neigh {
	return &netlink.Neigh{
		LinkIndex: h.radio.index, IP: h.gateway(family).AsSlice(),
		HardwareAddr: h.radio.medium.radios[h.next.ID].MAC[:], State: netlink.NUD_PERMANENT,
	}
}

func (h hop) route(dst netip.Addr) *netlink.Route {
	return &netlink.Route{
		LinkIndex: h.radio.index, Dst: ipNet(netip.PrefixFrom(dst, dst.BitLen())),
		Gw: h.gateway(dst).AsSlice(), Flags: int(netlink.FLAG_ONLINK),
	}
}
