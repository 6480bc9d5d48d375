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
// but relay such a flow watches it on a duty cycle, at moments of its own choosing.
// The flow's ends never do, so receipts lose nothing, and an inquiry ends it.

const (
	onPeriod = 100 * time.Millisecond
	// A bulk flow is about 100 Mbit/s: this many packets in an on-period, sampled at this level or above.
	// The level alone does not tell, since it overshoots when a flow begins.
	bulkPackets = 800
	bulkLevel   = 6
	// The taps then close for one to mostClosed further periods of that length.
	mostClosed = 8
	// stayOpen is how long they stay open after an inquiry, or traffic of this node's own.
	stayOpen = 10 * time.Second
)

type dutyCycle struct {
	closed    int // periods left
	passed    int // packets in this on-period, as the samples tell
	pace      int // its running average, since an on-period has few samples
	neededAt  time.Time
	carrying  []*link.Link // the bulk flows' next hops, which must still be checked
	dutyTimer *clock.Timer
}

// TapsPaused reports whether the taps should be out of the kernel's path just now.
func (w *Witness) TapsPaused() bool { return w.closed > 0 }

// Needed keeps the taps open: this node is an end of some flow, or has been asked about one.
func (w *Witness) Needed() {
	if w.neededAt = w.Clock.Now(); w.closed > 0 {
		w.open()
	}
}

// relayedBulk notes that packets of a thinly sampled flow were relayed to a neighbour.
func (w *Witness) relayedBulk(via *link.Link, packets int) {
	if w.closed > 0 {
		return
	}
	if len(w.carrying) > 0 { // the sample that starts an on-period stands for packets before it
		w.passed += packets
	}
	if !slices.Contains(w.carrying, via) {
		w.carrying = append(w.carrying, via)
		w.dutyTimer.Within(onPeriod)
	}
}

func (w *Witness) advanceDutyCycle() {
	if w.closed == 0 {
		w.pace += (w.passed - w.pace) / 4
	}
	switch {
	case w.closed == 1 || w.pace < bulkPackets || w.Clock.Since(w.neededAt) < stayOpen:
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
			l.Carried(1 << bulkLevel)
		}
	}
	w.dutyTimer.Set(onPeriod)
}

func (w *Witness) open() {
	w.carrying, w.passed = w.carrying[:0], 0
	if w.dutyTimer.Stop(); w.closed > 0 {
		w.closed = 0
		w.Gap()
		w.Out.Changed |= output.Sampling
		w.sampler.restart()
	}
}
