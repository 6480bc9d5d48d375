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
)

// watch listens for the next hop of one flow to forward it (AOTDV, 3.2 and 4.2).
type watch struct {
	w *Witness
	f *flow

	expected []item // oldest first; lost until heard
	delay    time.Duration
	timer    *clock.Timer

	detector  trust.Detector
	trail     []item // fates since the detector last stood at zero, not yet passed to the trust table
	suspected time.Time
	// deafness is how many of this flow's forwards go unheard although they
	// happen. The relay may send them at a rate that does not carry this far.
	deafness float64
}

func (w *Witness) expect(f *flow, i item) {
	if f.watch == nil {
		f.watch = &watch{w: w, f: f}
		f.watch.timer = w.Clock.NewTimer(f.watch.settle)
	}
	d := f.watch
	if len(d.expected) == maxExpected {
		return
	}
	i.lost = true
	w.log.since(i.at.Add(-overtake), f.Flow, overheard, func(e *entry) {
		if e.from == f.via && i.Print.Matches(e.print) {
			i.lost = false
		}
	})
	d.expected = append(d.expected, i)
	d.timer.Within(d.wait())
}

func (d *watch) wait() time.Duration { return min(leastWait+4*d.f.via.RTT()+2*d.delay, longestWait) }

func (d *watch) heard(seen wire.Print) {
	for _, items := range [...][]item{d.expected, d.trail} {
		for i := range items {
			switch e := &items[i]; {
			case !e.lost || e.Print.ID != seen.ID:
			case e.Print.Matches(seen):
				e.lost = false
				d.delay = max(d.delay-d.delay/64, d.w.Clock.Since(e.at))
				d.f.via.Confirmed()
				d.w.trust.Overheard(d.w.Clock.Now(), d.f.via.ID, 1<<d.w.rule(d.f).Level)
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

// enough is the evidence on which to ask. Where overhearing is patchy it comes
// slowly, and an inquiry is the quicker way to know.
func (d *watch) enough() trust.Evidence {
	if d.w.links.OnAir() && d.deafness < 0.5 {
		return trust.Suspicion / 2
	}
	return trust.Suspicion
}

// settle takes the fates that are known, and decides what to do about them.
func (d *watch) settle() {
	w, wait := d.w, d.wait()
	known := 0
	for _, i := range d.expected {
		if i.lost && w.Clock.Since(i.at) < wait {
			d.timer.Set(wait - w.Clock.Since(i.at))
			break
		}
		known++
		d.detector.Add(i.lost, 1-d.f.via.Delivery()*(1-d.chance()))
		d.trail = append(d.trail, i)
		if d.detector.Evidence() == 0 || len(d.trail) > 4*wire.MaxPrints {
			d.credit()
		}
	}
	d.expected = slices.Delete(d.expected, 0, known)

	if d.detector.Evidence() < d.enough() || !w.Overhears(d.f.via) {
		d.suspected = time.Time{}
		return
	}
	if d.suspected.IsZero() {
		d.suspected = w.Clock.Now()
	}
	if (d.detector.Evidence() < trust.Proof && w.Clock.Since(d.suspected) < gather) || !w.mayInquire(d.f) {
		d.timer.Within(leastWait)
		return
	}
	trail := w.recent(d.trail)
	d.trail, d.detector, d.suspected = nil, trust.Detector{}, time.Time{}
	if slices.ContainsFunc(trail, func(i item) bool { return i.lost }) { // else they were only late
		w.inquire(d.f, trail, d.judge)
	}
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
		case !i.lost:
			d.w.observe(c.via, trust.Data, false, chance)
			d.deafness -= d.deafness / 64
		case c.seenBeyond(n):
			d.deafness += (1 - d.deafness) / 8
		case c.neighborDropped(n):
			if i.altered {
				d.w.Out.Count(output.AlteredPackets)
			}
			d.w.observe(c.via, trust.Data, true, chance)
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
