package peers

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/address"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const (
	maxNetworks = 256
	maxRivals   = 16
)

// Claim is an address or a prefix, and the nodes that say it is theirs. It
// belongs to the first of them that answers. A default route is the
// exception: any gateway will do.
type Claim struct {
	Prefix netip.Prefix
	owners []*Peer
	silent []*Peer // the owners that have failed a challenge since their last statement
}

// Owner returns the node that packets go to.
func (c *Claim) Owner() *Peer {
	for _, p := range c.owners {
		if !slices.Contains(c.silent, p) {
			return p
		}
	}
	return c.owners[0]
}

// Claimants returns all the nodes that make the claim; none once it has left the table. The caller must not change the slice.
func (c *Claim) Claimants() []*Peer { return c.owners }

// Contested reports whether another node would take the claim over from a silent owner.
func (c *Claim) Contested() bool { return len(c.owners)-len(c.silent) > 1 }

// DefaultRoute reports whether the claim is the gateways'.
func (c *Claim) DefaultRoute() bool { return c.Prefix.Bits() == 0 }

// Prefer puts a claimant first, and reports whether it is one.
func (c *Claim) Prefer(p *Peer) bool {
	i := slices.Index(c.owners, p)
	if i > 0 {
		c.owners[0], c.owners[i] = p, c.owners[0]
	}
	return i >= 0
}

// Rank puts the owners in the order of a score, the lowest first.
func (c *Claim) Rank(score func(*Peer) wire.Cost) {
	slices.SortStableFunc(c.owners, func(a, b *Peer) int { return int(score(a) - score(b)) })
}

// Addresses returns the addresses that a peer may be believed to hold.
func (t *Table) Addresses(p *Peer) []netip.Addr {
	held := slices.DeleteFunc(slices.Clone(p.Statement.Addresses), func(a netip.Addr) bool { return !t.plan.Claimable(a) })
	return append(held, t.plan.Of(p.ID))
}

// Holds reports whether addr is a peer's own, rather than one behind it.
func (t *Table) Holds(p *Peer, addr netip.Addr) bool {
	claimed := t.plan.Claimable(addr) && slices.Contains(p.Statement.Addresses, addr)
	return claimed || addr.Is6() && addr == t.plan.Of(p.ID)
}

// Reaches reports whether addr is a peer's own, or in a network that it is believed to have behind it.
func (t *Table) Reaches(p *Peer, addr netip.Addr) bool {
	return t.Holds(p, addr) || slices.ContainsFunc(p.Claimed, func(c netip.Prefix) bool { return t.plan.Covers(c, addr) })
}

// PlanChanged weighs every claim again, after the accepted ranges have changed.
func (t *Table) PlanChanged() {
	for _, p := range t.all {
		t.updateClaims(p)
	}
	t.env.Out.Changed |= output.TunPrefixes
}

// updateClaims brings a peer's claims into line with its statement.
func (t *Table) updateClaims(p *Peer) {
	var claimed []netip.Prefix
	if !p.Forgotten() {
		for _, addr := range t.Addresses(p) {
			claimed = append(claimed, address.Host(addr))
		}
		for _, prefix := range p.Statement.Prefixes {
			if t.plan.Believes(prefix) {
				claimed = append(claimed, prefix)
			}
		}
	}
	for _, prefix := range p.Claimed {
		if c := t.claims[prefix]; c != nil && !slices.Contains(claimed, prefix) {
			t.withdraw(c, p)
		}
	}
	p.Claimed = claimed
	for _, prefix := range claimed {
		t.addClaim(prefix, p)
	}
}

func (t *Table) addClaim(prefix netip.Prefix, p *Peer) {
	c := t.claims[prefix]
	if c == nil {
		c = &Claim{Prefix: prefix}
		if !prefix.IsSingleIP() || !t.plan.InMesh(prefix.Addr()) {
			if len(t.networks) == maxNetworks && !t.evictNetwork() {
				t.env.Out.Drop(output.TableFull)
				t.env.Troubles.Report(trouble.Full{Table: trouble.Networks, Size: maxNetworks},
					trouble.Terms{While: func() bool { return len(t.networks) == maxNetworks }})
				return
			}
			t.networks = append(t.networks, c)
			slices.SortStableFunc(t.networks, func(a, b *Claim) int { return b.Prefix.Bits() - a.Prefix.Bits() })
			t.env.Out.Changed |= output.TunPrefixes
		}
		t.claims[prefix] = c
	}
	if slices.Contains(c.owners, p) {
		return
	}
	if c.Lapsed() { // the owner may be back, so it must fail a new challenge before a rival takes over
		c.silent = nil
		t.env.Out.Changed |= output.TunPrefixes
	}
	if len(c.owners) == maxRivals { // the oldest and the newest claimants are kept
		t.withdraw(c, c.owners[maxRivals/2])
	}
	c.owners = append(c.owners, p)
}

// evictNetwork drops a claim that has lapsed or whose owners are dormant, and reports
// whether there was one. It takes the least lately used, so those never used go first.
func (t *Table) evictNetwork() bool {
	var worst *Claim
	for _, c := range t.networks {
		idle := c.Lapsed() || !slices.ContainsFunc(c.owners, func(p *Peer) bool { return !p.dormant })
		if idle && (worst == nil || c.Owner().used.Before(worst.Owner().used)) {
			worst = c
		}
	}
	if worst == nil {
		return false
	}
	t.env.Out.Drop(output.TableFull)
	for _, p := range slices.Clone(worst.owners) {
		t.withdraw(worst, p)
	}
	return true
}

// withdraw takes a claim from a peer, until its next statement.
func (t *Table) withdraw(c *Claim, p *Peer) {
	same, lapsed := func(owner *Peer) bool { return owner == p }, c.Lapsed()
	c.owners, c.silent = slices.DeleteFunc(c.owners, same), slices.DeleteFunc(c.silent, same)
	if !lapsed && c.Lapsed() { // only silent owners are left, and they may be back by now
		c.silent = nil
	}
	t.events.Withdrawn(p, c.Prefix)
	if len(c.owners) > 0 {
		return
	}
	delete(t.claims, c.Prefix)
	if i := slices.Index(t.networks, c); i >= 0 {
		t.networks = slices.Delete(t.networks, i, i+1)
		t.env.Out.Changed |= output.TunPrefixes
	}
}

// Claim returns the claim to exactly that prefix, or nil.
func (t *Table) Claim(prefix netip.Prefix) *Claim { return t.claims[prefix] }

// Networks returns the claims to more than one address, the longest prefix first. The caller must not change the slice.
func (t *Table) Networks() []*Claim { return t.networks }

// Lookup returns the most specific claim to addr, or nil. One that has lapsed counts only if all have.
func (t *Table) Lookup(addr netip.Addr) *Claim {
	specific := t.claims[address.Host(addr)]
	if specific != nil && !specific.Lapsed() {
		return specific
	}
	for _, c := range t.networks {
		switch {
		case !t.plan.Covers(c.Prefix, addr):
		case !c.Lapsed():
			return c
		case specific == nil:
			specific = c
		}
	}
	return specific
}

// Holder returns the node whose own address addr is, or nil.
func (t *Table) Holder(addr netip.Addr) *Peer {
	if c := t.claims[address.Host(addr)]; c != nil && t.Holds(c.Owner(), addr) {
		return c.Owner()
	}
	return nil
}

// TunPrefixes returns the ranges outside the mesh whose packets should reach the TUN:
// what is accepted, and within an accepted default route, what has been announced and has not lapsed.
// The LANs that a shared uplink serves are not among them, since only answers may go there.
func (t *Table) TunPrefixes() []netip.Prefix {
	prefixes := slices.DeleteFunc(slices.Clone(t.plan.Accept), func(p netip.Prefix) bool {
		return address.Within(p, t.plan.Prefix4) || address.Within(p, t.plan.Prefix6)
	})
	for _, c := range t.networks {
		covers := func(p netip.Prefix) bool { return p == c.Prefix || p.Bits() > 0 && address.Within(c.Prefix, p) }
		acceptedOutside := t.plan.AcceptsNetwork(c.Prefix) && !address.Within(c.Prefix, t.plan.Prefix4)
		if !c.Lapsed() && acceptedOutside && !slices.ContainsFunc(prefixes, covers) {
			prefixes = append(prefixes, c.Prefix)
		}
	}
	return prefixes
}
