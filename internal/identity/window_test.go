package identity

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

// naiveWindow remembers every counter.
type naiveWindow struct {
	first, next uint64
	seen        map[uint64]bool
}

func (w *naiveWindow) fresh(counter uint64) bool {
	inReach := counter >= w.next || w.next-counter <= WindowSize
	return inReach && counter >= w.first && counter != math.MaxUint64 && !w.seen[counter]
}

func (w *naiveWindow) accept(counter uint64) bool {
	if !w.fresh(counter) {
		return false
	}
	w.seen[counter], w.next = true, max(w.next, counter+1)
	return true
}

func TestWindowAgreesWithASet(t *testing.T) {
	const ring = 64 * windowWords
	// Steps gather at the edges of a word, of the window and of the ring.
	steps := rapid.SampledFrom([]int{0, 0, 0, -64, 64, -WindowSize, WindowSize, -ring, ring, 2 * ring, 1 << 30})
	starts := rapid.SampledFrom([]uint64{0, ring - 64, 1 << 40, math.MaxUint64 - 2*ring, math.MaxUint64 - 130})
	rapid.Check(t, func(t *rapid.T) {
		var w Window
		naive := naiveWindow{seen: map[uint64]bool{}}
		if rapid.IntRange(0, 4).Draw(t, "from") > 0 {
			first := starts.Draw(t, "start") + rapid.Uint64Max(130).Draw(t, "offset")
			w, naive.first, naive.next = WindowFrom(first), first, first
		}
		for range 30 {
			counter := naive.next + uint64(steps.Draw(t, "step")+rapid.IntRange(-70, 70).Draw(t, "jitter"))
			if got, want := w.Accept(counter), naive.accept(counter); got != want || w.Next() != naive.next {
				t.Fatalf("%d: accepted %t and next %d, want %t and %d", counter, got, w.Next(), want, naive.next)
			}
			for back := range uint64(ring + 70) {
				if c := naive.next + 2 - back; w.Fresh(c) != naive.fresh(c) {
					t.Fatalf("after %d, %d is fresh: %t", counter, c, w.Fresh(c))
				}
			}
		}
	})
}

func TestWindowRefusesReplaysAmongTheLastCounters(t *testing.T) {
	var w Window
	const late = math.MaxUint64 - 10
	if !w.Accept(late) || !w.Accept(late+1) || w.Accept(late) || w.Accept(math.MaxUint64) {
		t.Error("a counter was refused, or accepted twice")
	}
}
