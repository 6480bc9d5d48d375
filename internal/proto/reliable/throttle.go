package reliable

import (
	"math"
	"time"
)

// A radio channel that has once filled up carries less than before, and stays full for as long as sources try to
// catch up. So after a loss a source sends hardly faster than its packets come, and slower while the loss lasts.

const (
	// The throttle is reviewed at most every reviewPeriod. A period is lossy if more than congestedLoss of the packets were lost.
	reviewPeriod  = time.Second
	congestedLoss = 0.2

	// Any loss closes the throttle to firstShare. The share falls in each lossy period, and rises in each without loss while packets wait.
	firstShare = 1.1
	leastShare = 0.4
	shareFall  = 0.7
	shareRise  = 1.2
	mostShare  = 64

	// A path is idle once idleSamples round trips in a row have met no queue: they took under idlePerHop for
	// each hop and one more. What it loses is then not lost to congestion, so the share rises all the same.
	idleSamples = 2
	idlePerHop  = 12 * time.Millisecond
	idleRise    = 2

	// leastRate is in packets a second.
	leastRate = 2
	// demandMemory is the time over which the rate of new packets is averaged.
	demandMemory = 2 * time.Second
	// timerSlack is how much lateness of a timer is made up for.
	timerSlack = 5 * time.Millisecond
)

// throttle says when a sender may transmit. The zero throttle is open.
type throttle struct {
	demand float64   // new packets a second, as of the latest
	share  float64   // of the demand, that may be sent; zero for no limit
	turn   time.Time // when the next packet may leave

	offered, offeredBefore time.Time // when the last two new packets came
	resumed                time.Time // when an outage ended. The packets that come just then were held, and say nothing of the demand.

	quick         int // round trips in a row that met no queue
	reviewed      time.Time
	arrived, lost int // since then
}

// offer counts a new packet.
func (t *throttle) offer(now time.Time) {
	if memory := demandMemory.Seconds(); now.Sub(t.resumed) > timerSlack {
		t.demand = t.demand*math.Exp(-now.Sub(t.offered).Seconds()/memory) + 1/memory
	}
	t.offered, t.offeredBefore = now, t.offered
}

// spend takes a turn.
func (t *throttle) spend(now time.Time) {
	if t.share == 0 {
		return
	}
	if earliest := now.Add(-timerSlack); t.turn.Before(earliest) {
		t.turn = earliest
	}
	rate := max(t.share*max(t.demand, leastRate), leastRate)
	t.turn = t.turn.Add(time.Duration(float64(time.Second) / rate))
}

// timed takes the time from a packet to its acknowledgement, over that many hops. A long one may
// be for an earlier copy, or have been held back by the destination. It then takes two to end idleness.
func (t *throttle) timed(rtt time.Duration, hops int, repeated bool) {
	switch {
	case rtt <= idlePerHop*time.Duration(hops+1):
		t.quick = min(t.quick+1, idleSamples+1)
	case !repeated && rtt < steadyGap:
		t.quick = 0
	default:
		t.quick = max(0, t.quick-1)
	}
}

func (t *throttle) idle() bool { return t.quick >= idleSamples }

func (t *throttle) open() { t.share = 0 }

func (t *throttle) close() {
	if t.share == 0 || t.share > firstShare {
		t.share = firstShare
	}
}

// count takes the fates that one acknowledgement shows. backlog says that packets are waiting for their turn.
func (t *throttle) count(now time.Time, arrived, lost int, backlog bool) {
	if lost > 0 && !t.idle() {
		t.close()
	}
	if t.arrived, t.lost = t.arrived+arrived, t.lost+lost; now.Sub(t.reviewed) < reviewPeriod {
		return
	}
	switch {
	case t.idle() && backlog:
		t.share = min(mostShare, t.share*idleRise)
	case t.idle():
	case heavyLoss(t.arrived, t.lost):
		t.close()
		t.share = max(leastShare, t.share*shareFall)
	case t.lost == 0 && backlog:
		t.share = min(mostShare, t.share*shareRise)
	}
	t.reviewed, t.arrived, t.lost = now, 0, 0
}

func heavyLoss(arrived, lost int) bool {
	return lost > 1 && float64(lost) > congestedLoss*float64(arrived+lost)
}
