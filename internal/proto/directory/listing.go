package directory

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

// Listing describes a node.
type Listing struct {
	ID   wire.NodeID
	Name wire.Name // as it signed it
	// Label leads to this node and no other: it is its name if it holds that, and otherwise its Alias.
	// The Alias is the name and the start of the id, and works either way.
	Label, Alias string
	// Addresses are those that lead to it, IPv4 first.
	Addresses []netip.Addr
	Announced []netip.Prefix
	Groups    []netip.Addr
	Version   wire.Release // empty for an older node
	// Silent is how long ago it was last known to be alive.
	Silent     time.Duration
	Self, Gone bool
}

func (d *Directory) describe(e *entry) Listing {
	l := Listing{
		ID: e.ID, Name: e.name, Label: string(d.labelOf(e)), Alias: string(e.alias),
		Silent: d.env.Clock.Since(d.lastAlive(e)), Self: e == d.own, Gone: e.Gone,
	}
	if l.Self {
		l.Addresses, l.Announced = slices.Clone(d.self.Addresses()), slices.Clone(d.self.Statement().Prefixes)
	} else {
		l.Announced = slices.Clone(e.peer.Statement.Prefixes)
		l.Addresses = slices.DeleteFunc(d.peers.Addresses(e.peer), func(a netip.Addr) bool { return d.holding(a) != e && !d.outlives(e, a) })
	}
	if e.Record != nil && (l.Self || e.peer.Can(wire.KeepsDirectory)) {
		l.Version, l.Groups = e.Record.Details.Version, slices.Clone(e.Record.Details.Groups)
	}
	return l
}

// outlives reports whether an address is held by a node that has gone, so that a packet for it would move it to e.
func (d *Directory) outlives(e *entry, addr netip.Addr) bool {
	holder := d.holding(addr)
	return holder != nil && holder.Gone && !e.Gone && slices.Contains(d.peers.Claim(address.Host(addr)).Claimants(), e.peer)
}

func (d *Directory) labelOf(e *entry) Label {
	if d.names.holder(e.label) == e {
		return e.label
	}
	return e.alias
}

func (d *Directory) listed(e *entry) bool {
	return e != nil && d.env.Clock.Since(d.lastAlive(e)) <= Retention
}

func (d *Directory) find(e *entry) (Listing, bool) {
	if !d.listed(e) {
		return Listing{}, false
	}
	return d.describe(e), true
}

// Nodes lists every node, this one too, in the order of their labels.
func (d *Directory) Nodes() (list []Listing) {
	for _, e := range d.entries {
		if d.listed(e) {
			list = append(list, d.describe(e))
		}
	}
	slices.SortFunc(list, func(a, b Listing) int { return cmp.Compare(a.Label, b.Label) })
	return list
}

// Named returns the node that a label or an id leads to. Letter case does not matter.
func (d *Directory) Named(label string) (Listing, bool) {
	var id wire.NodeID
	if id.UnmarshalText([]byte(label)) == nil && d.byID[id] != nil {
		return d.find(d.byID[id])
	}
	return d.find(d.names.holder(Label(strings.ReplaceAll(strings.ToLower(label), "_", "-"))))
}

// Holding returns the node whose own address addr is.
func (d *Directory) Holding(addr netip.Addr) (Listing, bool) { return d.find(d.holding(addr)) }

func (d *Directory) holding(addr netip.Addr) *entry {
	if d.self.Holds(addr) {
		return d.own
	}
	if p := d.peers.Holder(addr); p != nil {
		return d.byID[p.ID]
	}
	return nil
}

// checkOwnName tells the operator of another node with this one's name, for as long as either is the worse for it.
func (d *Directory) checkOwnName() {
	if shared, ok := d.sharedName(); ok {
		d.env.Troubles.Report(shared, trouble.Terms{While: func() bool {
			now, _ := d.sharedName()
			return now == shared
		}})
	}
}

func (d *Directory) sharedName() (trouble.SharedName, bool) {
	own := d.own
	rival := d.names.holder(own.label)
	if rival == own {
		i := slices.IndexFunc(d.entries, func(e *entry) bool { return e != own && e.label == own.label && !e.Gone })
		if i < 0 {
			return trouble.SharedName{}, false
		}
		rival = d.entries[i]
	}
	if rival == nil {
		return trouble.SharedName{}, false
	}
	return trouble.SharedName{Name: own.name, Rival: rival.ID, Ours: string(d.labelOf(own)), Theirs: string(d.labelOf(rival)), Gone: rival.Gone}, true
}
