package multicast

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// A node that relays says all that it has to with the packets. One that does not sends an Interest: to graft
// itself onto a parent that does not list it, to prune itself off a relay that should not, or to ask for a packet.

const (
	// crossing is the least time for which a neighbour's frames may predate what this node has just sent it.
	crossing = 20 * time.Millisecond
	// interestRetry is how long an Interest waits when the flow has sent too many.
	interestRetry = 50 * time.Millisecond
)

// flight returns how long an answer from a neighbour may take.
func flight(l *link.Link) time.Duration { return max(crossing, 2*l.RoundTrip.Smoothed()) }

var (
	interestsPerFlow = clock.Rate{PerSecond: 40, Burst: 10}
	interestsInAll   = clock.Rate{PerSecond: 200, Burst: 100}
)

// branch returns the node's own Branch.
func (f *flow) branch() wire.Branch {
	b := wire.Branch{Depth: f.depth, Wanted: f.wanted, Latest: f.latest}
	if f.parent != nil {
		b.Parent = f.parent.id.Short()
	}
	for back := range min(f.latest, wire.BitmapSize-1) + 1 {
		if p := f.packets[f.latest-back]; p != nil && !p.waiting {
			b.Kept |= 1 << back
		}
	}
	for _, g := range f.gaps {
		b.Missing |= b.Bit(g.number)
	}
	return b
}

func (f *flow) hearInterest(from *link.Link, b wire.Branch) {
	n := f.neighbor(from.ID)
	if f.hearBranch(n, b); n.child {
		f.sendLater(n)
	}
	f.review()
}

// prune has a relay told that this node does not need it, unless that news is on its way.
func (f *flow) prune(n *neighbor) {
	if l := f.linkTo(n); l != nil && f.r.env.Clock.Since(n.told) > flight(l) {
		n.mistaken = true
		f.interest.Within(f.pause(l))
	}
}

// pause lets the node's own relaying, or another's Interest, make an Interest needless.
func (f *flow) pause(l *link.Link) time.Duration {
	return l.Medium().MulticastJitter + time.Millisecond + f.r.env.Jitter(min(medium.Jitter(len(l.Neighborhood().Links())), 2*crossing))
}

func (f *flow) needsGraft() bool { return f.wanted && f.parent != nil && !f.parent.servesUs }

// planInterest sets the timer for what the parent has yet to be told.
func (f *flow) planInterest() {
	if !f.wanted || f.parent == nil {
		return
	}
	l := f.linkTo(f.parent)
	if l == nil {
		return
	}
	if f.needsGraft() {
		f.interest.Within(f.pause(l))
	} else if due, ok := f.nextAsk(); ok {
		f.interest.Within(max(0, -f.r.env.Clock.Since(due)) + f.pause(l))
	}
}

func (f *flow) sayInterest() {
	for _, n := range f.neighbors {
		if l := f.linkTo(n); l != nil && n.mistaken && f.mayInterest() {
			f.r.links.BroadcastOn(l.Neighborhood(), &wire.Interest{GroupFlow: f.GroupFlow, Branch: f.branch()})
			f.toldAll(l.Neighborhood())
		}
	}
	if !f.wanted || f.parent == nil {
		return
	}
	l := f.linkTo(f.parent)
	due, missing := f.nextAsk()
	if asks := missing && !due.After(f.r.env.Clock.Now()); l != nil && (asks || f.needsGraft()) {
		if !f.mayInterest() {
			f.interest.Within(interestRetry)
			return
		}
		interest := &wire.Interest{GroupFlow: f.GroupFlow, Branch: f.branch()}
		if f.needsGraft() { // nothing would show that a graft was lost
			l.Offer(interest)
		} else {
			l.Send(interest)
		}
		f.told(f.parent, l)
		f.parent.servesUs = true
	}
	f.planInterest()
}

func (f *flow) mayInterest() bool {
	now := f.r.env.Clock.Now()
	allowed := f.interests.Allow(now, interestsPerFlow) && f.r.rations.interests.Allow(now, interestsInAll)
	if allowed {
		f.r.env.Out.Count(output.MulticastInterests)
	}
	return allowed
}

// toldAll notes that the node's Branch has been broadcast on an interface.
func (f *flow) toldAll(on *link.Neighborhood) {
	for _, l := range on.Links() {
		if n := f.find(l.ID); n != nil {
			f.told(n, l)
		}
	}
}

func (f *flow) told(n *neighbor, l *link.Link) {
	n.told, n.mistaken = f.r.env.Clock.Now(), false
	if n != f.parent || !f.wanted {
		n.servesUs = false
		return
	}
	n.servesUs = n.servesUs || l.Clean()
	f.asked(l)
}
