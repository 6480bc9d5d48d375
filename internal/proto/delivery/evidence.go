package delivery

import (
	"math"
	"slices"
	"time"

	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	// A full queue loses packets in a burst, which says little of the path. So of the
	// losses within one round trip, or leastBurst, only lossesPerBurst count towards a failure.
	leastBurst     = 100 * time.Millisecond
	lossesPerBurst = 2

	// A conversation has stalled when it has lost everything for leastStall, and chance explains that less than
	// stallChance does. On a clean path that takes two packets. Links are allowed twice the loss that they admit to.
	leastStall             = 150 * time.Millisecond
	stallChance            = 5e-4
	leastLoss, highestLoss = 0.02, 0.8
	// timeoutRarity makes a lost retransmission count for more. They are few, so they raise few false alarms, and the next is long in coming.
	timeoutRarity = 0.125

	// Receipts have failed to prove a conversation once they have said nothing of plainUnproven more of its
	// packets than they have settled, over leastUnproven. Of a wrapped one they are silent only at a
	// released destination that is busy, and there the sight of any packet has to do.
	plainUnproven   = 6
	wrappedUnproven = 64
	leastUnproven   = 1500 * time.Millisecond
)

// tally weighs the losses of some set of packets against what their links explain.
type tally struct {
	suspicion trust.Detector // of every loss, since the last inquiry
	trail     []Item         // the packets since that last stood at zero

	failure trust.Detector // of the losses that are not part of a burst
	routes  []wire.Route   // of the losses since that last stood at zero
	burst   time.Time
	inBurst int
}

func (t *tally) add(i Item, burst time.Duration) {
	t.suspicion.Add(i.Lost, i.Loss)
	if t.trail = append(t.trail, i); t.suspicion.Evidence() == 0 {
		t.trail = t.trail[:0]
	} else if len(t.trail) > wire.MaxDigests {
		t.trail = slices.Delete(t.trail, 0, 1)
	}
	if i.Lost {
		if i.At.Sub(t.burst) > burst {
			t.burst, t.inBurst = i.At, 0
		}
		if t.inBurst++; t.inBurst > lossesPerBurst {
			return
		}
		t.routes = withRoute(t.routes, i.Route)
	}
	if t.failure.Add(i.Lost, i.Loss); t.failure.Evidence() == 0 {
		t.routes = nil
	}
}

// withRoute adds a route to the end of a short list, or moves it there.
func withRoute(routes []wire.Route, route wire.Route) []wire.Route {
	const most = 4
	routes = slices.DeleteFunc(routes, func(r wire.Route) bool { return slices.Equal(r, route) })
	return append(routes[max(0, len(routes)-most+1):], route)
}

// run is the latest losses of a conversation, with no arrival among or after them.
type run struct {
	losses      int
	chance      float64
	first, last time.Time
	route       wire.Route
	// scattered is the share of the conversation's packets that have lately been lost between arrivals.
	// Where that is high, as under congestion, it takes a long run to tell a stall from more of the same.
	scattered float64
}

// scatterMemory is how many packets that share remembers.
const scatterMemory = 16

func (r *run) add(i Item) {
	if !slices.Equal(r.route, i.Route) {
		r.losses = 0
	}
	if !i.Lost {
		const kept = 1 - 1.0/scatterMemory
		r.scattered = (1 - (1-r.scattered)*math.Pow(kept, float64(r.losses))) * kept
		r.losses = 0
		return
	}
	chance := min(max(2*i.Loss, 2*r.scattered, leastLoss), highestLoss)
	if i.fast && !i.Timeout { // it has many more chances of a run by bad luck, and a longer run takes it no time
		chance = math.Cbrt(chance)
	}
	if r.losses == 0 {
		r.chance, r.first, r.route = 1, i.At, i.Route
	}
	if i.Timeout { // the loss that TCP timed out on counts in full, whether or not it was seen
		r.chance, chance = min(r.chance, chance), chance*timeoutRarity
		if before := i.At.Add(-TimeoutGap); before.Before(r.first) {
			r.first = before
		}
	}
	r.losses, r.chance, r.last = r.losses+1, r.chance*chance, i.At
}

func (r *run) stalled() bool {
	return r.losses > 0 && r.chance < stallChance && r.last.Sub(r.first) >= leastStall
}

// unproven counts the packets of a conversation that receipts said nothing of.
type unproven struct {
	count       float64
	first, last time.Time
}

func (u *unproven) add(change float64, at time.Time) {
	if u.count == 0 {
		u.first = at
	}
	u.count, u.last = max(0, u.count+change), at
}

func (u *unproven) reaches(plain bool) bool {
	enough := u.count >= wrappedUnproven || plain && u.count >= plainUnproven
	return enough && u.last.Sub(u.first) >= leastUnproven
}
