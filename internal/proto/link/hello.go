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
	// hellosPerAge is how many hellos go in a time as long as the mean age of fleeting links.
	hellosPerAge = 6
)

func (t *Table) sayHello(ifc *Neighborhood) {
	ifc.interval = min(max(ifc.interval*5/4, quickestHello, time.Duration(len(ifc.links))*helloPerLink), ifc.longestHello())
	hello := &wire.Hello{Interval: ifc.interval, Multihomed: len(t.ifaces) > 1, Leaf: t.leaf, Emission: cmp.Or(ifc.Emission, DefaultEmission), Speed: ifc.Speed}
	for _, l := range ifc.links {
		hello.Neighbors = append(hello.Neighbors, wire.HeardFrom{ID: l.ID.Short(), Heard: l.inbound(), Power: l.PowerIn()})
		if ifc.Medium().Mobile {
			opinion := wire.Opinion{Cost: l.Cost(), Trust: t.handler.Reputation(l)}
			if l.Fading() {
				opinion.Cost = wire.Down
			}
			hello.Opinions = append(hello.Opinions, opinion)
		}
	}
	if extra := t.handler.Introduce(ifc, hello); extra != nil && len(ifc.links) <= wire.MaxNeighbors/2 {
		t.BroadcastOn(ifc, hello, extra)
	} else if t.BroadcastOn(ifc, hello); extra != nil { // with many neighbours, the two might not fit into one frame
		t.BroadcastOn(ifc, extra)
	}
	ifc.hello.Set(ifc.interval - t.Jitter(ifc.interval/4))
}

// longestHello returns how far apart hellos may get. Where links are fleeting, that follows how long they last.
func (ifc *Neighborhood) longestHello() time.Duration {
	m := ifc.Medium()
	var ages time.Duration
	youngAndLossy := false
	for _, l := range ifc.links {
		age := ifc.clock.Since(l.born)
		ages, youngAndLossy = ages+age, youngAndLossy || !l.Clean() && age < time.Minute
	}
	switch {
	case !youngAndLossy:
		return slowestHello
	case m.Fleeting:
		return min(max(ages/time.Duration(hellosPerAge*len(ifc.links)), m.LossyHello), slowestHello)
	}
	return m.LossyHello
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
	l.glossary = cmp.Or(h.Glossary, l.glossary)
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
