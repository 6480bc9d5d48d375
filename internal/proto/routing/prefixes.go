package routing

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

// PrefixCheck finds the neighbours that have other mesh prefixes. Their kernels have no
// route for this node's plain packets, though their daemons relay wrapped ones.
type PrefixCheck struct{ routes *Table }

// NewPrefixCheck returns a check of the table's neighbours.
func NewPrefixCheck(routes *Table) PrefixCheck { return PrefixCheck{routes} }

// LinkUp checks a neighbour that is new. One whose greeting did
// not give its prefixes is asked for its statement, since its addresses may show them.
func (c PrefixCheck) LinkUp(l *link.Link) {
	if l.Prefixes != (wire.MeshPrefixes{}) {
		c.compare(l)
	} else {
		c.routes.Fetch(l, wire.Fetch{Route: wire.Route{c.routes.below.Self.ID(), l.ID}})
	}
}

// LinkChanged names a neighbour again whose link has recovered.
func (c PrefixCheck) LinkChanged(l *link.Link) {
	if l.OtherPrefix && l.Up() {
		c.compare(l)
	}
}

// Heard checks a neighbour again after a message that has brought its own statement.
func (c PrefixCheck) Heard(l *link.Link) {
	if l.Prefixes == (wire.MeshPrefixes{}) {
		c.compare(l)
	}
}

func (c PrefixCheck) compare(l *link.Link) {
	found := c.differences(l)
	for _, t := range found {
		c.routes.env.Troubles.Report(t, trouble.Terms{While: func() bool { return l.Up() && slices.Contains(c.differences(l), t) }})
	}
	if differs := len(found) > 0; differs != l.OtherPrefix {
		l.OtherPrefix = differs
		c.routes.ReselectVia(l)
	}
}

func (c PrefixCheck) differences(l *link.Link) (found []trouble.OtherPrefix) {
	plan, where := c.routes.below.Plan, trouble.Neighbor{MAC: l.MAC, Interface: l.InterfaceName()}
	var addresses []netip.Addr
	if p := c.routes.below.Peers.ByID(l.ID); p != nil {
		addresses = p.Statement.Addresses
	}
	for _, pair := range [...][2]netip.Prefix{{plan.Prefix4, l.Prefixes.IPv4}, {plan.Prefix6, l.Prefixes.IPv6}} {
		ours, theirs := pair[0], pair[1]
		stray := slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Is4() == ours.Addr().Is4() && !ours.Contains(a) })
		switch {
		case theirs.IsValid() && theirs != ours:
			found = append(found, trouble.OtherPrefix{Neighbor: where, Ours: ours, Theirs: theirs})
		case !theirs.IsValid() && stray >= 0:
			found = append(found, trouble.OtherPrefix{Neighbor: where, Ours: ours, Stray: addresses[stray]})
		}
	}
	return found
}

// wrappedOnly reports whether a path has a relay that cannot forward plain packets, because of its prefixes.
func wrappedOnly(p wire.Path) bool {
	return slices.ContainsFunc(p.Hops[:len(p.Hops)-1], func(h wire.Hop) bool { return h.Out.OtherPrefix })
}
