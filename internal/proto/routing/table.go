// Package routing keeps the paths to every known node, chooses among them
// (AOTDV, 4.3), and makes the kernel's routes and the neighbours follow the
// choice. It renews and repairs paths by unicast. It never floods.
package routing

import (
	"slices"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/cooperation"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/rating"
	"meshd/internal/proto/route"
	"meshd/internal/proto/topology"
	"meshd/internal/wire"
)

const (
	// BusyFor is how long after a packet a destination is busy. It is then looked at every reviewPeriod.
	BusyFor      = 3 * time.Second
	reviewPeriod = 250 * time.Millisecond
	// FreshRoute is how lately a path must have been used or learnt to be relied on without a check.
	FreshRoute = 5 * time.Second
)

// Settings are the operator's.
type Settings struct {
	Paths    int // AOTDV's k
	Lifetime time.Duration
}

// Events is what the table asks of and tells the layers above.
type Events struct {
	// Steer lets the senders of wrapped packets choose among a destination's paths again.
	// It reports whether there are any, and whether the default class must travel wrapped.
	Steer func(*Destination) (senders, wrapDefault bool)
	// Sourcing says that this node's own packets are going to a destination, which may deserve a search for better paths.
	Sourcing func(d *Destination, best *route.Path)
	// Improved says that a packet which lacked a route may have one now.
	Improved func()
	// Reviewed follows each periodic look at the busy destinations.
	Reviewed func()
}

// Layers are those below the table.
type Layers struct {
	Links    *link.Table
	Plan     *address.Plan
	Self     *local.Self
	Peers    *peers.Table
	Service  *cooperation.Service
	Rater    *rating.Rater
	Topology *topology.Cache
	Map      *topology.Map
}

// Table is the routing table.
type Table struct {
	Settings Settings

	env    link.Env
	below  Layers
	events Events

	byPeer   map[*peers.Peer]*Destination
	busy     []*Destination
	reviewer *clock.Timer
	untapped bool

	unknown   clock.Buckets[*link.Link]
	breakages clock.Buckets[wire.NodeID]
}

// Destination is a peer with the paths to it.
type Destination struct {
	*peers.Peer
	route.Entry

	installed []output.Route // one for each address that traffic has gone to
	upstreams []*upstream
	since     time.Time // when the active path last changed
	took      wire.Path // what it changed to
	divert    bool

	plain    time.Time // when a plain packet last went to it
	own      time.Time // when a packet that entered the mesh here did
	sourcing time.Time // when such packets began, after a pause
	busy     bool
	packets  int // own ones, since the spares were last refreshed
	sent     int // own ones, since they began or a path was guessed

	fetched  time.Time // until when a fetch may be on its way
	reminder clock.Bucket
	repair   repair
	guessing guessing

	history  route.History
	changes  clock.Bucket     // of the path changes that the destination tells of
	untold   *wire.PathChange // the latest failure, until the destination has been told
	wrapping clock.Backoff    // is not due while receipts need this node's packets wrapped
}

// Diverted reports whether this node's own packets must travel wrapped: by their
// strategy, because the next hop sees no fault in a path that this node avoids, for receipts
// to prove them, or because a relay has other mesh prefixes.
func (d *Destination) Diverted() bool { return d.divert }

// Busy reports whether packets have gone to the destination lately.
func (d *Destination) Busy() bool { return d.busy }

// LastPath returns the path that was last active, if any has been.
func (d *Destination) LastPath() wire.Path { return d.took }

// CarriesPlain reports whether plain packets have.
func (d *Destination) CarriesPlain(now time.Time) bool { return now.Sub(d.plain) < BusyFor }

// SourcingSince returns when this node's own packets began to go to the destination, after a long pause.
func (d *Destination) SourcingSince() time.Time { return d.sourcing }

// New returns an empty table.
func New(below Layers, settings Settings, events Events) *Table {
	t := &Table{Settings: settings, env: below.Links.Env, below: below, events: events, byPeer: map[*peers.Peer]*Destination{}}
	t.reviewer = t.env.Clock.NewTimer(t.review)
	return t
}

// Add makes room for the paths to a new peer.
func (t *Table) Add(p *peers.Peer) { t.byPeer[p] = &Destination{Peer: p} }

// Forget drops the paths and the kernel routes to a peer.
func (t *Table) Forget(p *peers.Peer) {
	d := t.byPeer[p]
	d.Remove(func(*route.Path) bool { return true })
	t.syncKernel(d)
	delete(t.byPeer, p)
	t.busy = slices.DeleteFunc(t.busy, func(other *Destination) bool { return other == d })
}

// To returns the paths to a peer, or nil for a nil peer.
func (t *Table) To(p *peers.Peer) *Destination { return t.byPeer[p] }

// ToNode returns the paths to a node, or nil if it is not known.
func (t *Table) ToNode(id wire.NodeID) *Destination { return t.byPeer[t.below.Peers.ByID(id)] }

// Busy returns the destinations that carry traffic. The caller must not change the slice.
func (t *Table) Busy() []*Destination { return t.busy }

// Medium returns the settings of the kind of link on which packets for d leave.
func (t *Table) Medium(d *Destination) *medium.Profile {
	switch {
	case d.Active != nil:
		return d.Active.Via.Medium()
	case len(d.Paths) > 0:
		return d.Paths[0].Via.Medium()
	}
	return t.below.Links.ScarcestMedium()
}

// Policy returns how the default class ranks the paths to d.
func (t *Table) Policy(d *Destination) route.Policy {
	policy := t.below.Rater.Policy()
	policy.Medium, policy.History, policy.Now = t.Medium(d), &d.history, t.env.Clock.Now()
	policy.Loaded = d.Active != nil && d.Active.Via.Neighborhood().Loaded(t.env.Clock.Now())
	return policy
}

// UsePlain notes a plain packet for d. own says that it entered the mesh here.
func (t *Table) UsePlain(d *Destination, own bool) {
	d.plain = t.env.Clock.Now()
	t.Use(d, own)
}

// Use notes a packet for d.
func (t *Table) Use(d *Destination, own bool) {
	now := t.env.Clock.Now()
	d.Use(now)
	if own {
		if now.Sub(d.own) > t.Settings.Lifetime {
			d.sourcing, d.sent = now, 0
		}
		d.own, d.packets = now, min(d.packets+1, packetsPerRefresh)
		d.sent = min(d.sent+1, packetsPerRefresh)
	}
	if !d.busy {
		t.dropDenied(d)
		d.busy, t.busy = true, append(t.busy, d)
		t.reviewer.Within(reviewPeriod)
		t.below.Rater.Renew()
		t.Reselect(d)
	}
}

func (t *Table) review() {
	t.ReselectBusy()
	t.events.Reviewed()
	t.busy = slices.DeleteFunc(t.busy, func(d *Destination) bool {
		d.busy = t.env.Clock.Since(d.Used()) < BusyFor
		return !d.busy
	})
	if len(t.busy) > 0 {
		t.reviewer.Set(reviewPeriod)
	}
}

// Stale reports whether a moment lies more than a route's lifetime back.
func (t *Table) Stale(moment time.Time) bool { return t.env.Clock.Since(moment) > t.Settings.Lifetime }

// Expire drops the paths to d that have not been used (AOTDV, 4.5).
func (t *Table) Expire(d *Destination) {
	d.upstreams = slices.DeleteFunc(d.upstreams, func(u *upstream) bool { return t.Stale(u.seen) })
	if len(d.Paths) > 0 {
		d.Remove(func(p *route.Path) bool { return t.Stale(p.Learnt) && t.Stale(p.Used) })
		t.dropDenied(d)
		t.Reselect(d)
	}
}
