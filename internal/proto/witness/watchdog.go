package witness

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	maxExpected = 128

	// A forward is missed after leastWait, plus an allowance for the delays seen on the link.
	leastWait   = 40 * time.Millisecond
	longestWait = 2 * time.Second
	// overtake is how long before our own copy of a packet its forward may be captured.
	overtake = 20 * time.Millisecond
	// gather is how long the watchdog goes on collecting once it is suspicious.
	// Asking reroutes the flow, and that ends the evidence.
	gather = 200 * time.Millisecond

	// An untried relay is asked about after two unheard forwards, however patchy overhearing is.
	firstSuspicion trust.Evidence = 2
	untriedChance  float64        = 0.2
	// alteredChance is how likely an honest relay is to seem to have altered a packet. No collision does that.
	alteredChance = 0.02
	// mostlyDeaf is the share of forwards, unheard although they happen, from which overhearing is of little use.
	mostlyDeaf = 0.5
)

// watch listens for the next hop of one flow to forward it (AOTDV, 3.2 and 4.2).
type watch struct {
	w *Witness
	f *flow

	expected []item        // oldest first; lost until heard
	last     time.Time     // of the newest
	gap      time.Duration // before that
	delay    time.Duration
	timer    *clock.Timer

	detector trust.Detector
	trail    []item // fates since the detector last stood at zero, not yet passed to the trust table
	// vanished is what the last inquiry lost track of at a relay that cannot be overheard. It counts in the next.
	vanished  []item
	suspected time.Time
	// deafness is how many of this flow's forwards go unheard although they
	// happen. The relay may send them at a rate that does not carry this far.
	deafness float64
}

func (w *Witness) expect(f *flow, i item) {
	if f.watch == nil {
		f.watch = &watch{w: w, f: f, last: i.at}
		f.watch.timer = w.Clock.NewTimer(f.watch.settle)
	}
	d := f.watch
	if d.gap, d.last = i.at.Sub(d.last), i.at; len(d.expected) == maxExpected {
		return
	}
	if i.lost = !w.forwarded(f, f.via, i); !f.via.Driver.Reports() {
		i.crossed = i.at
	}
	d.expected = append(d.expected, i)
	d.timer.Within(d.wait())
}

// forwarded reports whether the log has a neighbour's forward of an item.
func (w *Witness) forwarded(f *flow, by *link.Link, i item) (heard bool) {
	w.sampler.log.since(i.at.Add(-overtake), f.Flow, overheard, func(e *entry) {
		heard = heard || e.from == by && i.Digest.Matches(e.digest)
	})
	return heard
}

func (d *watch) wait() time.Duration {
	return min(leastWait+4*d.f.via.RoundTrip.Smoothed()+2*d.delay, longestWait)
}

func (d *watch) crossed(sent wire.PacketDigest) {
	for i := range d.expected {
		if e := &d.expected[i]; e.crossed.IsZero() && e.Digest.Matches(sent) {
			e.crossed = d.w.Clock.Now()
			d.timer.Within(d.wait())
		}
	}
}

func (d *watch) heard(seen wire.PacketDigest, level uint8) {
	for _, items := range [...][]item{d.expected, d.trail} {
		for i := range items {
			switch e := &items[i]; {
			case !e.lost || e.Digest.ID != seen.ID:
			case e.Digest.Matches(seen):
				e.lost = false
				if !e.crossed.IsZero() {
					d.delay = max(d.delay-d.delay/64, d.w.Clock.Since(e.crossed))
				}
				d.f.via.Confirmed()
				d.w.trust.Overheard(d.w.Clock.Now(), d.f.via.ID, 1<<level)
				return
			default:
				// Anyone can send a frame in the neighbour's name, so an altered
				// copy counts only as long as no true one is heard.
				e.altered = true
			}
		}
	}
}

// chance is how likely an honest forward is to go unheard.
func (d *watch) chance() float64 { return max(d.deafness, 1-d.f.via.Audibility()) }

// innocence is how likely an item's fate is if the relay is honest.
func (d *watch) innocence(i item) float64 {
	chance := 1 - d.f.via.Delivery()*(1-d.chance())
	switch {
	case i.altered:
		return alteredChance
	case d.w.untried(d.f.via):
		return max(min(chance, untriedChance), d.deafness)
	}
	return chance
}

// enough is the evidence on which to ask. Where overhearing is patchy it comes
// slowly, and an inquiry is the quicker way to know, most of all about a relay that is untried.
func (d *watch) enough() trust.Evidence {
	switch {
	case !d.f.via.Medium().PatchyOverhearing || d.deafness >= mostlyDeaf:
		return trust.Suspicion
	case d.w.untried(d.f.via):
		return firstSuspicion
	}
	return trust.Suspicion / 2
}

// untried reports whether a neighbour has yet to be seen to forward, on a medium where suspicion is then enough to leave it.
func (w *Witness) untried(l *link.Link) bool {
	return l.Medium().LeaveUntried && !w.trust.Proven(w.Clock.Now(), l.ID)
}

// settle takes the fates that are known, and decides what to do about them.
func (d *watch) settle() {
	w, wait := d.w, d.wait()
	known := 0
	for _, i := range d.expected {
		// Frames leave in order, so one that a later one has overtaken will not be reported any more.
		unsent, left := i.crossed.IsZero(), wait-w.Clock.Since(i.crossed)
		if unsent && !slices.ContainsFunc(d.expected[known:], func(later item) bool { return !later.crossed.IsZero() }) {
			left = longestWait - w.Clock.Since(i.at)
		}
		if i.lost && left > 0 {
			d.timer.Set(left)
			break
		}
		if known++; i.lost && unsent {
			continue // the loss is this node's own
		}
		if i.lost && d.deafness >= mostlyDeaf {
			w.unheard(d.f.via)
		}
		d.detector.Add(i.lost, d.innocence(i))
		d.trail = append(d.trail, i)
		if d.detector.Evidence() == 0 && !i.lost || len(d.trail) > 4*wire.MaxDigests {
			d.credit()
		}
	}
	d.expected = slices.Delete(d.expected, 0, known)

	if !d.suspicious() {
		d.suspected = time.Time{}
		return
	}
	if d.suspected.IsZero() {
		d.suspected = w.Clock.Now()
	}
	patient := d.gap < gather/2 || !w.untried(d.f.via) // a slow flow would bring no proof in that time
	if patient && d.detector.Evidence() < trust.Proof && w.Clock.Since(d.suspected) < gather || !d.f.mayInquire(w.Clock.Now()) {
		d.timer.Within(leastWait)
		return
	}
	trail := recent(w.Clock.Now(), append(d.vanished, d.trail...))
	d.trail, d.vanished, d.detector, d.suspected = nil, nil, trust.Detector{}, time.Time{}
	if slices.ContainsFunc(trail, func(i item) bool { return i.lost }) { // else they were only late
		w.inquire(d.f, trail, d.judge)
	}
}

// suspicious reports whether there is reason to ask. An untried relay that
// cannot be overheard is asked about in batches that grow, until it is proven.
func (d *watch) suspicious() bool {
	if d.w.Overhears(d.f.via) {
		return d.detector.Evidence() >= d.enough()
	}
	if d.f.via.Medium().BlameRelays && d.w.trust.Blamed(d.w.Clock.Now(), d.f.via.ID) {
		return false // it is used for want of a better, and the answer is known
	}
	least := 2
	if d.f.via.Medium().BlameRelays && d.w.trust.Rumoured(d.w.Clock.Now(), d.f.via.ID) { // routes are leaving it already
		least = wire.MaxDigests / 2
	}
	return d.w.untried(d.f.via) && len(d.trail) >= max(least, 3*d.w.trust.Tally(d.w.Clock.Now(), d.f.via.ID, trust.Data).Forwarded)
}

// credit passes the trail's forwards to the trust table. Its few losses are put down to chance.
func (d *watch) credit() {
	for _, i := range d.trail {
		if !i.lost {
			d.w.observe(d.f.via, trust.Data, false, d.chance())
			d.deafness -= d.deafness / 64
		}
	}
	d.trail = d.trail[:0]
}

// judge weighs the trail against what the inquiry found. A packet counts as
// dropped only if the neighbour had it, was not heard to pass it on, nobody
// beyond saw it, and the neighbour has no excuse.
func (d *watch) judge(c *findings) {
	// An honest forward seems dropped only if it is both unheard and lost on the way on.
	chance := d.chance()
	if len(c.chain) > 1 {
		chance *= min(1, 0.25+2*(1-link.LeastDelivery(wire.Cost(c.chain[0].Onward), 1)))
	}
	for n, i := range c.items {
		switch {
		case !i.lost || d.w.forwarded(d.f, c.via, i): // it may have come while the inquiry was out
			d.w.observe(c.via, trust.Data, false, chance)
			d.deafness -= d.deafness / 64
		case c.seenBeyond(n):
			d.deafness += (1 - d.deafness) / 8
			if c.via.Medium().PatchyOverhearing { // or a relay that cannot be overheard would stay untried
				d.w.observe(c.via, trust.Data, false, 0)
			}
		case !c.neighborDropped(n):
		case i.altered:
			d.w.Out.Count(output.AlteredPackets)
			d.w.observe(c.via, trust.Data, true, min(chance, alteredChance))
		case d.w.Overhears(c.via):
			d.w.observe(c.via, trust.Data, true, chance)
		default:
			d.vanished = append(d.vanished, i)
		}
	}
}

func (d *watch) void() {
	d.expected = slices.DeleteFunc(d.expected, func(i item) bool { return i.lost })
}

func (d *watch) close() {
	d.timer.Stop()
	d.credit()
}

func (w *Witness) observe(l *link.Link, traffic trust.Traffic, lost bool, chance float64) {
	if w.trust.Observe(w.Clock.Now(), l.ID, traffic, lost, chance) {
		w.convicted(l.ID, "it was watched dropping or altering packets")
	}
}
