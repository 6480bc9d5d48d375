package kernel

import (
	"errors"
	"net/netip"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// ErrTooManyNextHops means that a port has no IPv4 gateway address left.
var ErrTooManyNextHops = errors.New("an interface can have at most 254 IPv4 next hops in use")

// NextHop is a neighbour on one port.
type NextHop struct {
	Ifindex int
	MAC     wire.MAC
}

// A kernel route needs an IP address for its next hop, and a neighbour's port
// has none. A gateway is a made-up address that a permanent neighbour entry
// ties to the MAC. It never appears in a packet.
type gateway struct {
	entry rtnl.Neighbour
	users int // routes
}

type gatewayKey struct {
	mac    wire.MAC
	family rtnl.Family
}

// gateways are those in use on one port.
type gateways map[gatewayKey]*gateway

// acquire returns the gateway for a next hop, and counts one more user.
func (g gateways) acquire(via NextHop, family rtnl.Family) (*gateway, error) {
	key := gatewayKey{via.MAC, family}
	if g[key] == nil {
		addr, err := g.choose(key)
		if err != nil {
			return nil, err
		}
		g[key] = &gateway{entry: rtnl.Neighbour{Ifindex: via.Ifindex, Addr: addr, MAC: via.MAC}}
	}
	g[key].users++
	return g[key], nil
}

// release undoes acquire, and reports whether that was the last user.
func (g gateways) release(gw *gateway) bool {
	if gw.users--; gw.users > 0 {
		return false
	}
	delete(g, gatewayKey{gw.entry.MAC, rtnl.FamilyOf(gw.entry.Addr)})
	return true
}

func (g gateways) choose(key gatewayKey) (netip.Addr, error) {
	if key.family == rtnl.IPv6 {
		addr := [16]byte{0: 0xfe, 1: 0x80, 8: 0x88, 9: 0xb5} // marked with meshd's EtherType
		copy(addr[10:], key.mac[:])
		return netip.AddrFrom16(addr), nil
	}
	var taken [256]bool
	for _, gw := range g {
		if gw.entry.Addr.Is4() {
			taken[gw.entry.Addr.As4()[3]] = true
		}
	}
	// RFC 3927 keeps hosts out of 169.254.0.0/24. FRR and others use .1, so it comes last.
	for last := byte(254); last > 0; last-- {
		if !taken[last] {
			return netip.AddrFrom4([4]byte{169, 254, 0, last}), nil
		}
	}
	return netip.Addr{}, ErrTooManyNextHops
}
