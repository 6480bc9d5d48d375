package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// Each port has up to four tc filters. They run before netfilter and routing, and after the taps.
// Each slows forwarding by 2 to 3% even if it picks nothing, so only the first is there at all times.
const (
	arrivalSlot = 1 + iota // ingress: packets for this node's addresses arrive on mesh0
	transitSlot            // ingress: packets for other nodes go to the daemon, if the kernel does not forward them
	injectSlot             // egress: a frame to the port's own MAC comes back in, so that probes never go on the air
	catchSlot              // egress: a frame to probeMAC goes to the daemon
)

// filters returns those of one port. A packet that the access list forbids
// is left where it is, for nftables to drop and count.
func (f *Forwarding) filters(port rtnl.Link) []rtnl.Filter {
	h := f.host
	ingress, egress := rtnl.Hook{Ifindex: port.Index}, rtnl.Hook{Ifindex: port.Index, Egress: true}
	toHost, toDaemon := rtnl.Hook{Ifindex: h.tun.ifindex}, rtnl.Hook{Ifindex: h.tun.ifindex, Egress: true}
	filter := func(at rtnl.Hook, slot uint16, to rtnl.Hook, parts ...[]bpf.Instruction) rtnl.Filter {
		return rtnl.Filter{At: at, Slot: slot, To: to, Program: rtnl.Assemble(append(slices.Concat(parts...), pick))}
	}
	if h.access.EncryptedOnly { // the daemon drops them, so that this holds without nftables too
		toHost = toDaemon
	}
	var admitted []bpf.Instruction
	if h.access.Closed {
		admitted = anyOf(senders(h.access.Allowed)...)
	}

	var own, forged, forged4 []condition
	for _, addr := range h.addresses {
		own, forged = append(own, between(netip.Prefix{}, single(addr))), append(forged, between(single(addr), netip.Prefix{}))
		if addr.Is4() { // mesh0 would accept these, and a port does not
			forged4 = append(forged4, forged[len(forged)-1])
		}
	}
	var controls []bpf.Instruction
	var transit, probes []condition
	for _, prefix := range h.prefixes {
		ends := probeEnds(prefix, h.addresses)
		routed, unrouted := single(ends.Routed), single(ends.Unrouted)
		controls = append(controls, between(unrouted, unrouted).then(pick)...)
		if f.Bypassed(rtnl.FamilyOf(prefix.Addr())).Transit {
			transit, probes = append(transit, between(prefix, prefix)), append(probes, between(routed, unrouted), between(unrouted, routed))
		}
	}
	filters := []rtnl.Filter{filter(ingress, arrivalSlot, toHost, anyOf(addressedToUs), anyOf(own...), noneOf(forged4...), admitted)}
	if f.probing || len(transit) > 0 {
		filters = append(filters, filter(ingress, transitSlot, toDaemon, controls, anyOf(transit...), anyOf(addressedToUs),
			noneOf(slices.Concat(own, forged, probes, senders(h.access.Denied))...), admitted))
	}
	if f.probing {
		filters = append(filters,
			filter(egress, injectSlot, ingress, anyOf(toMAC(port.MAC))),
			filter(egress, catchSlot, toDaemon, anyOf(toMAC(probeMAC))))
	}
	return filters
}

func senders(macs []wire.MAC) []condition {
	conditions := make([]condition, len(macs))
	for i, mac := range macs {
		conditions[i] = fromMAC(mac)
	}
	return conditions
}

// syncFilters takes a refusal for a lack of the kernel's, which is no error: the
// ports still carry the mesh. CannotBypass and CannotProbe report it.
// The fast path depends on all that the filters do, so it is brought into line with them.
func (f *Forwarding) syncFilters(r *reconciler) {
	defer func() { _ = f.syncFastPath() }() // without it, packets take the ordinary way
	var wanted []rtnl.Filter
	for _, port := range f.host.portLinks() {
		wanted = append(wanted, f.filters(port)...)
	}
	found, err := r.conn.Filters()
	if r.failed(err) {
		return
	}
	f.ingressErr, f.egressErr = nil, nil
	converge(r, found, wanted, filterSlot, func(filter rtnl.Filter) error {
		err := r.conn.ReplaceFilter(filter)
		if err == nil {
			return nil
		}
		if err = portError(f.host.ports[filter.At.Ifindex].link, err); filter.At.Egress {
			f.egressErr = err
		} else {
			f.ingressErr = err
		}
		return errSkipped
	}, r.conn.DeleteFilter)
}

func filterSlot(f rtnl.Filter) rtnl.Filter { return rtnl.Filter{At: f.At, Slot: f.Slot} }

func portError(port rtnl.Link, err error) error {
	return fmt.Errorf("%s takes no tc filter (%w)", port.Name, errors.Unwrap(err))
}
