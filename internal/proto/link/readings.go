package link

import (
	"slices"

	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file reads a Wi-Fi driver's counters.

// Reading is a driver's counters for one station. What it does not report is zero.
type Reading struct {
	MAC    wire.MAC
	Signal int // in dBm
	// Speed is the throughput that the driver expects, with 802.11's overhead taken off.
	Speed wire.Speed
	// Packets counts unicast frames sent, and Failed those never acknowledged. They wrap, and may start again.
	Packets, Failed uint32
	// HasQueue says that Backlog, in packets, and Drops are of the station's transmit queue.
	HasQueue bool
	Backlog  int
	Drops    uint32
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
		l.Capacity.report(r.Speed, packets)
	}
	now := l.table.Clock.Now()
	if l.iface.driver.counted = now; failed >= provingRun && (!own || 2*failed >= packets) {
		l.iface.driver.prove(now)
	}
	if packets+failed > 0 {
		d.vouched = failed == 0
	}
	// A failure on the interface may have been on any link that has carried packets.
	alarm := untold > 0 && !l.stalled && (own || l.unconfirmed+len(d.doubts) > 0)
	if alarm {
		d.alarmed = now
	}
	switch unasked := len(d.doubts) > 0 && !d.doubts[0].at.After(d.alarmed); {
	case l.stalled:
	case alarm && untold >= provingRun: // a neighbour may have gone, and each frame for it takes all the radio's retries
		l.check.Within(l.Medium().ProbePause/4 - now.Sub(d.asked))
	case alarm || unasked:
		l.check.Within(l.Medium().ProbePause - now.Sub(d.asked))
	case failed == 0 && packets > 0 && d.Believed() && !d.Reports():
		// The latest may still be in the queue.
		d.doubts = slices.DeleteFunc(d.doubts, func(p doubt) bool { return now.Sub(p.at) > recheck })
		if l.unconfirmed > 0 {
			l.Confirmed()
		}
	}
}
