package daemon

import (
	"maps"
	"slices"
	"time"

	"meshd/internal/kernel/ether"
	"meshd/internal/wire"
)

const (
	doorwayPeriod = 250 * time.Millisecond

	// In frames a second. A handshake takes a few dozen at most. A crowd gets as
	// much as a small board can spare, since a newcomer has only its share of that.
	loudStranger = 400
	loudCrowd    = 8000

	ignoreFor    = time.Second
	ignoredOneIn = 64
	maxIgnored   = 16
	// maxTracked senders are counted in a period. A loud one is bound to be among them.
	maxTracked = 256
)

// doorway decides how many frames from senders that are not neighbours the
// kernel lets into a radio's socket, so that a flood cannot crowd out the
// neighbours. A filter cannot count, so rates are told from what it lets through.
type doorway struct {
	neighbors map[wire.MAC]bool
	ignored   map[wire.MAC]time.Time // until when
	oneIn     uint32                 // of the other strangers' frames; 0 for all

	since     time.Time
	heard     map[wire.MAC]int // frames sent in this period, by estimate
	strangers int              // their sum, without the ignored senders'
	dropped   uint64           // by estimate
}

func (w *doorway) restricts() bool { return len(w.ignored) > 0 || w.oneIn > 1 }

// count notes a frame that got through.
func (w *doorway) count(from wire.MAC) {
	if w.neighbors[from] {
		return
	}
	weight := ignoredOneIn
	_, ignored := w.ignored[from]
	if !ignored {
		weight = int(max(w.oneIn, 1))
		w.strangers += weight
	}
	w.dropped += uint64(weight - 1)
	if w.heard == nil {
		w.heard = map[wire.MAC]int{}
	}
	if ignored || len(w.heard) < maxTracked || w.heard[from] > 0 {
		w.heard[from] += weight
	}
}

// review ends the period if it is over, and reports whether the admission has changed.
func (w *doorway) review(now time.Time) (changed bool) {
	elapsed := now.Sub(w.since)
	if elapsed < doorwayPeriod {
		return false
	}
	for mac, frames := range w.heard {
		_, ignored := w.ignored[mac]
		// In a thin sample, a newcomer's one lucky frame stands for many.
		const fewestSamples = 8
		loud := float64(frames) > loudStranger*elapsed.Seconds() && (ignored || frames >= fewestSamples*int(w.oneIn))
		if !loud || w.neighbors[mac] || !ignored && len(w.ignored) == maxIgnored {
			continue
		}
		if w.ignored == nil {
			w.ignored = map[wire.MAC]time.Time{}
		}
		w.ignored[mac] = now.Add(ignoreFor)
		if !ignored {
			w.strangers, changed = w.strangers-frames, true
		}
	}
	for mac, until := range w.ignored {
		if now.After(until) {
			delete(w.ignored, mac)
			changed = true
		}
	}
	// Powers of two keep the filter from changing with every swing in the rate.
	oneIn := uint32(1)
	for float64(w.strangers) > float64(oneIn)*loudCrowd*elapsed.Seconds() {
		oneIn *= 2
	}
	changed = changed || oneIn != max(w.oneIn, 1)
	w.oneIn, w.since, w.strangers = oneIn, now, 0
	clear(w.heard)
	return changed
}

func (w *doorway) setNeighbors(macs []wire.MAC) {
	w.neighbors = make(map[wire.MAC]bool, len(macs))
	for _, mac := range macs {
		w.neighbors[mac] = true
		delete(w.ignored, mac)
	}
}

func (w *doorway) admission() ether.Admission {
	return ether.Admission{
		Ignored: slices.Collect(maps.Keys(w.ignored)), IgnoredOneIn: ignoredOneIn,
		Known: slices.Collect(maps.Keys(w.neighbors)), StrangersOneIn: w.oneIn,
	}
}
