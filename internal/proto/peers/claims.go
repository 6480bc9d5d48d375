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
// belongs to the first for as long as that one answers. A default route is the
// exception: any gateway will do.
type Claim struct {
	Prefix netip.Prefix
	owners []*Peer
}

// Owner returns the node that packets go to.
func (c *Claim) Owner() *Peer { return c.owners[0] }

// Contested reports whether more than one node makes the claim.
func (c *Claim) Contested() bool { return len(c.owners) > 1 }

// DefaultRoute reports whether the claim is the gateways'.
func (c *Claim) DefaultRoute() bool { return c.Prefix.Bits() == 0 }

// Rank puts the owners in the order of a score, the lowest first.
func (c *Claim) Rank(score func(*Peer) wire.Cost) {
	slices.SortStableFunc(c.owners, func(a, b *Peer) int { return int(score(a) - score(b)) })
}

// Addresses returns the addresses that a peer may be believed to hold.
func (d *Directory) Addresses(p *Peer) []netip.Addr {
	held := slices.DeleteFunc(slices.Clone(p.Statement.Addresses), func(a netip.Addr) bool { return !d.plan.Claimable(a) })
	return append(held, d.plan.Of(p.ID))
}

// Holds reports whether addr is a peer's own, rather than one behind it.
func (d *Directory) Holds(p *Peer, addr netip.Addr) bool {
	claimed := d.plan.Claimable(addr) && slices.Contains(p.Statement.Addresses, addr)
	return claimed || addr.Is6() && addr == d.plan.Of(p.ID)
}

// Reaches reports whether addr is a peer's own, or in a network that it is believed to have behind it.
func (d *Directory) Reaches(p *Peer, addr netip.Addr) bool {
	return d.Holds(p, addr) || slices.ContainsFunc(p.Claimed, func(c netip.Prefix) bool { return d.plan.Covers(c, addr) })
}

// PlanChanged weighs every claim again, after the accepted ranges have changed.
func (d *Directory) PlanChanged() {
	for _, p := range d.all {
		d.updateClaims(p)
	}
	d.env.Out.Changed |= output.TunPrefixes
}

// updateClaims brings a peer's claims into line with its statement.
func (d *Directory) updateClaims(p *Peer) {
	var claimed []netip.Prefix
	if !p.Forgotten() {
		for _, addr := range d.Addresses(p) {
			claimed = append(claimed, address.Host(addr))
		}
		for _, prefix := range p.Statement.Prefixes {
			if d.plan.Believes(prefix) {
				claimed = append(claimed, prefix)
			}
		}
	}
	for _, prefix := range p.Claimed {
		if c := d.claims[prefix]; c != nil && !slices.Contains(claimed, prefix) {
			d.Withdraw(c, p)
		}
	}
	p.Claimed = claimed
	for _, prefix := range claimed {
		d.addClaim(prefix, p)
	}
}

func (d *Directory) addClaim(prefix netip.Prefix, p *Peer) {
	c := d.claims[prefix]
	if c == nil {
		c = &Claim{Prefix: prefix}
		if !prefix.IsSingleIP() || !d.plan.InMesh(prefix.Addr()) {
			if len(d.networks) == maxNetworks {
				d.env.Out.Drop(output.TableFull)
				d.env.Troubles.Report(trouble.Full{Table: trouble.Networks, Size: maxNetworks},
					trouble.Terms{While: func() bool { return len(d.networks) == maxNetworks }})
				return
			}
			d.networks = append(d.networks, c)
			slices.SortStableFunc(d.networks, func(a, b *Claim) int { return b.Prefix.Bits() - a.Prefix.Bits() })
			d.env.Out.Changed |= output.TunPrefixes
		}
		d.claims[prefix] = c
	}
	if !slices.Contains(c.owners, p) {
		if len(c.owners) == maxRivals { // the oldest and the newest claimants are kept
			c.owners = slices.Delete(c.owners, maxRivals/2, maxRivals/2+1)
		}
		c.owners = append(c.owners, p)
	}
}

// Withdraw takes a claim from a peer, until its next statement.
func (d *Directory) Withdraw(c *Claim, p *Peer) {
	c.owners = slices.DeleteFunc(c.owners, func(owner *Peer) bool { return owner == p })
	d.events.Withdrawn(p, c.Prefix)
	if len(c.owners) > 0 {
		return
	}
	delete(d.claims, c.Prefix)
	if i := slices.Index(d.networks, c); i >= 0 {
		d.networks = slices.Delete(d.networks, i, i+1)
		d.env.Out.Changed |= output.TunPrefixes
	}
}

// Claim returns the claim to exactly that prefix, or nil.
func (d *Directory) Claim(prefix netip.Prefix) *Claim { return d.claims[prefix] }

// Networks returns the claims to more than one address, the longest prefix first. The caller must not change the slice.
func (d *Directory) Networks() []*Claim { return d.networks }

// Lookup returns the most specific claim to addr, or nil.
func (d *Directory) Lookup(addr netip.Addr) *Claim {
	if c := d.claims[address.Host(addr)]; c != nil {
		return c
	}
	for _, c := range d.networks {
		if d.plan.Covers(c.Prefix, addr) {
			return c
		}
	}
	return nil
}

// Holder returns the node whose own address addr is, or nil.
func (d *Directory) Holder(addr netip.Addr) *Peer {
	if c := d.claims[address.Host(addr)]; c != nil && d.Holds(c.Owner(), addr) {
		return c.Owner()
	}
	return nil
}

// TunPrefixes returns the ranges outside the mesh whose packets should reach the TUN:
// what is accepted, and within an accepted default route, what has been announced.
func (d *Directory) TunPrefixes() []netip.Prefix {
	prefixes := slices.DeleteFunc(slices.Clone(d.plan.Accept), func(p netip.Prefix) bool {
		return address.Within(p, d.plan.Prefix4) || address.Within(p, d.plan.Prefix6)
	})
	for _, c := range d.networks {
		covers := func(p netip.Prefix) bool { return p == c.Prefix || p.Bits() > 0 && address.Within(c.Prefix, p) }
		if !address.Within(c.Prefix, d.plan.Prefix4) && !slices.ContainsFunc(prefixes, covers) {
			prefixes = append(prefixes, c.Prefix)
		}
	}
	return prefixes
}
