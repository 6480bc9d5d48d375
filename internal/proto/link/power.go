package link

import (
	"math"
	"time"

	"meshd/internal/wire"
)

const (
	// weakestSignal, in dBm, is CSR's acceptance threshold. It leaves a margin
	// over what 802.11's lowest rates need.
	weakestSignal = -80
	// DefaultEmission is taken for a radio that does not say: 20 dBm, the legal limit in most places.
	DefaultEmission wire.Power = 100
	// peakMemory is how long the strongest reading stands for a full-power frame.
	peakMemory = 30 * time.Second
)

// power is what a link needs in transmit power. The receiver works that out,
// and tells the sender in its hellos.
type power struct {
	// Signal is the neighbour's strength in dBm, or 0 if the radio does not say.
	Signal   int
	measured time.Time
	peak     int
	peakAt   time.Time
	emission wire.Power // the neighbour's transmit power, from its hellos
	needed   wire.Power // the least power that our frames need, as the neighbour reports it
}

// Measured takes a reading of the neighbour's signal, in dBm. The strongest recent
// reading is the one used, since frames for other stations may be sent with less power.
func (l *Link) Measured(signal int) {
	l.Signal, l.measured = signal, l.table.Clock.Now()
	if signal >= l.peak || l.table.Clock.Since(l.peakAt) > peakMemory {
		l.peak, l.peakAt = signal, l.table.Clock.Now()
	}
}

// PowerIn is CSR's formula 2: the least power with which the neighbour reaches us.
func (p *power) PowerIn() wire.Power {
	if p.peak == 0 {
		return 1
	}
	least := float64(p.emission) * math.Pow(10, float64(weakestSignal-p.peak)/10)
	return wire.Power(max(1, min(math.Round(least), float64(min(p.emission, wire.MaxPower)))))
}

// PowerOut returns the least power with which we reach the neighbour.
func (p *power) PowerOut() wire.Power { return min(max(p.needed, 1), wire.MaxPower) }

// edgeCost is what a weak signal adds to a link's cost. Such a link is about to
// fail if either end moves, so routes leave it while it still works.
func (p *power) edgeCost() wire.Cost {
	switch {
	case p.Signal == 0 || p.Signal > weakestSignal+1:
		return 0
	case p.Signal > weakestSignal:
		return wire.OneHop / 4
	}
	return 3 * wire.OneHop / 2
}
