package link

import (
	"cmp"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// A link's speed starts as the driver's word. But a cable may lead to a slow modem, and some radios say nothing. So
// traffic corrects it: while a queue stands on the link, what passes is what it can carry. An idle link is sent nothing for this.

const (
	// meterPeriod is the time over which one rate is taken.
	meterPeriod = 500 * time.Millisecond
	// busyRate, in bit/s, is the least that can be a link's limit. From there on its
	// round trip is timed every calmTiming, and once that shows a queue every briskTiming.
	busyRate                = 64e3
	calmTiming, briskTiming = 2 * meterPeriod, meterPeriod / 3

	// A queue stands if it delays most acknowledgements by leastQueue and by half the link's own delay, and that makes
	// queuedBits at the rate that passes. A host that is merely slow to answer delays a light flow as much, but holds little of it.
	leastQueue = 8 * time.Millisecond
	queuedBits = 2 * 1500 * 8

	// noticeable is the least change of speed, in steps, that routes hear of: about 30%.
	noticeable = 5
	// settledPackets is how many a radio must have sent for its rate to count. An idle station is listed with the lowest.
	settledPackets = 16
	hopeLife       = 30 * time.Second
)

// usualRadio stands for a radio of which nothing is known: a Raspberry Pi's, nearby.
var usualRadio = wire.SpeedOf(25e6)

// Capacity is what a link can carry.
type Capacity struct {
	link    *Link
	out, in meter

	radio      wire.Speed // the driver's figure for this station
	radioAt    time.Time
	unsettled  int        // packets since then
	idle       wire.Speed // its latest figure, which may be too low
	farPort    wire.Speed // of the neighbour's interface, by its hellos
	farEgress  wire.Speed // and of what that sends, by its acknowledgements
	farQueued  time.Time  // when one last said that its queue is backed up
	began      time.Time  // the present period
	timed      int        // acknowledgements in it
	waited     int        // those that met a queue
	leastWait  time.Duration
	queueing   bool      // the latest did
	standingAt time.Time // when a period last ended with a standing queue
}

// SetSpeed takes an interface's speed, or 0 if it is not known. A fixed speed is the operator's, and nothing corrects it.
func (t *Table) SetSpeed(id output.InterfaceID, speed wire.Speed, fixed bool) {
	if ifc := t.ifaceByID(id); ifc != nil && (ifc.Speed != speed || ifc.FixedSpeed != fixed) {
		ifc.Speed, ifc.FixedSpeed = speed, fixed
		ifc.resetHelloInterval(0)
		t.speedChanged(ifc)
	}
}

func (c *Capacity) speed(m *meter) wire.Speed {
	ifc := c.link.iface
	speed := ifc.Speed
	switch {
	case ifc.FixedSpeed:
	case c.reported():
		speed = c.radio
	case ifc.Wireless:
		speed = cmp.Or(c.limit(m), c.guess())
	case m == &c.out:
		speed = ifc.egressSpeed().Slower(c.limit(m))
	case ifc.clock.Since(c.farQueued) < limitLife:
		speed = speed.Slower(c.farEgress).Slower(c.limit(m))
	default:
		speed = speed.Slower(c.limit(m))
	}
	return speed.Slower(c.farPort)
}

// guess returns the speed of a radio link that has yet to carry much. It is taken to be like the radio's best, so that
// a light flow is not moved on a hope. Once the radio's queue fills, a hope is worth trying.
func (c *Capacity) guess() wire.Speed {
	ifc := c.link.iface
	if now := ifc.clock.Now(); ifc.driver.fastest == 0 || ifc.Congested(now.Add(-hopeLife)) && !ifc.Churning(now) {
		return max(c.idle, ifc.driver.fastest, usualRadio)
	}
	return max(c.idle, ifc.driver.fastest)
}

// Measured reports whether the speed towards the neighbour is one that traffic has shown.
func (c *Capacity) Measured() bool {
	limit := c.limit(&c.out).Slower(c.limit(&c.link.iface.egress.meter))
	return limit != 0 && limit == c.speed(&c.out)
}

func (c *Capacity) limit(m *meter) wire.Speed { return m.limitAt(c.link.table.Clock.Now()) }

func (c *Capacity) reported() bool {
	return c.radio != 0 && c.link.table.Clock.Since(c.radioAt) < limitLife
}

// report takes a driver's figure for the station, and how many packets it has sent there since the last.
func (c *Capacity) report(speed wire.Speed, packets int) {
	l, before := c.link, c.speed(&c.out)
	c.idle = speed
	if c.unsettled += packets; speed == 0 || c.unsettled < settledPackets {
		return
	}
	if c.reported() { // rate control tries other rates all the time
		speed = c.smoothed(speed)
	}
	c.radio, c.radioAt, c.unsettled = speed, l.table.Clock.Now(), 0
	if record := &l.iface.driver; speed >= record.fastest || l.table.Clock.Since(record.fastestAt) > limitLife {
		record.fastest, record.fastestAt = speed, c.radioAt
	}
	if c.speed(&c.out) != before {
		l.table.handler.LinkChanged(l)
	}
}

// smoothed moves the driver's figure half way to a reading, unless the two are near.
func (c *Capacity) smoothed(reading wire.Speed) wire.Speed {
	if gap := int(reading) - int(c.radio); max(gap, -gap) >= noticeable {
		return wire.Speed(int(c.radio) + gap/2)
	}
	return c.radio
}

// Sent counts data for the neighbour, on its way to a target.
func (c *Capacity) Sent(target wire.NodeID, bytes int) {
	c.count(&c.out, bytes)
	if l := c.link; !l.iface.Wireless {
		l.table.countEgress(l.iface, bytes)
	}
	if l := c.link; l.Medium().WeighLoad {
		l.iface.loads.add(l.table.Clock.Now(), l, target, bytes)
	}
}

// Received counts data from the neighbour.
func (c *Capacity) Received(bytes int) {
	c.link.lastData = c.link.table.Clock.Now()
	c.count(&c.in, bytes)
}

func (c *Capacity) count(m *meter, bytes int) {
	l := c.link
	if elapsed := l.table.Clock.Since(c.began); elapsed >= meterPeriod {
		c.endPeriod(elapsed)
	}
	m.bits += 8 * int64(bytes)
	pause := calmTiming
	if c.queueing {
		pause = briskTiming
	}
	if c.Busy() && l.table.Clock.Since(l.RoundTrip.sampled) > pause && c.correctable() {
		l.Probe()
	}
}

// Busy reports whether the link carries enough to be filling a queue.
func (c *Capacity) Busy() bool {
	return max(c.out.rate, c.in.rate) >= busyRate && c.link.table.Clock.Since(c.began) < 2*meterPeriod+c.link.RoundTrip.smoothed
}

// correctable reports whether traffic is to show the link's speed. Among moving nodes, it shows only the load of the moment.
func (c *Capacity) correctable() bool {
	l := c.link
	return !l.stalled && !l.iface.FixedSpeed && !c.reported() && !l.iface.Churning(l.table.Clock.Now())
}

// acknowledged takes what an acknowledgement says of its sender's queue, and reports whether the link's speed has changed.
func (c *Capacity) acknowledged(a *wire.Ack) (changed bool) {
	if !a.Queued || c.link.iface.Wireless {
		return false
	}
	before := c.speed(&c.in)
	c.farEgress, c.farQueued = a.Egress, c.link.table.Clock.Now()
	return c.speed(&c.in) != before
}

// queuedAtAnEnd reports whether a queue in either node would explain a slow round trip.
func (c *Capacity) queuedAtAnEnd() bool {
	return c.link.iface.backedUp() || c.link.table.Clock.Since(c.farQueued) < 2*meterPeriod
}

// delayed takes how long an acknowledgement spent in queues.
func (c *Capacity) delayed(by time.Duration) {
	c.queueing = by >= max(leastQueue, c.link.RoundTrip.base/2)
	if c.timed++; c.queueing {
		c.waited, c.leastWait = c.waited+1, min(by, cmp.Or(c.leastWait, by))
	}
	c.link.table.findQueue(c.link, by)
}

func (c *Capacity) endPeriod(elapsed time.Duration) {
	l, now := c.link, c.link.table.Clock.Now()
	before := l.Performance()
	for _, m := range [...]*meter{&c.out, &c.in} {
		m.rate, m.bits = float64(m.bits)/elapsed.Seconds(), 0
	}
	full, other := &c.out, &c.in // a round trip does not show which way the queue is
	if c.in.rate > c.out.rate {
		full, other = other, full
	}
	other.unsaturated()
	switch {
	case elapsed > 2*meterPeriod || !c.correctable() || l.table.Unseen(elapsed):
		full.interrupt()
	case c.queuedAtAnEnd():
		full.unsaturated()
	case c.standing(full):
		c.standingAt = now
		full.saturated(now, c.shared(full))
	case c.timed > 0:
		full.unsaturated()
	}
	c.began, c.timed, c.waited, c.leastWait = now, 0, 0, 0
	if l.Performance() != before {
		l.table.Clock.After(0, func() { l.table.handler.LinkChanged(l) })
	}
}

// standing reports whether a queue stood on the link throughout the period.
func (c *Capacity) standing(m *meter) bool {
	return m.rate >= busyRate && 4*c.waited >= 3*c.timed && m.rate*c.leastWait.Seconds() >= queuedBits
}

// shared returns the rate through the bottleneck that one direction meets. Links of one interface
// that queue at the same time probably share it, and on a radio so do the two directions.
func (c *Capacity) shared(m *meter) (rate float64) {
	ifc := c.link.iface
	for _, l := range ifc.links {
		switch other := &l.Capacity; {
		case ifc.Wireless && other.Busy() || ifc.Wireless && other == c:
			rate += other.out.rate + other.in.rate
		case ifc.clock.Since(other.standingAt) > 2*meterPeriod:
		case m == &c.out:
			rate += other.out.rate
		default:
			rate += other.in.rate
		}
	}
	return rate
}
