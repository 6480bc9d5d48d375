package link

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is what a full interface does about a stranger. It needs no link to one that its
// neighbours reach, so it gives up a link only for one that would otherwise be left out. On a
// switch of any size the links therefore settle once each pair has neighbours in common.

const (
	// enoughRelays is through how many neighbours a node must be reachable to need no link of its own.
	enoughRelays = 2
	// inUseFor is how long after its last data a link cannot be given up.
	inUseFor = time.Minute
	// tenure is the time that a new link is given to come into use, and to show in hellos.
	tenure = 5 * time.Second
	// mostGuests is how many never used links may have displaced others. Beyond that, they displace each other.
	mostGuests = 8
)

var (
	displacementRate = clock.Rate{PerSecond: 1, Burst: mostGuests}
	// spotCheckRate is how often a full interface greets a stranger that has links of its own, to learn
	// its key and so whether the neighbours reach it. That is how two full switches join.
	spotCheckRate = clock.Rate{PerSecond: 0.1, Burst: 1}
)

// Use notes that data crossed the link, in either direction.
func (l *Link) Use() { l.used = l.table.Clock.Now() }

func (ifc *Neighborhood) full() bool { return len(ifc.links) >= wire.MaxNeighbors }

// reaches reports whether the neighbours' hellos show that a node needs no link of its own.
func (ifc *Neighborhood) reaches(id wire.NodeID) bool {
	relays := 0
	for _, l := range ifc.links {
		if l.Up() && !l.Leaf && indexOf(l.hears, id.Short()) >= 0 {
			if relays++; relays == enoughRelays {
				return true
			}
		}
	}
	return false
}

// onStranger answers a frame from a station that has no link. A broadcast has a tag for each of its
// sender's links. A full sender is left to do the inviting, since only it knows whether it can make room.
func (t *Table) onStranger(ifc *Neighborhood, s output.Station, kind wire.Kind, tags int) {
	broadcast := kind == wire.KindBroadcast
	switch {
	case !ifc.full():
		if !broadcast || tags < wire.MaxNeighbors {
			t.invite(ifc, s)
		}
	case broadcast && tags < enoughRelays:
		if t.invite(ifc, s); t.findOffer(s) != nil {
			t.findOffer(s).leftOut = true
		}
	case ifc.spotChecks.Allow(t.Clock.Now(), spotCheckRate):
		t.invite(ifc, s)
	}
}

// findRoom reports whether a station with that key can have a link, and returns the link that must go first, if any.
func (t *Table) findRoom(ifc *Neighborhood, o *offer, key wire.PublicKey) (spare *Link, ok bool) {
	if !ifc.full() {
		return nil, true
	}
	if i := slices.IndexFunc(ifc.links, func(l *Link) bool { return !l.Up() }); i >= 0 {
		return ifc.links[i], true
	}
	// The stranger's own word counts too, or two false neighbours could keep it out by saying that they hear it.
	leftOut := o != nil && o.leftOut || !ifc.reaches(key.ID())
	if leftOut && ifc.displacements.Ready(t.Clock.Now(), displacementRate) {
		spare = t.leastNeeded(ifc)
	}
	return spare, spare != nil
}

// leastNeeded returns the working link that can best be spared, or nil if none can.
func (t *Table) leastNeeded(ifc *Neighborhood) *Link {
	var guests, unused, idle []*Link
	for _, l := range ifc.links {
		switch {
		case l.used.IsZero() && l.guest:
			guests = append(guests, l)
		case l.used.IsZero():
			unused = append(unused, l)
		case t.Clock.Since(l.used) > inUseFor:
			idle = append(idle, l)
		}
	}
	if len(guests) >= mostGuests {
		unused, idle = nil, nil
	}
	young := func(l *Link) bool { return t.Clock.Since(l.born) < tenure }
	guests = slices.DeleteFunc(guests, young)
	// The choice is random, since all nodes on a switch choose at once and must not all drop the same one.
	for _, links := range [][]*Link{unused, guests, idle} {
		redundant := slices.DeleteFunc(slices.Clone(links), func(l *Link) bool { return !ifc.reaches(l.ID) })
		if len(redundant) > 0 {
			return redundant[t.Rand.IntN(len(redundant))]
		}
	}
	// No link has a way round it. A stranger then takes the place of the latest, and never of a neighbour that has carried data.
	if len(guests) > 0 {
		return guests[0]
	}
	if len(unused) > 0 && !young(unused[len(unused)-1]) {
		return unused[len(unused)-1]
	}
	return nil
}

// displace gives up a link to make room, and reports whether it was one that worked.
func (t *Table) displace(l *Link) bool {
	worked := l.Up()
	if worked {
		l.iface.displacements.Allow(t.Clock.Now(), displacementRate)
		l.Send(new(wire.Goodbye))
		t.reportFull(l.iface)
	}
	t.remove(l)
	return worked
}
