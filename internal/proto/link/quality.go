package link

import (
	"math"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// How many frames an estimate remembers.
const (
	broadcastMemory = 64
	unicastMemory   = 128

	// longestGap caps what one outage counts for. An outage is handled as a
	// stall, and says little about the link once it is back.
	longestGap = 12
)

// estimate is the share of frames that arrive, with older frames counting for less.
type estimate struct{ arrived, sent float64 }

func (e *estimate) add(arrived, lost int, memory float64) {
	e.arrived += float64(arrived)
	e.sent += float64(arrived + lost)
	if e.sent > memory {
		e.arrived, e.sent = e.arrived*memory/e.sent, memory
	}
}

// count records a frame by its counter; next was the counter expected.
func (e *estimate) count(counter, next uint64, memory float64) {
	switch {
	case e.sent == 0: // earlier frames may have left before both ends had the link
		e.add(1, 0, memory)
	case counter < next: // it was late, not lost
		e.recover()
	default:
		e.add(1, int(min(counter-next, longestGap)), memory)
	}
}

// recover notes the arrival of a frame that was counted as lost.
func (e *estimate) recover() { e.arrived = min(e.arrived+1, e.sent) }

// share returns the estimate, pulled towards a guess that is worth that many frames.
func (e *estimate) share(guess, weight float64) float64 {
	if e.sent+weight == 0 {
		return guess
	}
	return max((e.arrived+guess*weight)/(e.sent+weight), 0.01)
}

// quality measures both directions. The receiver of each counts the gaps in
// the frame counters and reports back. Broadcast and unicast are kept apart,
// since a radio retries only unicast, and sends it at another rate.
type quality struct {
	broadcastsIn, unicastsIn estimate
	reported                 wire.Heard // the neighbour's figures for our frames
	counted                  estimate   // of our unicasts, data included, where the radio tells
	retried                  bool       // the radio is known to try many times
	costOut, costIn          wire.Cost
}

// inbound returns how well we hear the neighbour.
func (q *quality) inbound() wire.Heard {
	broadcast := q.broadcastsIn.share(1, 1)
	const guessWeight = 8 // until unicast is measured, suppose that the radio tries twice
	guess := 1 - (1-broadcast)*(1-broadcast)
	if q.retried {
		guess = 1 - (1-guess)*(1-guess)
	}
	return wire.Heard{Broadcast: wire.ShareOf(broadcast), Unicast: wire.ShareOf(q.unicastsIn.share(guess, guessWeight))}
}

// Delivery returns the share of our unicast frames that reach the neighbour.
func (q *quality) Delivery() float64 {
	// Small control frames are lost less often than data, so the radio's own count wins when it is worse.
	return max(min(q.reported.Unicast.Float(), q.counted.share(1, 8)), 0.01)
}

// Quality returns the chance that a unicast frame and its answer both arrive.
func (q *quality) Quality() float64 { return q.Delivery() * q.inbound().Unicast.Float() }

// Reach returns the chance that the neighbour hears one of our broadcasts.
func (q *quality) Reach() float64 { return q.reported.Broadcast.Float() }

// Audibility returns the chance that we hear one transmission of the neighbour's.
func (q *quality) Audibility() float64 { return q.inbound().Broadcast.Float() }

// Clean reports whether next to nothing is lost in either direction.
func (q *quality) Clean() bool {
	const nearly = 0.98
	return q.Reach() >= nearly && q.Audibility() >= nearly && q.Quality() >= nearly
}

// LossCost is what loss adds to a cost, for each unit of -ln(delivery): 3% of
// loss is worth one hop.
const LossCost = 32 * float64(wire.OneHop)

// LeastDelivery returns the lowest delivery that a path's cost can stand for.
func LeastDelivery(cost wire.Cost, hops int) float64 {
	return math.Exp(-float64(cost-wire.OneHop*wire.Cost(hops)) / LossCost)
}

// rate works out the costs: a hop, plus the airtime of retries, plus what is lost for good.
func (q *quality) rate() {
	retries := 1/max(q.Reach()*q.Audibility(), 0.01) - 1
	// On a busy channel some frames collide on every link, which says nothing of
	// this one. Routes that fled from that would only take the load with them.
	forgiven := 1.0
	if q.retried {
		retries, forgiven = max(0, retries-1)/4, 0.85
	}
	common := float64(wire.OneHop) * (1 + retries/2)
	cost := func(delivery float64) wire.Cost {
		return min(wire.Cost(common-LossCost*math.Log(min(max(delivery/forgiven, 0.01), 1))+0.5), wire.Down-1)
	}
	q.costOut, q.costIn = cost(q.Delivery()), cost(q.inbound().Unicast.Float())
}

// Cost returns the cost of sending to the neighbour: wire.Down while the link is stalled.
func (l *Link) Cost() wire.Cost {
	if l.stalled {
		return wire.Down
	}
	return min(l.costOut+l.edgeCost(), wire.Down-1)
}

// CostBack returns the cost of the neighbour's sending to us.
func (l *Link) CostBack() wire.Cost { return min(l.costIn+l.edgeCost(), wire.Down-1) }

// Unicast is only measured by sending some. A new link is probed a few times, and
// one that loses frames for longer. A clean idle link is not probed at all.
const (
	surveyAtBirth = 25 * time.Millisecond
	surveyQuick   = 500 * time.Millisecond
	surveySlow    = 8 * time.Second

	framesAtBirth = 8
)

var surveyRate = clock.Rate{PerSecond: 10, Burst: 40}

func (l *Link) measure() {
	next := surveySlow
	needsSamples := l.unicastsIn.sent < framesAtBirth || !l.Clean()
	switch {
	case l.stalled || l.Medium().LinkRetries: // a radio that retries counts its own failures
	case needsSamples && !l.iface.surveys.Allow(l.table.Clock.Now(), surveyRate):
		next = surveyQuick
	case l.unicastsIn.sent < framesAtBirth:
		l.Probe()
		next = surveyAtBirth
	case !l.Clean():
		if l.table.Clock.Since(l.answered) > surveyQuick {
			l.Probe()
		}
		if l.unicastsIn.sent < unicastMemory {
			next = surveyQuick
		}
	case l.table.Clock.Since(l.born) < surveySlow:
		next = surveyQuick
	}
	l.survey.Set(next + l.table.Jitter(next/2))
}
