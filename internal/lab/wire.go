package lab

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"

	"meshd/internal/wire"
)

const wirePrefix = "eth"

// Wire is a cable between two hosts.
type Wire struct {
	A, B *WireEnd

	medium *Medium
}

// WireEnd is one host's interface on a wire.
type WireEnd struct {
	// Name is eth0 for the host's first wire, then eth1 and so on.
	Name string
	// IPv4 and IPv6 are zero if the wire has no subnet of that family.
	IPv4, IPv6 netip.Addr

	host *Host
	far  *WireEnd
}

// Wire joins two hosts. In each subnet, a gets the first address (192.168.1.1
// in 192.168.1.0/24) and b the second.
func (l *Lab) Wire(a, b Endpoint, subnets ...netip.Prefix) (*Wire, error) {
	m, err := l.newMedium(Config{Links: Line(2)})
	if err != nil {
		return nil, err
	}
	w := &Wire{A: &WireEnd{host: a.host()}, B: &WireEnd{host: b.host()}, medium: m}
	w.A.far, w.B.far = w.B, w.A
	for side, end := range []*WireEnd{w.A, w.B} {
		end.Name = fmt.Sprintf("%s%d", wirePrefix, end.host.wires)
		end.host.wires++
		radio := m.radios[side]
		radio.host, radio.Name, radio.MAC = end.host, end.Name, wire.MAC{6, 0, 0, 0, byte(end.host.wires), byte(side)}
	}
	if err := m.plugAll(); err != nil {
		return nil, err
	}
	for _, subnet := range subnets {
		addr := subnet.Masked().Addr()
		for _, end := range []*WireEnd{w.A, w.B} {
			if addr = addr.Next(); !subnet.Contains(addr) {
				return nil, fmt.Errorf("subnet %v has no room for both ends of a wire", subnet)
			}
			if err := end.assign(netip.PrefixFrom(addr, subnet.Bits())); err != nil {
				return nil, err
			}
		}
	}
	return w, nil
}

func (e *WireEnd) assign(addr netip.Prefix) error {
	if addr.Addr().Is4() {
		e.IPv4 = addr.Addr()
		return e.host.addAddress(e.Name, addr)
	}
	e.IPv6 = addr.Addr()
	// A router solicits neighbours from a link-local address, and the kernel's
	// own is tentative for a second or two.
	linkLocal := addr.Addr().As16()
	copy(linkLocal[:8], []byte{0xfe, 0x80, 0, 0, 0, 0, 0, 0})
	if err := e.host.addAddress(e.Name, netip.PrefixFrom(netip.AddrFrom16(linkLocal), 64)); err != nil {
		return err
	}
	return e.host.addAddress(e.Name, addr)
}

// Cut silences the wire. Both ends keep their carrier, addresses and routes.
func (w *Wire) Cut() error { return w.medium.Cut(0, 1) }

// Reconnect undoes Cut.
func (w *Wire) Reconnect() error { return w.medium.Reconnect(0, 1) }

// Route has this end's host reach the prefixes through the far end.
func (e *WireEnd) Route(prefixes ...netip.Prefix) error {
	for _, prefix := range prefixes {
		via := e.far.IPv4
		if prefix.Addr().Is6() {
			via = e.far.IPv6
		}
		if !via.IsValid() {
			return fmt.Errorf("%s: route %v: %s has no subnet of that family", e.host.Name, prefix, e.Name)
		}
		err := e.host.withLink(e.Name, func(link netlink.Link) error {
			return netlink.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(prefix), Gw: via.AsSlice()})
		})
		if err != nil {
			return e.host.failed(fmt.Sprintf("route %v through %v", prefix, via), err)
		}
	}
	return nil
}
