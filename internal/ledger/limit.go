package ledger

import "time"

// rate allows one event in each interval, and a burst of them after a lull.
type rate struct {
	interval time.Duration
	burst    int
}

// allowance is the earliest time for the next event at some rate.
type allowance struct{ next time.Time }

func (a *allowance) spend(now time.Time, r rate) bool {
	if now.Before(a.next) {
		return false
	}
	a.next = later(a.next, now.Add(-r.interval*time.Duration(r.burst-1))).Add(r.interval)
	return true
}

const recentKeys = 2048

// recent is a map that holds at least the recentKeys last written, and at most twice as many.
type recent[K comparable, V allowance | receipt] struct{ fresh, stale map[K]V }

func (r *recent[K, V]) get(key K) V {
	if value, ok := r.fresh[key]; ok {
		return value
	}
	return r.stale[key]
}

func (r *recent[K, V]) put(key K, value V) {
	if r.fresh == nil || len(r.fresh) >= recentKeys {
		r.fresh, r.stale = map[K]V{}, r.fresh
	}
	r.fresh[key] = value
}

// sooner returns the earlier of two deadlines. The zero time is no deadline.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func reached(now, deadline time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }
