package clock

import "time"

// Rate is a sustained number of events a second, and how many may come at once.
type Rate struct {
	PerSecond float64
	Burst     int
}

// Bucket limits events to a Rate. The zero Bucket is full.
type Bucket struct {
	full time.Time // when all that was taken will have come back
}

// Times returns a rate that is n times as high, for events that come n at a time.
func (r Rate) Times(n int) Rate { return Rate{r.PerSecond * float64(n), r.Burst * n} }

func (r Rate) each() time.Duration { return time.Duration(float64(time.Second) / r.PerSecond) }

// Ready reports whether Allow would succeed.
func (b *Bucket) Ready(now time.Time, rate Rate) bool {
	return max(b.full.Sub(now), 0) <= rate.each()*time.Duration(rate.Burst-1)
}

// Allow takes one event's worth from the bucket, if it is there.
func (b *Bucket) Allow(now time.Time, rate Rate) bool {
	if !b.Ready(now, rate) {
		return false
	}
	b.Spend(now, rate, 1)
	return true
}

// Spend takes several events' worth from the bucket, even if that leaves it in debt.
func (b *Bucket) Spend(now time.Time, rate Rate, events int) {
	if b.full.Before(now) {
		b.full = now
	}
	b.full = b.full.Add(rate.each() * time.Duration(events))
}

// Refund puts one event's worth back.
func (b *Bucket) Refund(rate Rate) { b.full = b.full.Add(-rate.each()) }

// Keyed holds a limiter for each key, in bounded memory: it keeps two generations
// of keys, and forgets the older when the newer is full.
type Keyed[K comparable, L any] struct {
	young, old map[K]*L
}

const generation = 1024

// At returns key's limiter, which is the zero L if the key is new.
func (k *Keyed[K, L]) At(key K) *L {
	limiter := k.young[key]
	if limiter != nil {
		return limiter
	}
	if limiter = k.old[key]; limiter == nil {
		limiter = new(L)
	}
	if k.young == nil || len(k.young) == generation {
		k.young, k.old = map[K]*L{}, k.young
	}
	k.young[key] = limiter
	return limiter
}

// Buckets limits events per key.
type Buckets[K comparable] struct{ Keyed[K, Bucket] }

// Allow takes one event's worth from key's bucket, if it is there.
func (b *Buckets[K]) Allow(now time.Time, key K, rate Rate) bool { return b.At(key).Allow(now, rate) }

// Backoff spaces out attempts, doubling the pause each time. The zero Backoff is ready.
type Backoff struct {
	next  time.Time
	pause time.Duration
}

// Due reports whether Try would allow an attempt.
func (b *Backoff) Due(now time.Time) bool { return !now.Before(b.next) }

// Try reports whether an attempt is due. If so, the next one waits twice as
// long as this one did, from first up to limit.
func (b *Backoff) Try(now time.Time, first, limit time.Duration) bool {
	if !b.Due(now) {
		return false
	}
	b.pause = min(max(2*b.pause, first), limit)
	b.next = now.Add(b.pause)
	return true
}
