package link

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// A Wi-Fi driver gives two accounts of the frames that it sent: the status of single frames, at once, and
// its counters, late. Few drivers give both in full, and some make them up. So each is believed
// only as far as it has proved true, and for a while. What is missing, the link finds out with probes.

const (
	// proofLife is how long a driver is believed after it last showed that it can tell.
	proofLife = 10 * time.Minute
	// provingRun is how many failures in a row show that acknowledgements are real.
	// A driver that makes them up reports the odd failure all the same.
	provingRun = 3

	// A link counts as reported on while the status of that share of its recent packets has come.
	fullCoverage   = 0.7
	coverageMemory = 32

	// longBacklog, in packets, delays a forward on a slow radio for longer than a neighbour's watchdog waits.
	longBacklog = 32

	// readingLife is well above the time between two readings of an idle radio.
	readingLife = 15 * time.Second
)

// How many frames in a row a radio must give up on for the link to stall. It has
// tried each many times. At the edge of its range the neighbour has probably
// gone; with a good signal, and more so if it is still heard, they are collisions.
const (
	failuresAtEdge  = 2
	failuresInRange = 4
	failuresIfHeard = 8

	recheck = 300 * time.Millisecond
)

// driverRecord is what an interface's driver has lately shown of itself.
type driverRecord struct {
	acknowledged       time.Time // a driver that cannot tell reports every frame as failed
	proved             time.Time // that its acknowledgements are real
	caught             int       // how often since then it has vouched for a link that probes found dead
	counted, queueRead time.Time // when it last gave its counters, and its queues
	coverage           estimate
	fastest            wire.Speed // of the speeds that it has lately given for its stations
	fastestAt          time.Time
}

func (r *driverRecord) prove(now time.Time) { r.proved, r.caught = now, 0 }

// Driver is the driver's account of one link.
type Driver struct {
	link     *Link
	coverage estimate
	reading  Reading // the latest; its MAC is zero before the first
	// acknowledged and failed are the frames whose status has come since that reading.
	acknowledged, failed int
	failures             int       // in a row
	failing              time.Time // when the first of those was reported
	vouched              bool      // it has acknowledged the latest frame
	heard                time.Time // when the monitor last gave the signal of one of the neighbour's frames

	doubts  []doubt      // oldest first
	timer   *clock.Timer // for asking after them
	asked   time.Time    // when a probe last left
	alarmed time.Time    // when the counters last showed a failure that may have been of one of them
}

// Reports says whether the status of nearly every packet comes, be it true or not.
func (d *Driver) Reports() bool {
	const guessWeight = 4
	record := &d.link.iface.driver
	lately := d.link.table.Clock.Since(record.acknowledged) < proofLife
	return lately && d.coverage.share(record.coverage.share(1, 1), guessWeight) >= fullCoverage
}

// Reliable says whether the driver can be counted on to tell at once when a packet is lost.
func (d *Driver) Reliable() bool { return d.Believed() && d.Reports() }

// counts says whether the driver's counters will show a loss, though late.
func (d *Driver) counts() bool {
	return d.Believed() && d.link.table.Clock.Since(d.link.iface.driver.counted) < readingLife
}

// Believed says whether the driver has lately shown that its acknowledgements are real. Under
// load any are better than probes, which would be lost in the queue that they lengthen.
func (d *Driver) Believed() bool {
	ifc, now := d.link.iface, d.link.table.Clock.Now()
	return now.Sub(ifc.driver.proved) < proofLife || ifc.Loaded(now) && now.Sub(ifc.driver.acknowledged) < congestionMemory
}

// Flatters says whether the driver keeps acknowledging frames on dead links. An honest one does so now and then, when a neighbour's daemon dies.
func (d *Driver) Flatters() bool {
	const habit = 3
	return d.link.iface.driver.caught >= habit
}

// Heard takes the signal of a frame that has just come from the neighbour, in dBm.
func (d *Driver) Heard(signal int) {
	d.heard = d.link.table.Clock.Now()
	d.link.Measured(signal)
}

// expect notes a packet whose status should come. One that a full queue drops has none.
func (d *Driver) expect() {
	if ifc := d.link.iface; ifc.Wireless && !ifc.Congested(d.link.table.Clock.Now()) {
		d.coverage.add(0, 1, coverageMemory)
		ifc.driver.coverage.add(0, 1, coverageMemory)
	}
}

// Status takes the report on a unicast frame that was sent just now, and says whether it
// is to be believed. data says that the frame was one of those that the link has Carried.
func (d *Driver) Status(acknowledged, data bool) (credible bool) {
	l, now := d.link, d.link.table.Clock.Now()
	record := &l.iface.driver
	if data {
		d.coverage.recover()
		record.coverage.recover()
	}
	if d.vouched = acknowledged; acknowledged {
		d.acknowledged, d.failures, record.acknowledged = d.acknowledged+1, 0, now
		d.count(1, 0)
		if d.Believed() {
			l.crossed()
		}
		return true
	}
	if now.Sub(record.acknowledged) >= proofLife {
		return false
	}
	d.failed++
	d.count(0, 1)
	d.giveUp()
	return true
}

func (d *Driver) count(acknowledged, failed int) {
	if !d.link.stalled {
		d.link.counted.add(acknowledged, failed, unicastMemory)
	}
}

// giveUp acts on a frame that failed after all its retries.
func (d *Driver) giveUp() {
	l, now := d.link, d.link.table.Clock.Now()
	if d.failures == 0 {
		d.failing = now
	}
	if d.failures++; d.failures >= provingRun {
		l.iface.driver.prove(now)
	}
	limit := failuresInRange
	switch {
	case d.heard.After(d.failing):
		limit = failuresIfHeard
	case l.edgeCost() > 0:
		limit = failuresAtEdge
	}
	switch {
	case l.stalled:
	case d.failures >= limit:
		l.iface.driver.prove(now)
		l.stall()
	default:
		l.check.Within(recheck) // probe soon, unless an acknowledged frame confirms the link first
	}
}

// crowdedOut reports whether the neighbour's answers are probably being lost in its own queue: its radio
// is said to take every frame, and it has been heard meanwhile, or its last answers were long in coming.
func (d *Driver) crowdedOut() bool {
	l, now := d.link, d.link.table.Clock.Now()
	const queueMemory = 5 * time.Second
	alive := l.misses > 0 && l.spoke.After(l.late) || now.Sub(l.RoundTrip.queued) < queueMemory
	return d.vouched && alive && !l.iface.Churning(now)
}

// unanswered notes that probes have found the link dead. A driver that still acknowledged them is no longer believed.
func (d *Driver) unanswered() {
	if d.vouched {
		d.link.iface.driver.proved = time.Time{}
		d.link.iface.driver.caught++
	}
}

// delayed notes a round trip that met a long queue. Where the driver does not show its queue, that stands for it.
func (d *Driver) delayed() {
	ifc, now := d.link.iface, d.link.table.Clock.Now()
	if ifc.Wireless && now.Sub(ifc.driver.queueRead) > readingLife {
		ifc.congested = now
	}
}
