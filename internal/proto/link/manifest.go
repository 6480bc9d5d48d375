package link

import (
	"slices"
	"time"

	"meshd/internal/wire"
)

// This file asks a neighbour which packets came, where the driver may not say that one was lost.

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
	for ; len(d.doubts) > 0 && l.table.Clock.Since(d.doubts[0].at) > longQueue+l.RoundTrip.mediumDelay(); d.doubts = d.doubts[1:] {
		m.Packets = append(m.Packets, d.doubts[0].sum)
	}
	if d.asked = l.table.Clock.Now(); len(m.Packets) == 0 || l.stalled {
		return nil
	}
	return wire.AppendMessage(nil, m)
}
