package link

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/wire"
)

// Hellos start quickly and back off while nothing changes.
const (
	quickestHello = 50 * time.Millisecond
	// helloPerLink keeps many nodes that start together from filling the air.
	helloPerLink = 60 * time.Millisecond
	newLinkHello = 500 * time.Millisecond

	slowestHello = 4 * time.Second
)

func (t *Table) sayHello(r *radio) {
	limit := slowestHello
	if slices.ContainsFunc(r.links, func(l *Link) bool { return !l.Clean() && t.Clock.Since(l.born) < time.Minute }) {
		limit = r.medium().LossyHello
	}
	r.interval = min(max(r.interval*5/4, quickestHello, time.Duration(len(r.links))*helloPerLink), limit)
	hello := &wire.Hello{Interval: r.interval, Multihomed: len(t.radios) > 1, Leaf: t.leaf, Emission: cmp.Or(r.Emission, DefaultEmission)}
	for _, l := range r.links {
		hello.Neighbors = append(hello.Neighbors, wire.HeardFrom{ID: l.ID.Short(), Heard: l.inbound(), Power: l.PowerIn()})
		if r.medium().Mobile {
			hello.Opinions = append(hello.Opinions, wire.Opinion{Cost: l.Cost(), Trust: t.handler.Reputation(l)})
		}
	}
	if extra := t.handler.Introduce(hello); extra != nil && len(r.links) <= wire.MaxNeighbors/2 {
		t.broadcastOn(r, hello, extra)
	} else if t.broadcastOn(r, hello); extra != nil { // together they might not fit
		t.broadcastOn(r, extra)
	}
	r.hello.Set(r.interval - t.Jitter(r.interval/4))
}

// hurry restarts the back-off on every interface from that interval.
func (t *Table) hurry(interval time.Duration) {
	for _, r := range t.radios {
		r.hurry(interval)
	}
}

func (r *radio) hurry(interval time.Duration) {
	if r.hello.Pending() {
		r.interval = min(r.interval, interval)
		r.hello.Within(interval)
	}
}

func (l *Link) onHello(h *wire.Hello) {
	l.interval, l.Multihomed = min(max(h.Interval, quickestHello), 8*slowestHello), h.Multihomed
	l.Factor, l.emission, l.hears, l.opinions = h.Factor, h.Emission, h.Neighbors, h.Opinions
	self := l.table.Keys.ID().Short()
	for _, entry := range h.Neighbors {
		if entry.ID == self {
			l.reported, l.needed = entry.Heard, entry.Power
		}
	}
	if l.Leaf != h.Leaf {
		l.Leaf = h.Leaf
		l.table.handler.LinkChanged(l)
	}
}
