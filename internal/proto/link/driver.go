package link

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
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
	// longQueue is the same as a delay, beyond a link's shortest round trip.
	longQueue = 60 * time.Millisecond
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

// Reading is a driver's counters for one station. What it does not report is zero.
type Reading struct {
	MAC    wire.MAC
	Signal int // in dBm
	// Packets counts unicast frames sent, and Failed those never acknowledged. They wrap, and may start again.
	Packets, Failed uint32
	// HasQueue says that Backlog, in packets, and Drops are of the station's transmit queue.
	HasQueue bool
	Backlog  int
	Drops    uint32
}

// driverRecord is what an interface's driver has lately shown of itself.
type driverRecord struct {
	acknowledged       time.Time // a driver that cannot tell reports every frame as failed
	proved             time.Time // that its acknowledgements are real
	counted, queueRead time.Time // when it last gave its counters, and its queues
	coverage           estimate
}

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
	doubts               []doubt   // oldest first
	heard                time.Time // when the monitor last gave the signal of one of its frames
	timer                *clock.Timer
	asked                time.Time // when a probe last left
	alarmed              time.Time // when the counters last showed a failure that may have been of one of them
}

// doubt is a packet that may have been lost without the driver saying so.
type doubt struct {
	sum uint32
	at  time.Time
}

// Doubt has the link's next probe ask after a packet, by its checksum, unless the counters show that nothing was lost.
func (d *Driver) Doubt(sum uint32) {
	if d.Reliable() {
		return
	}
	d.doubts = append(d.doubts[max(0, len(d.doubts)+1-wire.MaxManifest):], doubt{sum, d.link.table.Clock.Now()})
	if !d.counts() {
		d.timer.Within(max(idleCheck, d.link.Medium().ProbePause))
	}
}

// ask probes the link if packets are still in doubt, although it may be known to work.
func (d *Driver) ask() {
	if pause := max(idleCheck, d.link.Medium().ProbePause); len(d.doubts) > 0 && !d.link.stalled {
		if d.link.table.Clock.Since(d.asked) >= pause {
			d.link.Probe()
		}
		d.timer.Set(pause)
	}
}

// Doubts reports whether a packet has yet to be asked after. An answer that names it is then about an earlier copy.
func (d *Driver) Doubts(sum uint32) bool {
	return slices.ContainsFunc(d.doubts, func(p doubt) bool { return p.sum == sum })
}

// Settle ends the doubt about a packet.
func (d *Driver) Settle(sum uint32) {
	d.doubts = slices.DeleteFunc(d.doubts, func(p doubt) bool { return p.sum == sum })
}

// manifest returns the records that ask after the packets in doubt, if there are any.
func (d *Driver) manifest() []byte {
	l, m := d.link, new(wire.Manifest)
	// A probe may overtake the latest packets, since a radio queues each flow apart.
	for ; len(d.doubts) > 0 && l.table.Clock.Since(d.doubts[0].at) > longQueue+l.mediumDelay(); d.doubts = d.doubts[1:] {
		m.Packets = append(m.Packets, d.doubts[0].sum)
	}
	if d.asked = l.table.Clock.Now(); len(m.Packets) == 0 || l.stalled {
		return nil
	}
	return wire.AppendMessage(nil, m)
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
		l.iface.driver.proved = now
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
		l.iface.driver.proved = now
		l.stall()
	default:
		l.check.Within(recheck) // probe soon, unless an acknowledged frame confirms the link first
	}
}

// unanswered notes that probes have found the link dead. A driver that still acknowledged them is no longer believed.
func (d *Driver) unanswered() {
	if d.vouched {
		d.link.iface.driver.proved = time.Time{}
	}
}

// delayed takes how much longer than it must a round trip took. Where the driver does not show its queue, that stands for it.
func (d *Driver) delayed(by time.Duration) {
	ifc, now := d.link.iface, d.link.table.Clock.Now()
	if ifc.Wireless && by > longQueue && now.Sub(ifc.driver.queueRead) > readingLife {
		ifc.congested = now
	}
}

// Readings takes all that an interface's driver lists of its stations.
func (t *Table) Readings(id output.InterfaceID, readings []Reading) {
	ifc := t.ifaceByID(id)
	if ifc == nil {
		return
	}
	own := !interfaceWide(readings, len(ifc.links))
	for _, r := range readings {
		if r.HasQueue {
			ifc.driver.queueRead = t.Clock.Now()
		}
		if l := t.At(output.Station{Interface: id, MAC: r.MAC}); l != nil {
			l.Driver.read(r, own)
		}
	}
}

// interfaceWide reports whether the readings may be the whole interface's, given again for each station.
// The driver reads them one after another, so they need not be exactly alike.
func interfaceWide(readings []Reading, links int) bool {
	const drift = 4
	differs := func(r Reading) bool {
		first := readings[0]
		return r.Packets-first.Packets+drift > 2*drift || r.Failed-first.Failed+drift > 2*drift || r.Signal != first.Signal
	}
	return max(links, len(readings)) > 1 && !slices.ContainsFunc(readings, differs)
}

// read takes a reading, which is the station's own or else the interface's.
func (d *Driver) read(r Reading, own bool) {
	l, old := d.link, d.reading
	// Counters that wrap give the right difference, and ones that start again a negative one.
	packets, failed := int(int32(r.Packets-old.Packets)), int(int32(r.Failed-old.Failed))
	acknowledged, untold := max(0, packets-failed-d.acknowledged), max(0, failed-d.failed)
	d.reading, d.acknowledged, d.failed = r, 0, 0
	if own && r.Signal != 0 {
		l.Measured(r.Signal)
	}
	if old.MAC != r.MAC || packets < 0 || failed < 0 {
		return
	}
	if r.Backlog >= longBacklog || int32(r.Drops-old.Drops) > 0 {
		l.iface.congested = l.table.Clock.Now()
	}
	if own {
		d.count(acknowledged, untold)
	}
	now := l.table.Clock.Now()
	if l.iface.driver.counted = now; failed >= provingRun && (!own || 2*failed >= packets) {
		l.iface.driver.proved = now
	}

	if packets+failed > 0 {
		d.vouched = failed == 0
	}
	switch {
	case l.stalled:
	case untold > 0 && (own || l.unconfirmed+len(d.doubts) > 0): // a failure on the interface may have been on any link that has carried packets
		d.alarmed = now
		l.check.Within(l.Medium().ProbePause - now.Sub(d.asked))
	case len(d.doubts) > 0 && !d.doubts[0].at.After(d.alarmed): // it has yet to be asked after
		l.check.Within(l.Medium().ProbePause - now.Sub(d.asked))
	case failed == 0 && packets > 0 && d.Believed() && !d.Reports():
		// The latest may still be in the queue.
		d.doubts = slices.DeleteFunc(d.doubts, func(p doubt) bool { return now.Sub(p.at) > recheck })
		if l.unconfirmed > 0 {
			l.Confirmed()
		}
	}
}
