package witness

import (
	"slices"
	"time"

	"meshd/internal/wire/sample"
)

// adaptiveRule is a sampling rule that adjusts to its load.
type adaptiveRule struct {
	sample.Rule
	taken   int // in this review period
	buckets []bucket
	peak    uint8
	peakAt  time.Time // when the level last fell; peak is the highest that it fell from lately
}

// budget shrinks once sampling has begun: the sample no longer has to be whole.
func budget(whole int, level uint8) int { return whole >> min(level, 2) }

// spend reports whether the samples overran the budget, so that the level must rise.
func (d *adaptiveRule) spend(samples, whole int) bool {
	d.taken += samples
	return d.taken > budget(whole, d.Level) && d.Level < sample.MaxLevel
}

// raise thins the sample enough for the rate seen so far in this period.
func (d *adaptiveRule) raise(elapsed time.Duration) {
	d.Level, d.taken = d.Level+1, 0
	for elapsed = max(elapsed, time.Millisecond); elapsed < reviewPeriod/2 && d.Level < sample.MaxLevel; elapsed *= 2 {
		d.Level++
	}
}

// relax ends a review period, and reports whether the level fell.
func (d *adaptiveRule) relax(now time.Time, whole int) bool {
	level := d.Level
	for load := 2 * d.taken; level > 0 && 2*load < budget(whole, level-1); load *= 2 {
		level--
	}
	return d.lower(now, level)
}

// lower starts counting afresh at a level, and reports whether that is a fall.
func (d *adaptiveRule) lower(now time.Time, level uint8) bool {
	if d.taken = 0; level == d.Level {
		return false
	}
	if now.Sub(d.peakAt) > logLifetime {
		d.peak = 0
	}
	d.Level, d.peak, d.peakAt = level, max(d.peak, d.Level), now
	return true
}

// thinnest returns the highest level in force since start.
func (d *adaptiveRule) thinnest(start time.Time) uint8 {
	if d.peakAt.After(start) {
		return max(d.peak, d.Level)
	}
	return d.Level
}

// A thinned flow's conversations fall into buckets by their ports, and only the busy buckets are
// thinned. So a quiet conversation is still seen whole beside a download between the same two addresses.
const (
	bucketBudget = 96 // samples in a review period
	// bucketRest is how long a thinned bucket must yield no sample to be sampled whole again.
	bucketRest = 2 * time.Second
)

type bucket struct {
	taken int
	last  time.Time // of the latest sample
	whole time.Time // since when it has been sampled whole
}

// shuffle starts with every bucket whole, as when a new key has moved the conversations among them.
func (d *adaptiveRule) shuffle(now time.Time) {
	if d.Level > 0 {
		d.Whole, d.buckets = 1<<sample.Buckets-1, slices.Repeat([]bucket{{whole: now}}, sample.Buckets)
	}
}

// spendBucket reports whether the samples overran a whole bucket's budget, so that it is thinned now.
func (d *adaptiveRule) spendBucket(now time.Time, i uint8, samples int) bool {
	b := &d.buckets[i]
	b.taken, b.last = b.taken+samples, now
	overrun := d.Whole>>i&1 == 1 && b.taken > bucketBudget
	if overrun {
		d.Whole &^= 1 << i
	}
	return overrun
}

// restoreBuckets ends a review period, and reports whether a bucket is sampled whole again.
func (d *adaptiveRule) restoreBuckets(now time.Time) (restored bool) {
	for i := range d.buckets {
		b := &d.buckets[i]
		if b.taken = 0; d.Level > 0 && d.Whole>>i&1 == 0 && now.Sub(b.last) > bucketRest {
			d.Whole, b.whole, restored = d.Whole|1<<i, now, true
		}
	}
	return restored
}

// wholeSince returns the buckets that have been sampled whole since start.
func (d *adaptiveRule) wholeSince(start time.Time) (whole uint16) {
	for i, b := range d.buckets {
		if b.whole.Before(start) {
			whole |= d.Whole & (1 << i)
		}
	}
	return whole
}
