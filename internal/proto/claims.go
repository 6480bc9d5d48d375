package proto

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

const (
	maxNetworks = 256
	maxRivals   = 16

	challengeFloods = 3
	challengeWait   = 500 * time.Millisecond
	challengePause  = 5 * time.Second
)

// claim is an address or a prefix, and the nodes that say it is theirs. It
// belongs to the first for as long as that one answers. A default route is the
// exception: any gateway will do.
type claim struct {
	prefix     netip.Prefix
	owners     []*destination
	challenged time.Time
	used       time.Time // by a packet that entered the mesh here
}

type claims struct {
	byPrefix map[netip.Prefix]*claim
	networks []*claim // those for more than one address, the longest first
}

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// addressesOf returns the addresses that d may be believed to hold.
func (n *Node) addressesOf(d *destination) []netip.Addr {
	held := slices.DeleteFunc(slices.Clone(d.statement.Addresses), func(a netip.Addr) bool { return !n.claimable(a) })
	return append(held, identity.IPv6(n.settings.Prefix6, d.id))
}

func (n *Node) claimable(addr netip.Addr) bool {
	return n.settings.InMesh(addr) && (addr.Is4() || identity.HandPicked(addr))
}

// heldBy reports whether addr is d's own, rather than one behind it.
func (n *Node) heldBy(d *destination, addr netip.Addr) bool {
	return n.claimable(addr) && slices.Contains(d.statement.Addresses, addr) ||
		addr.Is6() && addr == identity.IPv6(n.settings.Prefix6, d.id)
}

// updateClaims brings d's claims into line with its statement.
func (n *Node) updateClaims(d *destination) {
	var now []netip.Prefix
	if !d.forgotten() {
		for _, addr := range n.addressesOf(d) {
			now = append(now, host(addr))
		}
		for _, p := range d.statement.Prefixes {
			if n.settings.believes(p) {
				now = append(now, p)
			}
		}
	}
	for _, p := range d.claimed {
		if c := n.byPrefix[p]; c != nil && !slices.Contains(now, p) {
			n.withdraw(c, d)
		}
	}
	d.claimed = now
	for _, p := range now {
		n.stake(p, d)
	}
}

func (n *Node) stake(p netip.Prefix, d *destination) {
	c := n.byPrefix[p]
	if c == nil {
		c = &claim{prefix: p}
		if !p.IsSingleIP() || !n.settings.InMesh(p.Addr()) {
			if len(n.networks) == maxNetworks {
				n.out.Drop(output.TableFull)
				return
			}
			n.networks = append(n.networks, c)
			slices.SortStableFunc(n.networks, func(a, b *claim) int { return b.prefix.Bits() - a.prefix.Bits() })
			n.out.Changed |= output.TunPrefixes
		}
		n.byPrefix[p] = c
	}
	if !slices.Contains(c.owners, d) {
		if len(c.owners) == maxRivals {
			c.owners = slices.Delete(c.owners, maxRivals/2, maxRivals/2+1)
		}
		c.owners = append(c.owners, d)
	}
}

func (n *Node) withdraw(c *claim, d *destination) {
	c.owners = slices.DeleteFunc(c.owners, func(owner *destination) bool { return owner == d })
	n.uninstall(d, c.prefix)
	if len(c.owners) > 0 {
		return
	}
	delete(n.byPrefix, c.prefix)
	if i := slices.Index(n.networks, c); i >= 0 {
		n.networks = slices.Delete(n.networks, i, i+1)
		n.out.Changed |= output.TunPrefixes
	}
}

// lookup returns the most specific claim to addr, or nil.
func (n *Node) lookup(addr netip.Addr) *claim {
	if c := n.byPrefix[host(addr)]; c != nil {
		return c
	}
	for _, c := range n.networks {
		if n.settings.covers(c.prefix, addr) {
			return c
		}
	}
	return nil
}

// holder returns the node whose own address addr is, or nil.
func (n *Node) holder(addr netip.Addr) *destination {
	if c := n.byPrefix[host(addr)]; c != nil && n.heldBy(c.owners[0], addr) {
		return c.owners[0]
	}
	return nil
}

// rankGateways puts the gateway to use first. The one in use stays while it can
// be reached and trusted, since a change of NAT breaks every connection.
func (n *Node) rankGateways(c *claim) {
	score := func(d *destination) wire.Cost {
		if best := d.Best(n.policy, nil, nil); best != nil {
			return n.policy.Score(best.Path)
		}
		return route.Unusable
	}
	first := c.owners[0]
	if best := first.Best(n.policy, nil, nil); best != nil && n.policy.Trusted(best.Path) && n.clock.Since(c.used) < n.settings.RouteLifetime {
		return
	}
	slices.SortStableFunc(c.owners, func(a, b *destination) int { return int(score(a) - score(b)) })
}

// challenge asks a claim's owner for a fresh statement, if it has a rival, and
// hands the claim on if none comes.
func (n *Node) challenge(c *claim) {
	if len(c.owners) < 2 || c.prefix.Bits() == 0 || n.clock.Since(c.challenged) < challengePause {
		return
	}
	owner, began := c.owners[0], n.clock.Now()
	c.challenged = began
	var round func(left int)
	round = func(left int) {
		switch {
		case len(c.owners) < 2 || c.owners[0] != owner || !owner.renewed.Before(began):
		case left > 0:
			if n.flood(&wire.Ask{Node: owner.id, Direct: true}, owner.statement.Seq) {
				left--
			}
			n.clock.After(challengeWait, func() { round(left) })
		default:
			n.withdraw(c, owner)
			c.challenged = time.Time{}
			n.out.Log(slog.LevelInfo, "an address has a new owner, since the old one no longer answers",
				slog.String("prefix", c.prefix.String()), output.Node("old", owner.id), output.Node("new", c.owners[0].id))
			n.release()
		}
	}
	round(challengeFloods)
}

// TunPrefixes returns the ranges outside the mesh whose packets should reach the TUN:
// what is accepted, and within an accepted default route, what has been announced.
func (n *Node) TunPrefixes() []netip.Prefix {
	caught := slices.DeleteFunc(slices.Clone(n.settings.Accept), func(p netip.Prefix) bool {
		return Within(p, n.settings.Prefix4) || Within(p, n.settings.Prefix6)
	})
	for _, c := range n.networks {
		covered := func(p netip.Prefix) bool { return p == c.prefix || p.Bits() > 0 && Within(c.prefix, p) }
		if !Within(c.prefix, n.settings.Prefix4) && !slices.ContainsFunc(caught, covered) {
			caught = append(caught, c.prefix)
		}
	}
	return caught
}
