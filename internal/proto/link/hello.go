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

func (t *Table) sayHello(ifc *Neighborhood) {
	limit := slowestHello
	if slices.ContainsFunc(ifc.links, func(l *Link) bool { return !l.Clean() && t.Clock.Since(l.born) < time.Minute }) {
		limit = ifc.Medium().LossyHello
	}
	ifc.interval = min(max(ifc.interval*5/4, quickestHello, time.Duration(len(ifc.links))*helloPerLink), limit)
	hello := &wire.Hello{Interval: ifc.interval, Multihomed: len(t.ifaces) > 1, Leaf: t.leaf, Emission: cmp.Or(ifc.Emission, DefaultEmission), Speed: ifc.Speed}
	for _, l := range ifc.links {
		hello.Neighbors = append(hello.Neighbors, wire.HeardFrom{ID: l.ID.Short(), Heard: l.inbound(), Power: l.PowerIn()})
		if ifc.Medium().Mobile {
			hello.Opinions = append(hello.Opinions, wire.Opinion{Cost: l.Cost(), Trust: t.handler.Reputation(l)})
		}
	}
	if extra := t.handler.Introduce(ifc, hello); extra != nil && len(ifc.links) <= wire.MaxNeighbors/2 {
		t.BroadcastOn(ifc, hello, extra)
	} else if t.BroadcastOn(ifc, hello); extra != nil { // with many neighbours, the two might not fit into one frame
		t.BroadcastOn(ifc, extra)
	}
	ifc.hello.Set(ifc.interval - t.Jitter(ifc.interval/4))
}

// resetHelloInterval restarts the hello back-off on every interface, from the given interval.
func (t *Table) resetHelloInterval(interval time.Duration) {
	for _, ifc := range t.ifaces {
		ifc.resetHelloInterval(interval)
	}
}

func (ifc *Neighborhood) resetHelloInterval(interval time.Duration) {
	if ifc.hello.Pending() {
		ifc.interval = min(ifc.interval, interval)
		ifc.hello.Within(interval)
	}
}

func (l *Link) onHello(h *wire.Hello) {
	l.interval, l.Multihomed = min(max(h.Interval, quickestHello), 8*slowestHello), h.Multihomed
	l.Factor, l.emission, l.hears, l.opinions = h.Factor, h.Emission, h.Neighbors, h.Opinions
	l.iface.mostHeard = len(slices.MaxFunc(l.iface.links, func(a, b *Link) int { return len(a.hears) - len(b.hears) }).hears)
	self := l.table.Keys.ID().Short()
	for _, entry := range h.Neighbors {
		if entry.ID == self {
			l.reported, l.needed = entry.Heard, entry.Power
		}
	}
	if l.Leaf != h.Leaf || l.Capacity.farPort != h.Speed {
		l.Leaf, l.Capacity.farPort = h.Leaf, h.Speed
		l.table.handler.LinkChanged(l)
	}
}
