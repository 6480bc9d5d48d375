package link

import (
	"time"

	"meshd/internal/wire"
)

const (
	// A reading is the mean rate over readingPeriods in a row with a standing queue. A sender's count swings with the queue.
	readingPeriods = 3
	// A limit falls only after lowReadings in a row, and to the best of them, so that passing load does not move it.
	lowReadings = 4
	// A limit that traffic no longer confirms is forgotten, so that the link is tried again. It lasts twice as long each time.
	limitLife, longestLimitLife = 10 * time.Minute, 4 * time.Hour
)

// meter finds the most that one direction of a link carries.
type meter struct {
	bits int64   // in the present period
	rate float64 // in the last, in bit/s

	periods int     // of the reading under way
	sum     float64 // of their rates
	lows    int
	bestLow wire.Speed

	limit     wire.Speed
	confirmed time.Time
	life      time.Duration
}

func (m *meter) limitAt(now time.Time) wire.Speed {
	if now.Sub(m.confirmed) > m.life {
		return 0
	}
	return m.limit
}

func (m *meter) interrupt() { m.periods, m.sum = 0, 0 }

// unsaturated ends a period with no standing queue.
func (m *meter) unsaturated() {
	if m.interrupt(); int(wire.SpeedOf(m.rate)) >= int(m.limit)+2*noticeable { // the link has become faster
		m.limit = 0
	}
}

// saturated takes a period's rate through a standing queue.
func (m *meter) saturated(now time.Time, rate float64) {
	if m.periods, m.sum = m.periods+1, m.sum+rate; m.periods < readingPeriods {
		return
	}
	reading, limit := wire.SpeedOf(m.sum/readingPeriods), m.limitAt(now)
	m.interrupt()
	switch gain := int(reading) - int(limit); {
	case reading > ample: // the hosts themselves are probably the limit
		m.limit = 0
	case limit == 0:
		m.limit, m.life = reading, min(max(2*m.life, limitLife), longestLimitLife)
	case gain >= noticeable/2:
		m.limit = reading
	case gain <= -noticeable:
		if m.lows, m.bestLow = m.lows+1, max(m.bestLow, reading); m.lows < lowReadings {
			return
		}
		m.limit = m.bestLow
	}
	m.confirmed, m.lows, m.bestLow = now, 0, 0
}
