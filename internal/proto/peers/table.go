// Package peers is the table of other nodes: the newest signed statement of
// each, and which of them owns an address or a prefix. It knows nothing of routes.
package peers

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/address"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const (
	maxPeers = 4096
	// Memory is how long after a node was last heard of or used it becomes dormant. Its statement and
	// its claims stay for as long as there is room, but the other layers drop what they keep about it.
	Memory = 30 * time.Minute
)

// signatureRate bounds the checks that one neighbour can cause.
var signatureRate = clock.Rate{PerSecond: 250, Burst: 500}

// Peer is another node. Only the table changes its fields.
type Peer struct {
	ID        wire.NodeID
	Statement *wire.Statement // the newest; nil once the node is forgotten
	Renewed   time.Time       // when that came
	Claimed   []netip.Prefix  // the addresses and prefixes of it that are believed

	attested      wire.Standing
	touched, used time.Time
	dormant, gone bool
}

// Dormant reports whether the peer has been neither heard of nor used for a long time.
func (p *Peer) Dormant() bool { return p.dormant }

// MarkGone says whether the peer seems to have left the mesh. If so, it is the first to make room.
func (p *Peer) MarkGone(gone bool) { p.gone = gone }

// Use notes traffic to or from the peer, which protects it from eviction.
func (p *Peer) Use(now time.Time) { p.touched, p.used, p.dormant = now, now, false }

// Used returns when Use was last called.
func (p *Peer) Used() time.Time { return p.used }

// Attest takes what the peer has said of itself in a handshake, which no relay can have swapped for something older.
func (p *Peer) Attest(s wire.Standing) {
	if s.Seq > p.attested.Seq {
		p.attested = s
	}
}

// Standing returns the newest that the peer has said of itself, in a statement or a handshake. It must not be forgotten.
func (p *Peer) Standing() wire.Standing {
	if p.attested.Seq > p.Statement.Seq {
		return p.attested
	}
	return p.Statement.Standing()
}

// Can reports whether the peer claims the abilities.
func (p *Peer) Can(a wire.Abilities) bool { return !p.Forgotten() && p.Standing().Abilities.Has(a) }

// Forgotten reports whether the peer has left the table.
func (p *Peer) Forgotten() bool { return p.Statement == nil }

// Events is the news that the table has for the layers above.
type Events struct {
	Added, Dormant, Forgotten func(*Peer)
	// Renewed, if set, says that a peer has a newer statement.
	Renewed func(*Peer)
	// Withdrawn says that packets for a prefix no longer go to a peer.
	Withdrawn func(*Peer, netip.Prefix)
}

// Table is the nodes that this one has heard of.
type Table struct {
	// Genuine checks a statement's signature.
	Genuine func(*wire.Statement) bool

	env    link.Env
	plan   *address.Plan
	self   *local.Self
	events Events

	byID   map[wire.NodeID]*Peer
	all    []*Peer // oldest first
	checks clock.Buckets[*link.Link]

	claims   map[netip.Prefix]*Claim
	networks []*Claim // those for more than one address, the longest first
}

// New returns an empty table.
func New(env link.Env, plan *address.Plan, self *local.Self, events Events) *Table {
	return &Table{
		Genuine: identity.Genuine, env: env, plan: plan, self: self, events: events, byID: map[wire.NodeID]*Peer{}, claims: map[netip.Prefix]*Claim{},
	}
}

// ByID returns a peer, or nil.
func (t *Table) ByID(id wire.NodeID) *Peer { return t.byID[id] }

// All returns the peers, oldest first. The caller must not change the slice.
func (t *Table) All() []*Peer { return t.all }

// Wanted returns the peer that a request asks for, or nil if it is not known.
func (t *Table) Wanted(ask *wire.Ask) *Peer {
	switch {
	case ask == nil:
		return nil
	case !ask.Node.IsZero():
		return t.byID[ask.Node]
	case ask.Address.IsValid():
		return t.Holder(ask.Address)
	}
	return nil
}

// Verify checks the signature of a statement that a neighbour brought, unless the neighbour has caused too many checks.
func (t *Table) Verify(from *link.Link, s *wire.Statement) bool {
	return t.mayCheck(from) && t.genuine(s)
}

func (t *Table) genuine(s *wire.Statement) bool {
	t.env.Out.Count(output.SignatureChecks)
	ok := t.Genuine(s)
	if !ok {
		t.env.Out.Drop(output.Forged)
	}
	return ok
}

func (t *Table) mayCheck(from *link.Link) bool {
	ok := t.checks.Allow(t.env.Clock.Now(), from, signatureRate)
	if !ok {
		t.env.Out.Drop(output.RateLimited)
	}
	return ok
}

// Learn takes in a statement, and returns its node; or nil if the statement is
// this node's own or is not genuine. One that tells nothing new is not checked,
// so the caller must go on with the peer's statement, not with s.
func (t *Table) Learn(from *link.Link, s *wire.Statement) *Peer {
	id := s.Key.ID()
	p := t.byID[id]
	switch {
	case p != nil && s.Seq <= p.Statement.Seq:
	case !t.mayCheck(from):
		return nil
	case id == t.self.ID():
		if !t.self.Signed(s.Seq) && t.genuine(s) {
			t.self.SawOwn(s.Seq)
		}
		return nil
	case !t.genuine(s):
		return nil
	default:
		if p == nil {
			p = t.add(id)
		}
		p.Statement, p.Renewed = s, t.env.Clock.Now()
		t.updateClaims(p)
		if stopped := s.Details != nil && s.Details.Leaving; !stopped {
			t.restore(p)
			t.self.Contest(s)
		}
		if t.events.Renewed != nil {
			t.events.Renewed(p)
		}
	}
	p.touched, p.dormant = t.env.Clock.Now(), false
	return p
}

func (t *Table) add(id wire.NodeID) *Peer {
	if len(t.all) >= maxPeers {
		t.evict()
	}
	p := &Peer{ID: id}
	t.byID[id], t.all = p, append(t.all, p)
	t.events.Added(p)
	return p
}

// evict makes room for many at once. Nodes that never carried traffic go first,
// and of those the gone and then the newest: a flood of made-up identities then displaces itself,
// and not the owners of addresses.
func (t *Table) evict() {
	t.env.Troubles.Report(trouble.Full{Table: trouble.Nodes, Size: maxPeers},
		trouble.Terms{Lasts: Memory, While: func() bool { return len(t.all) > maxPeers*7/8 }})
	order := slices.Clone(t.all)
	slices.Reverse(order)
	rank := func(p *Peer) int {
		if p.gone {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(order, func(a, b *Peer) int { return cmp.Or(a.used.Compare(b.used), rank(a)-rank(b)) })
	for _, p := range order[:maxPeers/16] {
		t.env.Out.Drop(output.TableFull)
		t.forget(p)
	}
	t.all = slices.DeleteFunc(t.all, (*Peer).Forgotten)
}

// Expire reports the peers that have become dormant.
func (t *Table) Expire() {
	for _, p := range t.all {
		if !p.dormant && t.env.Clock.Since(p.touched) > Memory {
			p.dormant = true
			t.events.Dormant(p)
		}
	}
}

func (t *Table) forget(p *Peer) {
	p.Statement = nil
	t.updateClaims(p)
	delete(t.byID, p.ID)
	t.events.Forgotten(p)
}
