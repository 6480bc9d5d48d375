package link

import (
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is what all the links of a cable's interface share: its transmit queue, and the rate at which that drains.
// A round trip that is delayed there says nothing of the link that it crossed.

const (
	// fullShare is the part of its speed from which an interface is expected to queue.
	fullShare = 0.75
	// lookPause is the least time between two requests to look at the queue.
	lookPause = meterPeriod / 3
)

// Queue is a look at an interface's transmit queue.
type Queue struct {
	// Backlog is in bytes.
	Backlog int
	// Shaped is the rate to which a shaper holds the queue, or 0.
	Shaped wire.Speed
}

// egress is the sending side of an interface.
type egress struct {
	meter
	shaped wire.Speed
	began  time.Time // the present period

	asked           time.Time     // when a look was last asked for
	wait            time.Duration // of the acknowledgement that led to it
	looks, backlogs int           // in the present period: all, and those that explained the wait
	backlogged      time.Time     // when one last did

	// A qdisc may keep a queue for each neighbour. So a probe is sent to another, and should be late by the backlog that it met.
	control  *Link
	late     time.Duration
	probed   time.Time
	overtook time.Time // when one last was not
}

// SetQueue takes a look at an interface's transmit queue.
func (t *Table) SetQueue(id output.InterfaceID, q Queue) {
	ifc := t.ifaceByID(id)
	if ifc == nil || ifc.Wireless {
		return
	}
	e, now := &ifc.egress, t.Clock.Now()
	if now.Sub(e.asked) < lookPause {
		t.look(ifc, 8*float64(q.Backlog))
	}
	if e.shaped != q.Shaped {
		e.shaped, e.limit = q.Shaped, 0
		t.speedChanged(ifc)
	}
}

// look takes the bits in the queue, just after an acknowledgement came late.
func (t *Table) look(ifc *Neighborhood, backlog float64) {
	e, now := &ifc.egress, t.Clock.Now()
	drains := time.Duration(backlog / max(e.rate, busyRate) * float64(time.Second))
	// A round trip crosses several queues, and a qdisc that paces holds a few packets at any rate.
	if e.looks++; backlog < queuedBits || drains < e.wait/4 {
		return
	}
	if now.Sub(e.overtook) > 3*meterPeriod {
		e.backlogs, e.backlogged = e.backlogs+1, now
	}
	if now.Sub(e.probed) < meterPeriod {
		return
	}
	e.control = nil
	for _, l := range ifc.links {
		if len(l.waiting) == 0 && (e.control == nil || l.Capacity.out.rate < e.control.Capacity.out.rate) {
			e.control = l
		}
	}
	if e.control != nil {
		e.late, e.probed = drains, now
		e.control.Probe()
	}
}

func (t *Table) speedChanged(ifc *Neighborhood) {
	for _, l := range ifc.links {
		t.handler.LinkChanged(l)
	}
}

// egressSpeed returns the most that a cable's interface sends on all its links together, or 0 if that is not known.
func (ifc *Neighborhood) egressSpeed() wire.Speed {
	if ifc.FixedSpeed {
		return ifc.Speed
	}
	return ifc.Speed.Slower(ifc.egress.shaped).Slower(ifc.egress.limitAt(ifc.clock.Now()))
}

// backedUp reports whether frames probably wait in the interface's own queue.
func (ifc *Neighborhood) backedUp() bool {
	return ifc.sendsNearly(ifc.egressSpeed()) || ifc.clock.Since(ifc.egress.backlogged) < 2*meterPeriod
}

func (ifc *Neighborhood) sendsNearly(speed wire.Speed) bool {
	e := &ifc.egress
	return speed != 0 && e.rate >= fullShare*speed.BitsPerSecond() && ifc.clock.Since(e.began) < 2*meterPeriod
}

// findQueue takes how long an acknowledgement spent in queues. If that was long, the driver looks whether it was in the interface's own.
func (t *Table) findQueue(l *Link, wait time.Duration) {
	ifc, now := l.iface, t.Clock.Now()
	e := &ifc.egress
	if e.control == l {
		if e.control = nil; wait < e.late/4 {
			e.overtook, e.backlogged, e.backlogs = now, time.Time{}, 0
		}
	}
	explained := ifc.FixedSpeed || ifc.sendsNearly(ifc.Speed.Slower(e.shaped))
	if l.Capacity.queueing && !explained && e.rate >= busyRate && now.Sub(e.asked) >= lookPause {
		e.asked, e.wait = now, wait
		t.Out.Changed |= output.Queues
	}
}

// countEgress counts data that leaves by a cable's interface.
func (t *Table) countEgress(ifc *Neighborhood, bytes int) {
	if elapsed := t.Clock.Since(ifc.egress.began); elapsed >= meterPeriod {
		t.endEgressPeriod(ifc, elapsed)
	}
	ifc.egress.bits += 8 * int64(bytes)
}

func (t *Table) endEgressPeriod(ifc *Neighborhood, elapsed time.Duration) {
	e, before := &ifc.egress, ifc.egressSpeed()
	e.rate, e.bits = float64(e.bits)/elapsed.Seconds(), 0
	switch {
	case elapsed > 2*meterPeriod || t.Unseen(elapsed):
		e.interrupt()
	case e.backlogs > 0 && 4*e.backlogs >= 3*e.looks:
		e.saturated(t.Clock.Now(), e.rate)
	default:
		e.unsaturated()
	}
	e.began, e.looks, e.backlogs = t.Clock.Now(), 0, 0
	if ifc.egressSpeed() != before {
		t.Clock.After(0, func() { t.speedChanged(ifc) })
	}
}
