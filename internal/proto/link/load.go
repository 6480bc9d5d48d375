package link

import (
	"math"
	"slices"
	"time"

	"meshd/internal/wire"
)

// This file is load: what the traffic for other destinations leaves of a link. A destination's own traffic is left out,
// so moving to a path does not make that path look worse.

const (
	// Rates are brought up to date every loadPeriod, and are averages with the time constant loadMemory.
	loadPeriod, loadMemory = 100 * time.Millisecond, 400 * time.Millisecond
	// Up to mostLoads rates are kept for an interface. One below leastLoad, in bit/s, is forgotten.
	mostLoads = 64
	leastLoad = busyRate / 8
	// appetite is how many times its present rate a flow is taken to want, since one that is held back elsewhere may grow.
	appetite = 2
)

// load is the traffic for one destination on one link.
type load struct {
	via    *Link
	target wire.NodeID
	bits   int64   // in the present period
	rate   float64 // in bit/s
}

// loads are those of one interface.
type loads struct {
	list  []load
	began time.Time // the present period
}

func (s *loads) advance(now time.Time) {
	elapsed := now.Sub(s.began)
	if elapsed < loadPeriod {
		return
	}
	kept := math.Exp(-elapsed.Seconds() / loadMemory.Seconds())
	for i := range s.list {
		l := &s.list[i]
		l.rate, l.bits = kept*l.rate+(1-kept)*float64(l.bits)/elapsed.Seconds(), 0
	}
	s.list, s.began = slices.DeleteFunc(s.list, func(l load) bool { return l.rate < leastLoad }), now
}

func (s *loads) add(now time.Time, via *Link, target wire.NodeID, bytes int) {
	s.advance(now)
	if i := slices.IndexFunc(s.list, func(l load) bool { return l.via == via && l.target == target }); i >= 0 {
		s.list[i].bits += 8 * int64(bytes)
	} else if len(s.list) < mostLoads {
		s.list = append(s.list, load{via: via, target: target, bits: 8 * int64(bytes)})
	}
}

// share returns the max-min fair share of a speed that one more flow would get beside the rivals:
// each keeps what it wants if that is less, and else gets as much.
func (s *loads) share(speed wire.Speed, rival func(*load) bool) wire.Speed {
	wants := make([]float64, 0, mostLoads)
	for i := range s.list {
		if l := &s.list[i]; rival(l) {
			wants = append(wants, appetite*l.rate)
		}
	}
	if len(wants) == 0 {
		return speed
	}
	slices.Sort(wants)
	left := speed.BitsPerSecond()
	for len(wants) > 0 && wants[0] < left/float64(len(wants)+1) {
		left, wants = left-wants[0], wants[1:]
	}
	return wire.SpeedOf(left / float64(len(wants)+1))
}

// Share returns the speed that traffic for a target can expect on the link, if other traffic
// on it or on its interface makes that noticeably less than the link's, and less than ample. Otherwise it returns 0.
func (l *Link) Share(target wire.NodeID) wire.Speed {
	s := &l.iface.loads
	if s.advance(l.table.Clock.Now()); len(s.list) == 0 {
		return 0
	}
	speed := l.Capacity.speed(&l.Capacity.out)
	share := s.share(speed, func(other *load) bool { return other.target != target && other.via == l }).
		Slower(s.share(l.iface.egressSpeed(), func(other *load) bool { return other.target != target }))
	if int(share) > int(speed)-noticeable || share >= ample {
		return 0
	}
	return share
}

// ShareBeyond returns the best Share of the links by which traffic that came on one could go on.
func (t *Table) ShareBeyond(from *Link, target wire.NodeID) (best wire.Speed) {
	for _, l := range t.links {
		if l.stalled || l.ID == from.ID {
			continue
		}
		share := l.Share(target)
		if share == 0 {
			return 0
		}
		best = max(best, share)
	}
	return best
}

// Heavy reports whether the traffic for a target takes enough of a speed to gain from a higher one.
func (l *Link) Heavy(target wire.NodeID, speed wire.Speed) bool {
	s, least := &l.iface.loads, max(busyRate, speed.BitsPerSecond()/4)
	s.advance(l.table.Clock.Now())
	return slices.ContainsFunc(s.list, func(own load) bool { return own.target == target && own.rate >= least })
}
