package route

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

const (
	// A route that failed ranks behind every other for its hold-down, which doubles with each repeat. One that
	// still delivered a fair share is probably congested, and going back to it soon would only make routes flap.
	deadHoldDown    = 10 * time.Second
	lossyHoldDown   = 30 * time.Second
	longestHoldDown = 8 * time.Minute
	fairShare       = 0.3
	// briefHoldDown is for such a route if the others are much slower. A greedy flow loses packets on any route, and gains nothing on those.
	briefHoldDown = 2 * time.Second
	// While it is in use for want of another, it is cleared by this many packets in a row, over this time or more.
	clearingPackets = 32
	clearingTime    = 3 * time.Second

	// Relays stay charged for firstMemory after a failure, and twice as long after each further one. Finding
	// a dropper out again takes some seconds of a slow conversation, which must stay a small share of the time between.
	firstMemory   = 3 * time.Minute
	shortMemory   = 30 * time.Second // instead, where that takes a moment, or the relay will soon be elsewhere
	longestMemory = 30 * time.Minute
	pardon        = 30 * time.Minute

	// A relay is charged 1 to 1.5 for a failure of its route, and the two ends of the link on which an inquiry
	// places the loss placedCharge more. Each unit doubles what the relay costs, up to highestLevel doublings.
	placedCharge = 2
	highestLevel = 20
	// widestGap is the most doublings between one relay and the next, where they must be squeezed under that.
	widestGap = 3

	maxFailures = 32
	maxCharges  = 64

	// failedPenalty exceeds any score of a route that has not failed.
	failedPenalty wire.Cost = 1 << 28
)

// trialRate paces the search among routes that all deliver a fair share, as under congestion that no route avoids.
var trialRate = clock.Rate{PerSecond: 0.05, Burst: 16}

// History is what receipts have shown of the routes to one destination.
//
// It is what makes traffic find an honest path. Every route that fails has a bad relay on it, whatever
// anybody reports. All its relays are charged, and a relay's cost doubles with each charge, so the few that
// are on every failed route soon outweigh any detour. Chance in the charges keeps the search out of cycles.
type History struct {
	failures []failure // oldest first
	charges  []charge  // the heaviest first
	proven   wire.Route
	count    int
	repeated bool // more than one failure is on record
	until    time.Time
	trials   clock.Bucket
}

type failure struct {
	route         wire.Route
	delivery      float64
	at, until     time.Time
	strikes       int
	held, stalled bool
	overloaded    bool // this node's own load may have caused it, so to try it again takes a trial
	arrived       int  // packets in a row, since
}

type charge struct {
	relay  wire.NodeID
	weight float64
	level  float64
	placed wire.NodeID // the next hop after which loss was last placed
}

// Failure is the news that a route does not deliver.
type Failure struct {
	Route     wire.Route
	Delivery  float64   // of all its packets
	Stalled   bool      // some conversation got nothing through
	Congested bool      // this node's own queue was backed up, so the load may well be the cause
	Blatant   bool      // a fast flow lost everything, which is quick to find out again
	Moving    bool      // the nodes around this one are
	Fastest   bool      // every other known route is much slower
	Plain     bool      // the relays chose the way, so Route is only what they last said
	Sent      time.Time // when the latest packet that shows it was sent
}

// Live reports whether the history has any say in the ranking of paths. h may be nil.
func (h *History) Live() bool { return h != nil && len(h.failures) > 0 }

// Proven reports whether receipts have proved a route since it last failed.
func (h *History) Proven(route wire.Route) bool { return slices.Equal(h.proven, route) }

// Repeated reports whether more than one failure is on record, of one route or of several.
func (h *History) Repeated() bool { return h.Live() && h.repeated }

// Failures returns how many times a route has been newly held down.
func (h *History) Failures() int { return h.count }

// Fail records a failure, and reports whether its route is newly held down.
func (h *History) Fail(now time.Time, f Failure, random *rand.Rand) bool {
	i := slices.IndexFunc(h.failures, func(old failure) bool { return slices.Equal(old.route, f.Route) })
	if i >= 0 && !f.Sent.After(h.failures[i].at) {
		return false
	}
	fresh, dead := i < 0 || !h.failures[i].held, !f.Congested && (f.Stalled || f.Delivery < fairShare)
	if fresh && !dead && !h.trials.Allow(now, trialRate) {
		return false
	}
	if fresh && f.Congested {
		h.slowDown(now)
	}
	h.repeated = h.Live()
	if i < 0 {
		h.failures = append(h.failures[max(0, len(h.failures)-maxFailures+1):], failure{route: f.Route})
		i = len(h.failures) - 1
	}
	entry, holdDown := &h.failures[i], lossyHoldDown
	brief := f.Fastest && !f.Stalled && f.Delivery >= fairShare
	if dead {
		holdDown = deadHoldDown
	} else if brief {
		holdDown = briefHoldDown
	}
	if fresh {
		h.count, entry.strikes, entry.delivery = h.count+1, entry.strikes+1, f.Delivery
	}
	if brief { // its record ends with the hold-down, so the count stands for its strikes
		entry.strikes = h.count
	}
	entry.delivery, entry.stalled = (entry.delivery+f.Delivery)/2, f.Stalled
	entry.overloaded = f.Congested && !f.Moving && !brief
	entry.at, entry.until, entry.held, entry.arrived = now, now.Add(doubled(holdDown, entry.strikes, longestHoldDown)), true, 0
	switch {
	case brief && len(h.failures) == 1:
		h.until = entry.until
	case f.Moving:
		h.until = now.Add(doubled(shortMemory, h.count, firstMemory))
	case f.Blatant && h.count == 1:
		h.until = now.Add(shortMemory)
	default:
		h.until = now.Add(doubled(firstMemory, h.count, longestMemory))
	}
	if slices.Equal(h.proven, f.Route) {
		h.proven = nil
	}
	for _, relay := range f.Route[1 : len(f.Route)-1] {
		h.chargeOf(relay).weight += 1 + random.Float64()/2
	}
	for i := len(h.charges) - 1; i >= 0 && len(h.charges) > maxCharges; i-- { // the lightest go, but not those that were just charged
		if !slices.Contains(f.Route, h.charges[i].relay) {
			h.charges = slices.Delete(h.charges, i, i+1)
		}
	}

	h.rank()
	return fresh
}

func doubled(first time.Duration, nth int, longest time.Duration) time.Duration {
	return min(first<<min(nth-1, 16), longest)
}

// Place charges the ends of the link on which an inquiry has placed a failure.
func (h *History) Place(now time.Time, from, to wire.NodeID) {

	for i := range h.charges {
		c := &h.charges[i]
		if c.relay == from || c.relay == to {
			c.weight += placedCharge
		}
		if c.relay == from && c.placed == to { // another route has led to the same place, so there may be no way round
			h.slowDown(now)
		} else if c.relay == from {
			c.placed = to
		}
	}
	h.rank()
}

// slowDown uses up some trials, on a sign that no route will do better.
func (h *History) slowDown(now time.Time) {
	for range 4 {
		h.trials.Allow(now, trialRate)
	}
}

func (h *History) chargeOf(relay wire.NodeID) *charge {
	i := slices.IndexFunc(h.charges, func(c charge) bool { return c.relay == relay })
	if i < 0 {
		i, h.charges = len(h.charges), append(h.charges, charge{relay: relay})
	}
	return &h.charges[i]
}

// rank works out the levels. A relay that no route avoids is charged for every failure, and must not flatten the others.
func (h *History) rank() {
	slices.SortStableFunc(h.charges, func(a, b charge) int { return cmp.Compare(b.weight, a.weight) })

	for i := range h.charges {
		c, ceiling := &h.charges[i], float64(highestLevel)
		if i > 0 {
			above := h.charges[i-1]
			ceiling = above.level - min(above.weight-c.weight, widestGap)
		}
		c.level = max(1, min(c.weight, ceiling))
	}
}

// Receipt notes how many packets on a route a receipt showed to have arrived, and to be lost.
// It reports whether the ranking of paths has changed.
func (h *History) Receipt(now time.Time, route wire.Route, arrived, lost int) bool {
	if !h.Live() {
		return false
	}
	for i := range h.failures {
		if f := &h.failures[i]; f.held && slices.Equal(f.route, route) {
			if f.arrived += arrived; lost > 0 {
				f.arrived = 0
			}
			if f.arrived < clearingPackets || now.Sub(f.at) < doubled(clearingTime, f.strikes, longestHoldDown) {
				return false
			}
			f.held = false
		}
	}
	if lost > 0 || arrived == 0 || slices.Equal(h.proven, route) {
		return false
	}
	h.proven = route
	return true
}

// Expire ends hold-downs, and in the end forgets everything.
func (h *History) Expire(now time.Time) {
	held := false
	for i := range h.failures {
		f := &h.failures[i]
		f.held = f.held && (now.Before(f.until) || f.overloaded && !h.trials.Allow(now, trialRate))
		held = held || f.held
	}
	if !held && now.After(h.until) {
		if h.failures, h.charges, h.proven = nil, nil, nil; now.Sub(h.until) > pardon {
			h.count = 0
		}
	}
}

func follows(path wire.Path, route wire.Route) bool {
	return len(route) == len(path.Hops)+1 &&
		slices.EqualFunc(path.Hops, route[1:], func(h wire.Hop, id wire.NodeID) bool { return h.To == id })
}

// Failed reports whether a path is held down, and what it then delivered. h may be nil.
func (h *History) Failed(path wire.Path) (delivery float64, failed bool) {
	for i := 0; h != nil && i < len(h.failures); i++ {
		if f := &h.failures[i]; f.held && follows(path, f.route) {
			return f.delivery, true
		}
	}
	return 1, false
}

// tolerable reports whether a path has failed only by losing a share, and still delivers that much. h may be nil.
func (h *History) tolerable(path wire.Path, least wire.Percent) bool {
	return h != nil && slices.ContainsFunc(h.failures, func(f failure) bool {
		return follows(path, f.route) && !f.stalled && 100*f.delivery >= float64(least)
	})
}

// Doubts reports whether a path has failed, or is unproven and has a relay that was charged more than once. h may be nil.
func (h *History) Doubts(path wire.Path) bool {
	if !h.Live() || follows(path, h.proven) {
		return false
	}
	_, failed := h.Failed(path)
	return failed || slices.ContainsFunc(h.charges, func(c charge) bool { return c.weight >= 2 && path.Index(c.relay) > 0 })
}

// penalty is the history's part of a path's score. A route that has been proven pays
// none, and is not left for another just because that claims to be shorter.
func (h *History) penalty(path wire.Path) wire.Cost {
	if !h.Live() || follows(path, h.proven) {
		return 0
	}
	if delivery, failed := h.Failed(path); failed {
		return failedPenalty + distrustWeight*lossCost(wire.Percent(100*delivery))
	}
	penalty := wire.OneHop * wire.Cost(len(h.proven))
	for _, c := range h.charges {
		if path.Index(c.relay) > 0 {
			penalty += wire.Cost(float64(wire.OneHop) * math.Exp2(c.level))
		}
	}
	return penalty
}

// SuspectTrust is above the trust that Suspects gives any relay.
const SuspectTrust wire.Percent = 85

// Suspects lists the most charged relays, for a request to steer its flood by. A trust stands for a cost, so the
// levels are squeezed into the costs that trusts can express. h may be nil.
func (h *History) Suspects(most int) (list []wire.Avoid) {
	const dearest, doublings = 500, 4.3
	if !h.Live() || len(h.charges) == 0 {
		return nil
	}
	charges := h.charges[:min(len(h.charges), most)]
	top := charges[0].level
	squeeze := doublings / max(doublings, top-charges[len(charges)-1].level)
	for _, c := range charges {
		cost := dearest * math.Exp2((c.level-top)*squeeze)
		list = append(list, wire.Avoid{From: c.relay, Trust: wire.Percent(math.Round(100 * math.Exp(-cost/link.LossCost)))})
	}
	return list
}
