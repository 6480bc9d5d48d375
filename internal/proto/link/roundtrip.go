package link

import (
	"time"

	"meshd/internal/wire"
)

const (
	// longQueue, beyond a link's shortest round trip, delays a forward for longer than a neighbour's watchdog waits.
	longQueue = 60 * time.Millisecond
	// baseMemory is how long the shortest round trip is remembered, at least, once a quiet link takes longer.
	baseMemory = 30 * time.Second
)

// RoundTrip times a link's acknowledgements. The shortest is the link's own delay, and the rest is its queues.
type RoundTrip struct {
	link *Link

	smoothed, spread time.Duration

	samples int
	sampled time.Time
	queued  time.Time // when a sample last showed a long queue

	// base is the least of the samples in this period and the one before, and fresh the least in this one.
	// No period ends under load, or a standing queue would pass for delay.
	base, fresh time.Duration
	period      time.Time
	delay       wire.Delay // as the layers above last heard it
}

// Smoothed returns the time that an acknowledgement takes at present.
func (r *RoundTrip) Smoothed() time.Duration { return r.smoothed }

// Delay returns the round trip when nothing is queued, once that has been measured.
func (r *RoundTrip) Delay() wire.Delay { return r.delay }

// Congested reports whether the link, or its interface, had a long queue at a moment, or has had since.
// The queue may be in a modem or a bridge that no counter shows.
func (r *RoundTrip) Congested(at time.Time) bool {
	return r.link.iface.Congested(at) || at.Sub(r.queued) < congestionMemory+r.smoothed
}

// begin takes what the handshake took, lost greetings and all. The first samples may well be taken under load.
func (r *RoundTrip) begin(took time.Duration) { r.base, r.fresh, r.period = took, took, r.link.born }

// timeout returns how long an acknowledgement is waited for.
func (r *RoundTrip) timeout() time.Duration {
	l, m := r.link, r.link.Medium()
	timeout := max(r.smoothed+max(4*r.spread, r.smoothed/8), min(r.base, r.smoothed)+2*r.mediumDelay(), m.LeastAckTimeout)
	// Beyond what a clean link needs, each further try waits longer.
	timeout += timeout * time.Duration(max(0, l.misses-4)) / 4
	timeout = min(timeout, max(longestBackoff, r.smoothed+r.smoothed/2))
	if r.samples == 0 && !m.LinkRetries { // the link may be a long one
		timeout = max(timeout, min(r.base+r.base/8, time.Second))
	}
	return min(timeout, m.LongestAckTimeout)
}

// mediumDelay returns the longest time lately spent in queues on the link's interface, halved for every second since.
func (r *RoundTrip) mediumDelay() time.Duration {
	ifc := r.link.iface
	return ifc.delay >> min(ifc.clock.Since(ifc.delayAt)/time.Second, 32)
}

// sample smooths the round-trip time as TCP does (RFC 6298), except that the spread shrinks slowly:
// on a radio, long delays are rare but they recur. It reports whether Delay has changed.
func (r *RoundTrip) sample(took time.Duration) (changed bool) {
	l, now := r.link, r.link.table.Clock.Now()
	r.samples, r.sampled = r.samples+1, now
	r.noteBase(took)
	queue := took - r.base
	if l.Capacity.delayed(queue); queue > longQueue {
		r.queued = now
		l.Driver.delayed()
	}
	if queue = min(queue, longestBackoff); queue >= r.mediumDelay() {
		l.iface.delay, l.iface.delayAt = queue, now
	}
	r.smooth(min(took, l.Medium().LongestAckTimeout))
	return r.publish()
}

func (r *RoundTrip) noteBase(took time.Duration) {
	if now := r.link.table.Clock.Now(); now.Sub(r.period) > baseMemory && !r.link.Capacity.Busy() {
		r.base, r.fresh, r.period = r.fresh, took, now
	}
	r.base, r.fresh = min(r.base, took), min(r.fresh, took)
}

func (r *RoundTrip) smooth(took time.Duration) {
	if r.smoothed == 0 {
		r.smoothed, r.spread = took, took/2
		return
	}
	if deviation := (took - r.smoothed).Abs(); deviation > r.spread {
		r.spread += (deviation - r.spread) / 4
	} else {
		r.spread -= (r.spread - deviation) / 16
	}
	r.smoothed += (took - r.smoothed) / 8
}

// publish follows the base, and reports a change that routes may notice.
func (r *RoundTrip) publish() bool {
	if r.samples < r.link.Medium().DelaySamples {
		return false
	}
	before, after := delayCost(r.delay), delayCost(wire.DelayOf(r.base))
	if change := max(after-before, before-after); change > 0 && change <= before/4 {
		return false
	}
	r.delay = wire.DelayOf(r.base)
	return after != before
}
