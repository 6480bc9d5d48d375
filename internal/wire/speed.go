package wire

import (
	"math"
	"slices"
	"time"
)

// Speeds and delays are on a logarithmic scale, in one byte. Zero means that the figure is not known.
const (
	// StepsPerDecade makes a step of the scale about 6%.
	StepsPerDecade = 40

	leastSpeed = 10e3 // bit/s
	leastDelay = 10 * time.Microsecond
)

// Speed is what a link carries in one direction.
type Speed uint8

// Delay is a link's round-trip time when nothing is queued on it.
type Delay uint8

func toScale(ratio float64) uint8 {
	if !(ratio > 0) {
		return 0
	}
	return uint8(min(max(1+math.Round(StepsPerDecade*math.Log10(ratio)), 1), math.MaxUint8))
}

func fromScale(step uint8) float64 {
	if step == 0 {
		return 0
	}
	return math.Pow(10, float64(step-1)/StepsPerDecade)
}

// SpeedOf returns the nearest speed.
func SpeedOf(bitsPerSecond float64) Speed { return Speed(toScale(bitsPerSecond / leastSpeed)) }

// BitsPerSecond returns the speed, or 0 if it is not known.
func (s Speed) BitsPerSecond() float64 { return leastSpeed * fromScale(uint8(s)) }

// Slower returns the lower of two speeds, leaving out one that is not known.
func (s Speed) Slower(other Speed) Speed {
	if s == 0 || other == 0 {
		return max(s, other)
	}
	return min(s, other)
}

// DelayOf returns the nearest delay.
func DelayOf(d time.Duration) Delay { return Delay(toScale(float64(d) / float64(leastDelay))) }

// Duration returns the delay, or 0 if it is not known.
func (d Delay) Duration() time.Duration {
	return time.Duration(float64(leastDelay) * fromScale(uint8(d)))
}

// Performance is how fast a hop is. It is apart from the hop's cost, which older nodes read as loss.
type Performance struct {
	Speed, SpeedBack Speed
	Delay            Delay
	// Share is what other traffic leaves of Speed for the path's destination, or 0 if it takes little.
	Share Speed
}

// codePerformance codes that of each hop, at the end of the path's message. An older relay leaves it out.
func (p *Path) codePerformance(c *coder) {
	known := func(h Hop) bool { return h.Performance != Performance{} }
	if !c.trailing(slices.ContainsFunc(p.Hops, known)) {
		return
	}
	for i := range p.Hops {
		h := &p.Hops[i]
		u8(c, &h.Speed)
		u8(c, &h.SpeedBack)
		u8(c, &h.Delay)
	}
	if c.trailing(p.Shared()) {
		for i := range p.Hops {
			u8(c, &p.Hops[i].Share)
		}
	}
}

// Shared reports whether other traffic takes much of any hop's speed.
func (p Path) Shared() bool {
	for i := range p.Hops {
		if p.Hops[i].Share != 0 {
			return true
		}
	}
	return false
}

// Share returns the speed that other traffic leaves of the path's.
func (p Path) Share() Speed {
	least := p.Bottleneck()
	for i := range p.Hops {
		least = least.Slower(p.Hops[i].Share)
	}
	return least
}

// Bottleneck returns the lowest speed that is known of the path's hops.
func (p Path) Bottleneck() (slowest Speed) {
	for i := range p.Hops {
		slowest = slowest.Slower(p.Hops[i].Speed)
	}
	return slowest
}

// RoundTrip returns the sum of the delays that are known of the path's hops.
func (p Path) RoundTrip() (sum time.Duration) {
	for i := range p.Hops {
		sum += p.Hops[i].Delay.Duration()
	}
	return sum
}
