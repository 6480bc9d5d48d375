package routing

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// This file is AOTDV's section 4.5: a relay tells the neighbours that send
// through it when its route is lost, and also when it moves or gets worse.

const (
	// upstreamBusy is how lately a neighbour must have sent through this node to be told of a change at once.
	// Any other is told when its next packet comes.
	upstreamBusy = 10 * time.Second
	// errorRepeat is how often a route error is repeated to a neighbour that keeps sending.
	errorRepeat = 200 * time.Millisecond
)

var (
	updateRate  = clock.Rate{PerSecond: 10, Burst: 5}
	unknownRate = clock.Rate{PerSecond: 20, Burst: 20}
)

// upstream is a neighbour that may send through this node: the paper's predecessor.
type upstream struct {
	link    *link.Link
	seen    time.Time // when it last sent a packet, or was sent a reply
	sending time.Time // when it last sent a packet

	known  bool       // whether told is what it believes
	told   *wire.Path // nil for no route
	toldAt time.Time
	bucket clock.Bucket
}

func (d *Destination) upstream(l *link.Link, now time.Time) *upstream {
	i := slices.IndexFunc(d.upstreams, func(u *upstream) bool { return u.link == l })
	if i < 0 {
		i, d.upstreams = len(d.upstreams), append(d.upstreams, &upstream{link: l})
	}
	d.upstreams[i].seen = now
	return d.upstreams[i]
}

func (u *upstream) remember(p *route.Path) {
	u.known, u.told = true, nil
	if p != nil {
		told := p.After(0)
		u.told = &told
	}
}

// current reports whether the neighbour's picture of this node's route is good enough.
func (u *upstream) current(p *route.Path) bool {
	if !u.known || u.told == nil || p == nil {
		return u.known && u.told == nil && p == nil
	}
	if !u.told.SameNodes(p.Path) || u.told.MTU() != p.MTU() || !route.SameLoad(*u.told, p.Path) {
		return false
	}
	for i, hop := range p.Hops[:len(p.Hops)-1] {
		if conduct(u.told.Hops[i].Out) != conduct(hop.Out) {
			return false
		}
	}
	var plain route.Policy
	return !plain.Better(*u.told, p.Path) && !plain.Better(p.Path, *u.told)
}

// conduct returns the part of a rating that is about the relay and not the link, with its trust in coarse steps.
func conduct(r wire.Rating) wire.Rating {
	return wire.Rating{Trust: r.Trust / 5, Probation: r.Probation, Rumoured: r.Rumoured, Busy: r.Busy, OtherPrefix: r.OtherPrefix}
}

// Replied notes that a neighbour was sent a reply, and so may send through this
// node. taken is the path in the reply if plain packets do follow that, and else nil.
func (d *Destination) Replied(now time.Time, to *link.Link, taken *route.Path) {
	if u := d.upstream(to, now); taken != nil {
		u.remember(taken)
	} else {
		u.known = false
	}
}

// InTransit notes a plain packet that a neighbour wants forwarded.
func (t *Table) InTransit(from *link.Link, dst netip.Addr) {
	d := t.To(t.below.Peers.Holder(dst))
	if d == nil || t.below.Service.Foe(from.ID) {
		if t.unknown.Allow(t.env.Clock.Now(), from, unknownRate) {
			from.Deliver(&wire.Update{Address: dst})
		}
		return
	}
	u := d.upstream(from, t.env.Clock.Now())
	u.sending = t.env.Clock.Now()
	if u.told == nil && t.env.Clock.Since(u.toldAt) > errorRepeat {
		u.known = false
	}
	t.UsePlain(d, false)
	if !u.known {
		t.tell(d, u, dst)
	}
}

func (t *Table) updateUpstreams(d *Destination) {
	d.upstreams = slices.DeleteFunc(d.upstreams, func(u *upstream) bool { return u.link.Closed() })
	for _, u := range d.upstreams {
		switch {
		case u.current(t.offered(d)):
		case t.env.Clock.Since(u.sending) < upstreamBusy:
			t.tell(d, u, t.below.Plan.Of(d.ID))
		default:
			u.known = false
		}
	}
}

// offered returns the path that this node offers its neighbours, or nil.
func (t *Table) offered(d *Destination) *route.Path {
	if t.below.Self.Leaf() {
		return nil
	}
	return d.Active
}

func (t *Table) tell(d *Destination, u *upstream, addr netip.Addr) {
	p, update := t.offered(d), &wire.Update{Address: addr}
	// While a spare is being fetched, the news may yet be good.
	premature := (p == nil || t.Medium(d).LocalRepair && u.known) && d.Fetching(t.env.Clock.Now())
	if premature || !u.bucket.Allow(t.env.Clock.Now(), updateRate) {
		return
	}
	if p != nil {
		if !d.Advertised {
			d.Advertise(p)
			t.env.Clock.After(0, func() { t.Reselect(d) })
		}
		update.Target, update.Path, update.Distance = d.Statement, p.Path, d.Distance
	}
	u.remember(p)
	u.toldAt = t.env.Clock.Now()
	u.link.Deliver(update)
}

// Update takes the news that a next hop's route has moved or is lost.
func (t *Table) Update(from *link.Link, u *wire.Update) {
	if u.Target == nil {
		if d := t.To(t.below.Peers.Holder(u.Address)); d != nil {
			t.retract(d, from)
		}
		return
	}
	d := t.ToNode(u.Path.End())
	if u.Path.From != from.ID || d == nil || d.OfferOf(from) == nil {
		t.env.Out.Drop(output.Misrouted) // this node does not send through it
		return
	}
	if t.below.Peers.Learn(from, u.Target) == nil {
		return
	}
	path := wire.Path{From: t.below.Self.ID()}.Then(t.below.Rater.HopTo(from, d.OfferOf(from).Hops[0].Back)).Then(u.Path.Hops...)
	if !path.Valid() {
		t.retract(d, from)
		return
	}
	if old := d.OfferOf(from); t.Churning(d) && !old.SameNodes(path) { // among moving nodes, a relay leaves a path because it has broken
		old.Broken = true
	}
	t.below.Topology.Record(t.env.Clock.Now(), path)
	d.Offer(d.Learn(t.env.Clock.Now(), from, path), u.Distance, true)
	t.Learnt(d)
}

// retract handles a neighbour's loss of its route.
func (t *Table) retract(d *Destination, via *link.Link) {
	lost := func(p *route.Path) bool { return p.Via == via && len(p.Hops) > 1 }
	if d.history.Live() { // a bad relay may have taken the neighbour's route, which says nothing of source routes through it
		for _, p := range d.Paths {
			p.Offered = p.Offered && !lost(p)
		}
		t.Reselect(d)
	} else if d.Break(lost) {
		t.Reselect(d)
	}
}
