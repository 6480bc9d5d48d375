package delivery

import (
	"slices"
	"time"

	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	// deliveryMemory is how many packets the estimate of a route's delivery remembers.
	deliveryMemory = 64
	// A flow is unproven after mostDoubts packets whose arrival proves little, with no pause of doubtMemory between them.
	mostDoubts  = 3
	doubtMemory = 15 * time.Second
)

// Judge weighs the receipts of one flow. The zero Judge has seen nothing.
type Judge struct {
	// Plain says that the flow is plain IP, of which the destination sees only a sample, and that unauthenticated.
	Plain bool

	conversations []*conversation
	latest        *conversation
	offered       int  // packets since the last Pick
	tcp           bool // there has been some
	pressing      bool // a retransmission waits to be asked about

	doubts     int // doubtful packets that have arrived lately
	doubted    time.Time
	lostInARow int // of all conversations together
	picked     time.Time
	rate       float64  // packets a second, between the last two queries
	unopened   unproven // of the first packets of all conversations

	all, openings  tally
	route          wire.Route // of the latest packet settled
	arrived, asked float64    // on that route
}

// Fate is what a receipt says of one packet.
type Fate int

// The fates.
const (
	Arrived Fate = iota
	Lost
	// Spotted and Unknown are for a packet that the destination may not have sampled: it did see it, or did not.
	Spotted
	Unknown
)

// Verdict is what the receipts so far amount to.
type Verdict struct {
	Arrived, Lost int // in the latest receipt, on the present route
	// Suspect, if not empty, are packets of which more were lost than the links explain.
	Suspect []Item
	// Failed lists the routes that have been shown not to deliver. Stalled says that a conversation got nothing through.
	Failed  []wire.Route
	Stalled bool
	// Unproven says that receipts cannot tell whether some conversation arrives.
	Unproven bool
}

// Weigh takes the fates of the packets in one query. present is the flow's route now, and rtt its round trip.
func (j *Judge) Weigh(items []Item, fates []Fate, present wire.Route, rtt time.Duration) (v Verdict) {
	var touched []*conversation
	for n, i := range items {
		if !slices.Contains(touched, i.of) {
			touched = append(touched, i.of)
		}
		if i.opening {
			j.noteProof(&j.unopened, i, fates[n])
		}
		if i.doubtful && (fates[n] == Arrived || fates[n] == Spotted) {
			j.noteDoubt(i.At)
		}
		if j.noteProof(&i.of.unproven, i, fates[n]); fates[n] == Spotted || fates[n] == Unknown {
			continue
		}
		i.Lost = fates[n] == Lost
		j.settle(i, max(rtt, leastBurst))
		switch {
		case !slices.Equal(i.Route, present):
		case i.Lost:
			v.Lost++
		default:
			v.Arrived++
		}
	}
	tallies := []*tally{&j.all, &j.openings}
	for _, c := range touched {
		tallies = append(tallies, &c.tally)
		// A route that has been left, because a link broke, is judged only if that keeps happening.
		if c.run.stalled() && slices.Equal(c.run.route, present) {
			v.Failed, v.Stalled, v.Suspect = withRoute(v.Failed, present), true, c.trail
		}
		v.Unproven = v.Unproven || c.unproven.reaches(j.Plain)
	}
	for _, t := range tallies {
		if t.failure.Evidence() >= trust.Proof {
			for _, route := range t.routes {
				v.Failed = withRoute(v.Failed, route)
			}
		}
		if v.Suspect == nil && v.Lost > 0 && t.suspicion.Evidence() >= trust.Suspicion {
			v.Suspect = t.trail
		}
	}
	v.Unproven = v.Unproven || j.doubts >= mostDoubts || j.unopened.reaches(j.Plain)
	return v
}

// noteProof keeps count of the packets that receipts leave open. The sight of a packet that could as well have
// been missed counts for little, or a relay could blind the destination and then drop a share.
func (j *Judge) noteProof(u *unproven, i Item, fate Fate) {
	switch {
	case fate == Unknown:
		u.add(1, i.At)

	case fate == Spotted && j.Plain:
		u.add(-1.0/16, i.At)
	case j.Plain:
		u.add(-1, i.At)
	default:
		*u = unproven{}
	}
}

func (j *Judge) noteDoubt(at time.Time) {
	if at.Sub(j.doubted) > doubtMemory {
		j.doubts = 0
	}
	j.doubts, j.doubted = j.doubts+1, at
}

func (j *Judge) settle(i Item, burst time.Duration) {
	if j.lostInARow++; !i.Lost {
		j.lostInARow = 0
	}
	i.of.run.add(i)
	i.of.add(i, burst)
	if j.all.add(i, burst); i.opening {
		j.openings.add(i, burst)
	}
	if !slices.Equal(j.route, i.Route) {
		j.route, j.arrived, j.asked = i.Route, 0, 0
	}
	if j.asked++; !i.Lost {
		j.arrived++
	}
	if j.asked > deliveryMemory {
		j.arrived, j.asked = j.arrived*deliveryMemory/j.asked, deliveryMemory
	}
}

// Delivery returns the share of its latest packets that a route delivered; or guess, if it is not the one last heard of.
func (j *Judge) Delivery(route wire.Route, guess float64) float64 {
	switch {
	case j.asked == 0 || !slices.Equal(j.route, route):
		return guess
	case j.arrived == 0:
		return 0
	}
	// The question is asked right after a run of bad luck, so a small sample overstates the loss.
	const benefit = 4
	return (j.arrived + benefit) / (j.asked + benefit)
}

// Blatant reports whether the flow is fast, and has lately lost every packet of every conversation.
func (j *Judge) Blatant() bool {
	const fastFlow = 40
	return j.rate >= fastFlow && j.lostInARow > lossesPerBurst
}

// Heavy reports whether the flow carries TCP, or has sent plenty of packets since the last query.
func (j *Judge) Heavy(plenty int) bool { return j.offered >= plenty || j.tcp }

// Losing reports whether the flow has lately lost more than its links explain.
func (j *Judge) Losing() bool { return j.all.suspicion.Evidence() > trust.Suspicion/2 }

// MayBeStalling reports whether a packet waits to be asked about whose loss could show that its conversation has stalled.
func (j *Judge) MayBeStalling() bool {
	return j.pressing || slices.ContainsFunc(j.conversations, func(c *conversation) bool {
		return c.run.losses > 0 && len(c.waiting) > 0 && !c.run.stalled()
	})
}

// Inquired notes that an inquiry has been sent about the losses so far, so that they do not cause another.
func (j *Judge) Inquired() {
	forget := func(t *tally) { t.suspicion, t.trail = trust.Detector{}, nil }
	forget(&j.all)
	forget(&j.openings)
	for _, c := range j.conversations {
		forget(&c.tally)
	}
}

// Reset forgets all evidence, and the packets that wait, once it has been acted on.
func (j *Judge) Reset() {
	j.all, j.openings, j.arrived, j.asked, j.doubts, j.pressing = tally{}, tally{}, 0, 0, 0, false
	j.unopened = unproven{}
	for _, c := range j.conversations {
		c.waiting, c.tally, c.run.losses, c.unproven = nil, tally{}, 0, unproven{}
	}
}
