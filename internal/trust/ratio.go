package trust

import (
	"math"
	"time"
)

// Tally counts packets that a neighbour was asked to forward.
type Tally struct {
	Forwarded int
	Dropped   int
	// chance is how many of them an honest neighbour would have seemed to drop,
	// and variance the square of how far that may be off.
	chance, variance float64
}

func (t *Tally) observe(lost bool, chance float64) {
	if lost {
		t.Dropped++
	} else {
		t.Forwarded++
	}
	t.chance += chance
	t.variance += chance * (1 - chance)
}

// Ratio is formula 1, with the losses that the link explains taken out. On a
// clean link it is the share forwarded; with no observations it is 1.
func (t Tally) Ratio() float64 {
	unexplained := float64(t.Dropped) - t.chance - 2*math.Sqrt(t.variance)
	if unexplained <= 0 {
		return 1
	}
	return 1 - unexplained/(float64(t.Forwarded+t.Dropped)-t.chance)
}

// history is a Tally over a sliding window, kept in slots.
type history struct {
	slots  [8]Tally
	newest int
	opened time.Time // when the newest slot began
}

func (h *history) current(now time.Time, window time.Duration) *Tally {
	width := window / time.Duration(len(h.slots))
	if now.Sub(h.opened) >= window {
		*h = history{opened: now}
	}
	for now.Sub(h.opened) >= width {
		h.newest = (h.newest + 1) % len(h.slots)
		h.slots[h.newest], h.opened = Tally{}, h.opened.Add(width)
	}
	return &h.slots[h.newest]
}

func (h *history) total(now time.Time, window time.Duration) (sum Tally) {
	h.current(now, window)
	for _, slot := range h.slots {
		sum.Forwarded += slot.Forwarded
		sum.Dropped += slot.Dropped
		sum.chance += slot.chance
		sum.variance += slot.variance
	}
	return sum
}

// restart replaces the whole history by one tally.
func (h *history) restart(now time.Time, t Tally) {
	*h = history{opened: now}
	h.slots[0] = t
}
