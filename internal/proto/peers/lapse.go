package peers

import (
	"slices"

	"meshd/internal/proto/address"
	"meshd/internal/proto/output"
)

// This file is what becomes of a claim whose owner does not answer. The owner
// keeps its place, and has the claim back with its next statement.

// Lapsed reports whether every node that makes the claim has failed a challenge.
func (c *Claim) Lapsed() bool { return len(c.silent) > 0 && len(c.silent) == len(c.owners) }

// Suspend passes over a claim's owner, which has failed a challenge.
func (t *Table) Suspend(c *Claim) {
	if c.Lapsed() {
		return
	}
	owner := c.Owner()
	c.silent = append(c.silent, owner)
	t.events.Withdrawn(owner, c.Prefix)
	if c.Lapsed() {
		t.env.Out.Changed |= output.TunPrefixes
	}
}

// restore ends the suspensions of a peer that has made a new statement.
func (t *Table) restore(p *Peer) {
	for _, prefix := range p.Claimed {
		c := t.claims[prefix]
		if c == nil || !slices.Contains(c.silent, p) {
			continue
		}
		if c.Lapsed() {
			t.env.Out.Changed |= output.TunPrefixes
		}
		standIn := c.Owner()
		c.silent = slices.DeleteFunc(c.silent, func(other *Peer) bool { return other == p })
		if c.Owner() != standIn {
			t.events.Withdrawn(standIn, prefix)
		}
	}
}

// Enclosed reports whether a claim is to a network whose packets would have another
// way if it lapsed: a shorter prefix, or this node's own uplink.
func (t *Table) Enclosed(c *Claim) bool {
	addr := c.Prefix.Addr()
	if c.DefaultRoute() || t.Holds(c.Owner(), addr) && c.Prefix.IsSingleIP() {
		return false
	}
	return t.self.BypassesMesh(addr) || slices.ContainsFunc(t.networks, func(outer *Claim) bool {
		return outer != c && !outer.Lapsed() && address.Within(c.Prefix, outer.Prefix) && t.plan.Covers(outer.Prefix, addr)
	})
}
