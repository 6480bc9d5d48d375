package clock_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/proto/clock"
)

func TestBucketAgreesWithCountedTokens(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		each := rapid.SampledFrom([]int{1, 20, 250, 4000}).Draw(t, "milliseconds for each")
		rate := clock.Rate{PerSecond: 1000 / float64(each), Burst: rapid.IntRange(0, 5).Draw(t, "burst")}
		var bucket clock.Bucket
		now, saved := start, rate.Burst*each
		for _, pause := range rapid.SliceOfN(rapid.IntRange(0, 3*each), 20, 100).Draw(t, "pauses") {
			now, saved = now.Add(time.Duration(pause)*time.Millisecond), min(saved+pause, rate.Burst*each)
			want := saved >= each
			if want {
				saved -= each
			}
			if bucket.Allow(now, rate) != want {
				t.Fatalf("after %v, allowed is not %t", now.Sub(start), want)
			}
		}
	})
}

var once = clock.Rate{PerSecond: 1, Burst: 1}

func TestFloodOfKeysDoesNotRefillABusyBucket(t *testing.T) {
	var buckets clock.Buckets[int]
	const busy = -1
	for key := range 10000 {
		if key%1000 == 0 && buckets.Allow(start, busy, once) != (key == 0) {
			t.Fatalf("the busy key is misjudged after %d others", key)
		}
		if !buckets.Allow(start, key, once) || buckets.Allow(start, key, once) {
			t.Fatalf("key %d does not have a bucket of its own", key)
		}
	}
	if !buckets.Allow(start.Add(time.Second), busy, once) {
		t.Error("the busy bucket does not refill in time")
	}
}

func TestBucketsForgetIdleKeys(t *testing.T) {
	var buckets clock.Buckets[int]
	for key := range 3000 {
		buckets.Allow(start, key, once)
	}
	if !buckets.Allow(start, 0, once) {
		t.Error("the first of 3000 keys is still remembered")
	}
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	var backoff clock.Backoff
	var tried []int
	for second := range 45 {
		if backoff.Try(start.Add(time.Duration(second)*time.Second), 2*time.Second, 10*time.Second) {
			tried = append(tried, second)
		}
	}
	if want := []int{0, 2, 6, 14, 24, 34, 44}; !slices.Equal(tried, want) {
		t.Errorf("tried at %v, want %v", tried, want)
	}
}
