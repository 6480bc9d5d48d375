package link

import (
	"time"

	"meshd/internal/wire"
)

// This file prices speed and delay, on the scale of link costs. quality.go prices loss.

var (
	// Below ample, each halving of speed costs two hops. Above it a quarter of that, and from gigabit on nothing.
	ample, gigabit = wire.SpeedOf(100e6), wire.SpeedOf(1e9)
	// Beyond freeDelay, which scheduling alone can cause, each hopDelay of round trip costs a hop.
	freeDelay, hopDelay = wire.DelayOf(10 * time.Millisecond), 25 * time.Millisecond
)

// SpeedCost returns what a path costs for the speed of its slowest link. It is nothing if that is not known.
func SpeedCost(s wire.Speed) wire.Cost {
	const stepsPerHalving = 12
	s = s.Slower(gigabit)
	quarters := wire.Cost(gigabit - s)
	if s < ample {
		quarters += 3 * wire.Cost(ample-s)
	}
	return quarters * 2 * wire.OneHop / (4 * stepsPerHalving)
}

func delayCost(d wire.Delay) wire.Cost {
	if d <= freeDelay {
		return 0
	}
	return wire.Cost(time.Duration(wire.OneHop) * (d.Duration() - freeDelay.Duration()) / hopDelay)
}

// DelayCost returns what a path costs for the delays of its links.
func DelayCost(path wire.Path) (cost wire.Cost) {
	for i := range path.Hops {
		cost += delayCost(path.Hops[i].Delay)
	}
	return cost
}

// Performance returns the link's speeds and its delay.
func (l *Link) Performance() wire.Performance {
	return wire.Performance{Speed: l.Capacity.speed(&l.Capacity.out), SpeedBack: l.Capacity.speed(&l.Capacity.in), Delay: l.RoundTrip.delay}
}

// beats reports whether the link is a better way to its neighbour than another.
func (l *Link) beats(other *Link) bool {
	price := func(l *Link) wire.Cost {
		p := l.Performance()
		return l.Cost() + SpeedCost(p.Speed) + delayCost(p.Delay)
	}
	if l.stalled || other.stalled {
		return !l.stalled
	}
	return price(l) < price(other)
}

// Fastest returns the speed of the node's fastest link, which no path through the node exceeds; or 0 if one is not known.
func (t *Table) Fastest() (fastest wire.Speed) {
	for _, l := range t.links {
		switch p := l.Performance(); {
		case l.stalled:
		case p.Speed == 0:
			return 0
		default:
			fastest = max(fastest, p.Speed)
		}
	}
	return fastest
}
