package witness

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
)

// A tap slows the kernel's forwarding by a tenth even while it picks nothing.
// That only matters at rates far above a radio's, so a node that does nothing
// but relay such a flow watches it in glimpses, at moments of its own choosing.
// The flow's ends never do, so receipts lose nothing, and an inquiry ends it.

const (
	glimpse = 100 * time.Millisecond
	// A torrent is about 100 Mbit/s: this many packets in a glimpse, sampled at this level or above.
	// The level alone does not tell, since it overshoots when a flow begins.
	torrentPackets = 800
	torrentLevel   = 6
	// The taps then close for one to mostClosed further glimpses' time.
	mostClosed = 8
	// wakefulness is how long they stay open after an inquiry, or traffic of this node's own.
	wakefulness = 10 * time.Second
)

type blinking struct {
	closed   int // periods left
	passed   int // packets in this glimpse, as the samples tell
	pace     int // its running average, since a glimpse has few samples
	neededAt time.Time
	carrying []*link.Link // the torrents' next hops, which must still be checked
	eyelid   *clock.Timer
}

// Blinking reports whether the taps should be out of the kernel's path just now.
func (w *Witness) Blinking() bool { return w.closed > 0 }

// Needed keeps the taps open: this node is an end of some flow, or has been asked about one.
func (w *Witness) Needed() {
	if w.neededAt = w.Clock.Now(); w.closed > 0 {
		w.open()
	}
}

// torrent notes that packets of a thinly sampled flow were relayed to a neighbour.
func (w *Witness) torrent(via *link.Link, packets int) {
	if w.closed > 0 {
		return
	}
	if len(w.carrying) > 0 { // the sample that starts a glimpse stands for packets before it
		w.passed += packets
	}
	if !slices.Contains(w.carrying, via) {
		w.carrying = append(w.carrying, via)
		w.eyelid.Within(glimpse)
	}
}

func (w *Witness) blink() {
	if w.closed == 0 {
		w.pace += (w.passed - w.pace) / 4
	}
	switch {
	case w.closed == 1 || w.pace < torrentPackets || w.Clock.Since(w.neededAt) < wakefulness:
		w.open()
		return
	case w.closed == 0:
		w.closed = 1 + w.Rand.IntN(mostClosed)
		w.Gap()
		w.Out.Changed |= output.Sampling
	default:
		w.closed--
	}
	for _, l := range w.carrying {
		if !l.Closed() {
			l.Carried(1 << torrentLevel)
		}
	}
	w.eyelid.Set(glimpse)
}

func (w *Witness) open() {
	w.carrying, w.passed = w.carrying[:0], 0
	if w.eyelid.Stop(); w.closed > 0 {
		w.closed = 0
		w.Gap()
		w.Out.Changed |= output.Sampling
		// Rates are judged afresh, over a whole period with open taps.
		for _, f := range w.order {
			f.taken = 0
		}
		w.reviewed = w.Clock.Now()
		w.review.Set(reviewPeriod)
	}
}
