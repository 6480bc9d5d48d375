package kernel

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"meshd/internal/kernel/fastpath"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// Forwarding is the part of a Host that decides which way the ports' plain
// packets take, and lets the daemon try the kernel's way with probes.
type Forwarding struct {
	host     *Host
	bypass   map[rtnl.Family]Bypass
	announce bool
	links    []rtnl.Link    // the host's, without lo and the TUNs
	networks []rtnl.Network // the main table's
	// displaced is what the routes to the probes' addresses were before RouteProbes.
	displaced map[netip.Addr]route
	probing   bool // the ports have the filters for probes

	wantsFastPath bool
	fastPath      fastpath.Path
	fastPathMTU   int // the least of any IPv4 route when it was attached, or 0

	ingressErr, egressErr error // why a filter could not be installed
}

// Bypass says which plain packets of a family go to the daemon, rather than along the kernel's routes.
type Bypass struct {
	Transit bool // other nodes'; they come out of the Tun just as they arrived
	Own     bool
}

// SetBypass takes a family's packets away from the kernel, or gives them back.
func (f *Forwarding) SetBypass(family rtnl.Family, b Bypass) error {
	if f.bypass[family] == b {
		return nil
	}
	f.bypass[family] = b
	return f.host.apply(f.syncFilters, f.host.syncRules, f.host.renewIPv6Routes)
}

// Bypassed returns what SetBypass last asked for.
func (f *Forwarding) Bypassed(family rtnl.Family) Bypass { return f.bypass[family] }

// ownRouted returns the part of a mesh prefix for which this node's packets take the kernel's routes.
func (f *Forwarding) ownRouted(prefix netip.Prefix) netip.Prefix {
	if f.bypass[rtnl.FamilyOf(prefix.Addr())].Own || f.host.access.EncryptedOnly {
		return single(probeEnds(prefix, f.host.addresses).Routed)
	}
	return prefix
}

// CannotBypass says why packets cannot be taken from a port, or returns nil.
// Those for this node then arrive on the port, too, and not on mesh0.
func (f *Forwarding) CannotBypass() error { return f.ingressErr }

// CannotProbe says why probes would go on the air or be lost, or returns nil. Some reasons show only once RouteProbes has been tried.
func (f *Forwarding) CannotProbe() error { return cmp.Or(f.ingressErr, f.egressErr) }

// Carries is the Host's.
func (f *Forwarding) Carries(family rtnl.Family) bool { return f.host.Carries(family) }

// Ports returns the ports that can send.
func (f *Forwarding) Ports() []rtnl.Link {
	return slices.DeleteFunc(f.host.portLinks(), func(l rtnl.Link) bool { return !l.Up })
}

// probeMAC is the next hop of probes. It is locally administered, and marked with meshd's EtherType.
var probeMAC = wire.MAC{0x02, 0, 0x88, 0xb5, 0, 0}

// ProbeEnds are the addresses between which probes travel. They lie in the mesh prefix, as a firewall would
// expect, at its two ends, where no node's derived address does. A packet between them that is sent to a port's own MAC
// arrives on that port, and comes out of the Tun if the kernel forwards it. One from Unrouted to itself always does.
type ProbeEnds struct {
	Prefix   netip.Prefix
	Routed   netip.Addr // see RouteProbes
	Unrouted netip.Addr // its packets go to mesh0, as they do while a route is sought
	Own      netip.Addr
}

// ProbeEnds returns those of a family. Their Prefix is not valid if the mesh has none of that family.
func (f *Forwarding) ProbeEnds(family rtnl.Family) ProbeEnds {
	for _, prefix := range f.host.prefixes {
		if rtnl.FamilyOf(prefix.Addr()) == family {
			ends := probeEnds(prefix, f.host.addresses)
			ends.Own = f.host.source(prefix.Addr())
			return ends
		}
	}
	return ProbeEnds{}
}

func probeEnds(prefix netip.Prefix, own []netip.Addr) ProbeEnds {
	bytes := prefix.Addr().AsSlice()
	for bit := prefix.Bits(); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	ends := ProbeEnds{Prefix: prefix, Unrouted: prefix.Addr()}
	ends.Routed, _ = netip.AddrFromSlice(bytes)
	for slices.Contains(own, ends.Unrouted) {
		ends.Unrouted = ends.Unrouted.Next()
	}
	for slices.Contains(own, ends.Routed) {
		ends.Routed = ends.Routed.Prev()
	}
	return ends
}

// RouteProbes makes the packets for each family's Routed address leave by a port, where a filter
// catches them. An ifindex of 0 ends that. Should a node have that address, the daemon carries its packets meanwhile.
// After an error, no probe may be sent.
func (f *Forwarding) RouteProbes(ifindex int) (err error) {
	h := f.host
	for dst, old := range f.displaced {
		switch current := h.routes[dst]; {
		case current.via.MAC != probeMAC: // it has been replaced since
		case h.ports[old.via.Ifindex] != nil:
			err = errors.Join(err, h.SetRoute(dst, old.via, old.mtu))
		default:
			err = errors.Join(err, h.DeleteRoute(dst))
		}
	}
	clear(f.displaced)
	if ifindex == 0 {
		// Filters that were refused stay wanted, so that Repair finds out when they can be had.
		return errors.Join(err, f.setProbing(f.egressErr != nil))
	}
	if refusal := errors.Join(f.setProbing(true), f.CannotProbe()); refusal != nil {
		return errors.Join(err, refusal)
	}
	for _, prefix := range h.prefixes {
		dst := probeEnds(prefix, h.addresses).Routed
		f.displaced[dst] = h.routes[dst]
		err = errors.Join(err, h.SetRoute(dst, NextHop{Ifindex: ifindex, MAC: probeMAC}, 0))
	}
	return err
}

func (f *Forwarding) setProbing(on bool) error {
	if !on && !f.probing {
		return nil
	}
	f.probing = on
	return f.host.apply(f.syncFilters)
}

// probePairs returns the ends of every family's probes, for the firewall.
func (f *Forwarding) probePairs() (pairs []firewall.Pair) {
	for _, prefix := range f.host.prefixes {
		ends := probeEnds(prefix, f.host.addresses)
		pairs = append(pairs, firewall.Pair{Src: ends.Routed, Dst: ends.Unrouted}, firewall.Pair{Src: ends.Unrouted, Dst: ends.Routed})
	}
	return pairs
}

// Trace calls send, and has nftables say which rules dropped the probes that it sent.
func (f *Forwarding) Trace(send func()) []firewall.Drop {
	drops, _ := f.host.firewall.Trace(f.probePairs(), f.host.prefixes, send) // without a trace, the rule goes unnamed
	return drops
}

// Suspects reads the host's settings for what may keep it from forwarding a family: a sysctl that could
// not be set, or a firewall chain whose policy is to drop. They prove nothing, as probes do.
func (f *Forwarding) Suspects(family rtnl.Family) (sysctls []error, drops []firewall.Drop) {
	for _, failure := range f.host.unset {
		if failure.Consequence == cannotRelay(family) {
			sysctls = append(sysctls, failure)
		}
	}
	drops, _ = f.host.firewall.ForwardDropped(f.host.portLinks()) // a firewall that cannot be read is no suspect
	return sysctls, slices.DeleteFunc(drops, func(d firewall.Drop) bool { return d.Family != family })
}
