package stream

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestArrivalsAgreeWithAMap(t *testing.T) {
	const remembered = 64 * (leastWords - 1)
	rapid.Check(t, func(t *rapid.T) {
		var a arrivals
		now, came := time.Unix(1e9, 0), map[uint32]bool{}
		highest := rapid.SampledFrom([]uint32{0, 1 << 20, math.MaxUint32 - 1<<18}).Draw(t, "start")
		lowest := highest
		for range rapid.IntRange(1, 12).Draw(t, "runs") {
			number := uint32(max(0, int64(highest)+rapid.Int64Range(-700, 3000).Draw(t, "jump")))
			step, gap := rapid.Uint32Range(1, 3).Draw(t, "step"), rapid.SampledFrom([]time.Duration{0, time.Second}).Draw(t, "gap")
			for range rapid.IntRange(1, 600).Draw(t, "frames") {
				now, number = now.Add(gap), number+step
				if _, known := a.has(number); known { // one that comes too late is not recorded, nor need it be
					came[number] = true
				}
				a.add(now, number)
				lowest, highest = min(lowest, number), max(highest, number)
			}
		}
		for n := lowest; n < highest+200; n++ {
			arrived, known := a.has(n)
			if arrived != (known && came[n]) || !known && n+remembered > highest {
				t.Fatalf("frame %d of %d: arrived %t, known %t; it came: %t", n, highest, arrived, known, came[n])
			}
		}
	})
}

func TestArrivalsGrowWithTheRateUpToALimit(t *testing.T) {
	for gap, want := range map[time.Duration]int{time.Second: leastWords, time.Microsecond: mostWords} {
		var a arrivals
		for n := range uint32(4 * 64 * mostWords) {
			a.add(time.Unix(1e9, 0).Add(time.Duration(n)*gap), n)
		}
		if len(a.ring) != want {
			t.Errorf("with a frame every %v the ring has %d words, want %d", gap, len(a.ring), want)
		}
	}
}
