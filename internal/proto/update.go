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
	"meshd/internal/wire"
)

// This file is AOTDV's section 4.5: a relay tells the neighbours that send
// through it when its route is lost, and also when it moves or gets worse.

const (
	// upstreamBusy is how lately a neighbour must have sent through us to be told of a change at once.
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

func (d *destination) upstream(l *link.Link, now time.Time) *upstream {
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

// current reports whether the neighbour's picture of our route is good enough.
func (u *upstream) current(p *route.Path) bool {
	if !u.known || u.told == nil || p == nil {
		return u.known && u.told == nil && p == nil
	}
	if !u.told.SameNodes(p.Path) || u.told.MTU() != p.MTU() {
		return false
	}
	for i, hop := range p.Hops[:len(p.Hops)-1] {
		was := u.told.Hops[i].Out
		if was.Probation != hop.Out.Probation || was.Rumoured != hop.Out.Rumoured || was.Busy != hop.Out.Busy || was.Trust/5 != hop.Out.Trust/5 {
			return false
		}
	}
	var plain route.Policy
	return !plain.Better(*u.told, p.Path) && !plain.Better(p.Path, *u.told)
}

// inTransit notes a plain packet that a neighbour wants forwarded.
func (n *Node) inTransit(from *link.Link, dst netip.Addr) {
	d := n.holder(dst)
	if d == nil || n.community.Refuses(from.ID) {
		if n.unknown.Allow(n.clock.Now(), from, unknownRate) {
			from.Deliver(&wire.Update{Address: dst})
		}
		return
	}
	u := d.upstream(from, n.clock.Now())
	u.sending = n.clock.Now()
	if u.told == nil && n.clock.Since(u.toldAt) > errorRepeat {
		u.known = false
	}
	n.carry(d, false)
	if !u.known {
		n.tell(d, u, dst)
	}
}

func (n *Node) updateUpstreams(d *destination) {
	d.upstreams = slices.DeleteFunc(d.upstreams, func(u *upstream) bool { return u.link.Closed() })
	for _, u := range d.upstreams {
		switch {
		case u.current(n.offered(d)):
		case n.clock.Since(u.sending) < upstreamBusy:
			n.tell(d, u, identity.IPv6(n.settings.Prefix6, d.id))
		default:
			u.known = false
		}
	}
}

// offered returns the path that this node offers its neighbours, or nil.
func (n *Node) offered(d *destination) *route.Path {
	if n.leaf {
		return nil
	}
	return d.Active
}

func (n *Node) tell(d *destination, u *upstream, addr netip.Addr) {
	p, update := n.offered(d), &wire.Update{Address: addr}
	// While a spare is being fetched, the news may yet be good.
	if (p == nil || n.links.OnAir() && u.known) && n.fetching(d) || !u.bucket.Allow(n.clock.Now(), updateRate) {
		return
	}
	if p != nil {
		if !d.Advertised {
			d.Advertise(p)
			n.clock.After(0, func() { n.reconsider(d) })
		}
		update.Target, update.Path, update.Distance = d.statement, p.Path, d.Distance
	}
	u.remember(p)
	u.toldAt = n.clock.Now()
	u.link.Deliver(update)
}

func (n *Node) onUpdate(from *link.Link, u *wire.Update) {
	if u.Target == nil {
		if d := n.holder(u.Address); d != nil {
			n.retract(d, from)
		}
		return
	}
	d := n.byID[u.Path.End()]
	if u.Path.From != from.ID || d == nil || d.OfferOf(from) == nil {
		n.out.Drop(output.Misrouted) // we do not send through it
		return
	}
	if n.learn(from, u.Target) == nil {
		return
	}
	path := wire.Path{From: n.id}.Then(n.hopTo(from, d.OfferOf(from).Hops[0].Back)).Then(u.Path.Hops...)
	if !path.Valid() {
		n.retract(d, from)
		return
	}
	n.chart(path)
	d.Offer(d.Learn(n.clock.Now(), from, path), u.Distance, true)
	n.reconsider(d)
	n.release()
}

// retract handles a neighbour's loss of its route.
func (n *Node) retract(d *destination, via *link.Link) {
	if d.Break(func(p *route.Path) bool { return p.Via == via && len(p.Hops) > 1 }) {
		n.reconsider(d)
	}
}
