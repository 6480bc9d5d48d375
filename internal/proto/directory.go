package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

const (
	maxDestinations = 4096
	// memory is how long a node is remembered after it was last heard of or used.
	// Its distance must outlive every neighbour's path through us.
	memory      = 3 * LongestRouteLifetime
	sweepPeriod = 5 * time.Second
	// leastSenderLife lets a sender finish its retransmissions, however short routes live.
	leastSenderLife = 10 * time.Second
)

// signatureRate bounds the checks that one neighbour can cause.
var signatureRate = clock.Rate{PerSecond: 250, Burst: 500}

// destination is all that the node keeps about one other node.
type destination struct {
	route.Entry
	id        wire.NodeID
	statement *wire.Statement // the newest
	renewed   time.Time       // when that came
	claimed   []netip.Prefix  // its entries in claims
	touched   time.Time

	requests identity.Window // by sequence number
	flooding clock.Bucket
	reminder clock.Bucket

	upkeep
	senders []*sender
	inbox   stream.Inbox
}

// directory is the nodes that this one has heard of.
type directory struct {
	byID         map[wire.NodeID]*destination
	destinations []*destination // oldest first
	busy         []*destination // those that carry traffic
	checks       clock.Buckets[*link.Link]
	sweeper      *clock.Timer
	reviewer     *clock.Timer
}

func (n *Node) startDirectory() {
	n.byID, n.byPrefix, n.byKey = map[wire.NodeID]*destination{}, map[netip.Prefix]*claim{}, map[floodKey]*flood{}
	n.sweeper, n.reviewer = n.clock.NewTimer(n.sweep), n.clock.NewTimer(n.review)
}

func (n *Node) genuine(s *wire.Statement) bool {
	n.out.Count(output.SignatureChecks)
	ok := identity.Genuine(s)
	if !ok {
		n.out.Drop(output.Forged)
	}
	return ok
}

// mayCheck reports whether a neighbour may cause another signature check.
func (n *Node) mayCheck(from *link.Link) bool {
	ok := n.checks.Allow(n.clock.Now(), from, signatureRate)
	if !ok {
		n.out.Drop(output.RateLimited)
	}
	return ok
}

// learn takes in a statement, and returns its node; or nil if the statement is
// this node's own or is not genuine. One that tells nothing new is not checked,
// so the caller must go on with the destination's statement, not with s.
func (n *Node) learn(from *link.Link, s *wire.Statement) *destination {
	id := s.Key.ID()
	d := n.byID[id]
	switch {
	case d != nil && s.Seq <= d.statement.Seq:
	case !n.mayCheck(from):
		return nil
	case id == n.id:
		n.sawOwn(s)
		return nil
	case !n.genuine(s):
		return nil
	default:
		if d == nil {
			d = n.enter(id)
		}
		d.statement, d.renewed = s, n.clock.Now()
		n.updateClaims(d)
		n.contest(s)
	}
	d.touched = n.clock.Now()
	return d
}

func (n *Node) enter(id wire.NodeID) *destination {
	if len(n.destinations) >= maxDestinations {
		n.evict()
	}
	d := &destination{id: id}
	n.byID[id], n.destinations = d, append(n.destinations, d)
	n.sweeper.Within(sweepPeriod)
	return d
}

// evict makes room for many at once. Nodes that never carried traffic go first,
// and the newest of those: a flood of made-up identities then displaces itself,
// and not the owners of addresses.
func (n *Node) evict() {
	order := slices.Clone(n.destinations)
	slices.Reverse(order)
	slices.SortStableFunc(order, func(a, b *destination) int { return a.used.Compare(b.used) })
	for _, d := range order[:maxDestinations/16] {
		n.out.Drop(output.TableFull)
		n.forget(d)
	}
	n.compact()
}

func (n *Node) forget(d *destination) {
	d.Remove(func(*route.Path) bool { return true })
	n.closeSenders(d, func(*sender) bool { return true })
	n.priced.Forget(d.id)
	d.statement = nil
	n.updateClaims(d)
	n.syncKernel(d)
	delete(n.byID, d.id)
}

func (d *destination) forgotten() bool { return d.statement == nil }

func (n *Node) compact() {
	n.destinations = slices.DeleteFunc(n.destinations, (*destination).forgotten)
	n.busy = slices.DeleteFunc(n.busy, (*destination).forgotten)
}

// sweep expires what has not been used (AOTDV, 4.5).
func (n *Node) sweep() {
	n.renewPolicy()
	for _, d := range n.destinations {
		if n.clock.Since(d.touched) > memory {
			n.forget(d)
			continue
		}
		n.expire(d)
	}
	n.compact()
	n.expireFloods()
	n.expireAtlas()
	n.trust.ExpireRumours(n.clock.Now())
	if len(n.destinations) > 0 {
		n.sweeper.Set(sweepPeriod)
	}
}

func (n *Node) expire(d *destination) {
	stale := func(t time.Time) bool { return n.clock.Since(t) > n.settings.RouteLifetime }
	n.closeSenders(d, func(s *sender) bool { return stale(s.used) && n.clock.Since(s.used) > leastSenderLife })
	d.upstreams = slices.DeleteFunc(d.upstreams, func(u *upstream) bool { return stale(u.seen) })
	if len(d.Paths) > 0 {
		d.Remove(func(p *route.Path) bool { return stale(p.Learnt) && stale(p.Used) })
		n.reconsider(d)
	}
}
