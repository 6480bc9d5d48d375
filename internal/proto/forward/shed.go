package forward

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/address"
	"meshd/internal/proto/output"
)

// shedAtOnce is how many packets leave a full hold together, which spreads the cost of choosing them.
const shedAtOnce = maxHeld / 8

// shed makes room in a full hold, at the expense of those that fill it. It drops the packets of the source
// that has the most there: first those for addresses with no known owner, then those for the subnet that has the most, then the oldest.
func (f *Forwarder) shed() {
	bySource, bySubnet := map[netip.Addr]int{}, map[netip.Prefix]int{}
	for i := range f.held {
		p := &f.held[i].packet
		bySource[p.Src]++
		bySubnet[address.Subnet(p.Dst)]++
	}
	claims := make([][4]int, len(f.held)) // the lowest has the least claim to its place; the last number is its index
	for i := range f.held {
		p, owned := &f.held[i].packet, 0
		if c := f.below.Peers.Lookup(p.Dst); c != nil && !c.DefaultRoute() {
			owned = 1
		}
		claims[i] = [...]int{-bySource[p.Src], owned, -bySubnet[address.Subnet(p.Dst)], i}
	}
	slices.SortFunc(claims, func(a, b [4]int) int { return slices.Compare(a[:], b[:]) })
	for _, claim := range claims[:shedAtOnce] {
		h := &f.held[claim[3]]
		f.env.Out.Drop(output.HoldFull)
		f.uncount(h)
		*h = held{}
	}
	f.held = slices.DeleteFunc(f.held, func(h held) bool { return h.packet.Raw == nil })
}
