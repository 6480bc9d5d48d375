package discovery

import (
	"cmp"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/clock"
)

// This file shares the node's floods among its searches. The first flood for a
// known node is likely to be answered. All others come out of a small ration,
// so a scan costs the mesh little, and they take turns by how promising they are.

const (
	turnPeriod = 50 * time.Millisecond
	// queueMemory is how long a search keeps its place after a packet last waited for it.
	queueMemory = 500 * time.Millisecond
	// rollCallFrom is how many searches must be waiting, or have lately drawn on the ration, for a flood to call the roll.
	rollCallFrom = 16
	// lightLoad is how many waiting searches a source or a subnet may have at no cost to its rank.
	lightLoad = 4

	maxFailures   = 4096
	failureMemory = time.Minute
)

// ration is slow enough that other nodes do not find the medium busy with floods. A search that succeeds gives one back.
var ration = clock.Rate{PerSecond: 2, Burst: 30}

// queue is the searches that are due to flood.
type queue struct {
	waiting  []*Search
	timer    *clock.Timer
	ration   clock.Bucket
	failures map[netip.Prefix]time.Time // when a search of that scope last failed
}

func (q *queue) found(s *Search) {
	delete(q.failures, s.scope)
	if s.rationed {
		q.ration.Refund(ration)
	}
}

func (q *queue) notFound(s *Search, now time.Time) {
	if s.attempts == 0 {
		return // it never had its turn, so nothing is known
	}
	if len(q.failures) >= maxFailures {
		maps.DeleteFunc(q.failures, func(_ netip.Prefix, at time.Time) bool { return now.Sub(at) > failureMemory })
	}
	if q.failures == nil || len(q.failures) >= maxFailures {
		q.failures = map[netip.Prefix]time.Time{}
	}
	q.failures[s.scope] = now
}

// failedLately reports whether a search, or a recent one for the same addresses, has failed.
func (k *Seeker) failedLately(s *Search) bool {
	return s.failed && s.attempts > 0 || k.env.Clock.Since(k.queue.failures[s.scope]) < failureMemory
}

// expected reports whether a search's next flood needs nothing from the ration.
func (k *Seeker) expected(s *Search) bool {
	return s.need.Claim != nil && s.attempts == s.rings && !k.failedLately(s)
}

func (k *Seeker) mayFlood(s *Search) bool {
	return k.expected(s) || k.queue.ration.Ready(k.env.Clock.Now(), ration)
}

// enqueue floods for a search at once if that takes nobody's turn, and otherwise has it wait.
func (k *Seeker) enqueue(s *Search) {
	q := &k.queue
	if (len(q.waiting) == 0 || k.expected(s)) && k.mayFlood(s) && k.takeTurn(s) {
		return
	}
	if len(q.waiting) < maxSearches {
		s.queued, q.waiting = true, append(q.waiting, s)
		q.timer.Within(turnPeriod)
	}
}

func (k *Seeker) takeTurn(s *Search) bool {
	if k.expected(s) {
		return k.attempt(s, false)
	}
	if !k.attempt(s, k.scanning()) {
		return false
	}
	s.rationed = k.queue.ration.Allow(k.env.Clock.Now(), ration)
	return true
}

// scanning reports whether so many searches are unanswered that asking all nodes at once is cheaper than asking for each.
func (k *Seeker) scanning() bool {
	unanswered := 0
	for _, s := range k.searches {
		if !s.done && (s.queued || s.rationed) && k.env.Clock.Since(s.wanted) <= searchMemory {
			unanswered++
		}
	}
	return unanswered >= rollCallFrom
}

// serve gives the floods that there are to the most promising searches.
func (k *Seeker) serve() {
	q := &k.queue
	q.waiting = slices.DeleteFunc(q.waiting, func(s *Search) bool {
		d := s.need.Destination
		gone := d != nil && k.below.Routes.To(d.Peer) != d
		s.queued = !s.done && !gone && k.env.Clock.Since(s.wanted) <= queueMemory
		return !s.queued
	})
	if slices.ContainsFunc(q.waiting, k.mayFlood) {
		k.rank(q.waiting)
		for _, s := range q.waiting {
			if !k.mayFlood(s) {
				continue
			}
			if !k.takeTurn(s) {
				break
			}
			s.queued = false
		}
		q.waiting = slices.DeleteFunc(q.waiting, func(s *Search) bool { return !s.queued })
	}
	if len(q.waiting) > 0 {
		q.timer.Set(turnPeriod)
	} else {
		q.waiting = nil
	}
}

// rank puts the most promising search first. Of equals, that is the newest, whose packet has the longest to wait.
func (k *Seeker) rank(searches []*Search) {
	bySource, bySubnet := map[netip.Addr]uint{}, map[netip.Prefix]uint{}
	for _, s := range searches {
		bySource[s.need.Source]++
		bySubnet[address.Subnet(s.need.Address)]++
	}
	// Loads count by their order of magnitude, so that the later criteria decide between similar ones.
	weight := func(load uint) int { return bits.Len((load - 1) / lightLoad) }
	standings := make(map[*Search][4]int, len(searches))
	for _, s := range searches {
		doubt, attempts := 0, s.attempts
		switch {
		case k.failedLately(s):
			doubt, attempts = 2, 0
		case s.need.Claim == nil:
			doubt = 1
		}
		standings[s] = [...]int{weight(bySource[s.need.Source]), doubt, weight(bySubnet[address.Subnet(s.need.Address)]), attempts}
	}
	slices.SortFunc(searches, func(a, b *Search) int {
		first, second := standings[a], standings[b]
		byAge := cmp.Compare(b.serial, a.serial)
		if k.failedLately(a) { // those that have failed go round in turn
			byAge = cmp.Or(a.next.Compare(b.next), byAge)
		}
		return cmp.Or(slices.Compare(first[:], second[:]), byAge)
	})
}
