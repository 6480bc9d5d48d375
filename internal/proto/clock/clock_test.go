package clock_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/proto/clock"
)

var start = time.Unix(1e9, 0)

// agenda is the naive twin of a clock's timers: a list, sorted by deadline and then by age.
type agenda []appointment

type appointment struct {
	timer int
	due   time.Time
}

func (a agenda) index(timer int) int {
	return slices.IndexFunc(a, func(p appointment) bool { return p.timer == timer })
}

func (a *agenda) stop(timer int) {
	*a = slices.DeleteFunc(*a, func(p appointment) bool { return p.timer == timer })
}

func (a *agenda) set(timer int, due time.Time) {
	a.stop(timer)
	*a = append(*a, appointment{timer, due})
	slices.SortStableFunc(*a, func(p, q appointment) int { return p.due.Compare(q.due) })
}

func TestTimersAgreeWithASortedList(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, now := clock.New(start), start
		var naive agenda
		var fired []int
		timers := make([]*clock.Timer, 24)
		span := func() time.Duration { return time.Duration(rapid.IntRange(-2, 30).Draw(t, "span")) }
		for i := range timers {
			d := span()
			timers[i] = c.After(d, func() { fired = append(fired, i) })
			naive.set(i, now.Add(d))
		}
		for range 100 {
			i, d := rapid.IntRange(0, len(timers)-1).Draw(t, "timer"), span()
			var want []int
			switch rapid.SampledFrom([]string{"set", "set", "within", "stop", "advance", "fire"}).Draw(t, "action") {
			case "set":
				timers[i].Set(d)
				naive.set(i, now.Add(d))
			case "within":
				timers[i].Within(d)
				if at := naive.index(i); at < 0 || naive[at].due.After(now.Add(d)) {
					naive.set(i, now.Add(d))
				}
			case "stop":
				timers[i].Stop()
				naive.stop(i)
			case "advance":
				c.Advance(now.Add(d / 2))
				now = now.Add(max(d/2, 0))
			case "fire":
				c.Fire()
				for ; len(naive) > 0 && !naive[0].due.After(now); naive = naive[1:] {
					want = append(want, naive[0].timer)
				}
			}
			var deadline time.Time
			if len(naive) > 0 {
				deadline = naive[0].due
			}
			if !slices.Equal(fired, want) || !c.Now().Equal(now) || !c.Deadline().Equal(deadline) {
				t.Fatalf("fired %v at %v with deadline %v; want %v, %v, %v", fired, c.Now(), c.Deadline(), want, now, deadline)
			}
			for i, timer := range timers {
				if timer.Pending() != (naive.index(i) >= 0) {
					t.Fatalf("timer %d: pending is %t", i, timer.Pending())
				}
			}
			fired = nil
		}
	})
}

func TestPeriodicTimerSkipsThePeriodsThatItMissed(t *testing.T) {
	c, runs := clock.New(start), 0
	var timer *clock.Timer
	timer = c.After(time.Second, func() {
		runs++
		timer.Set(time.Second)
	})
	c.Advance(start.Add(time.Hour))
	c.Fire()
	if want := start.Add(time.Hour + time.Second); runs != 1 || !c.Deadline().Equal(want) {
		t.Errorf("ran %d times and is due at %v, want once and %v", runs, c.Deadline(), want)
	}
}

func TestTimerMayStopAndStartOthersThatAreDue(t *testing.T) {
	c := clock.New(start)
	var ran []string
	note := func(name string) func() { return func() { ran = append(ran, name) } }
	stopped := c.After(2, note("stopped"))
	c.After(3, note("waiting"))
	c.After(1, func() {
		stopped.Stop()
		c.After(0, note("started"))
	})
	c.Advance(start.Add(3))
	c.Fire()
	if want := []string{"waiting", "started"}; !slices.Equal(ran, want) || !c.Deadline().IsZero() {
		t.Errorf("ran %v, want %v; deadline %v", ran, want, c.Deadline())
	}
}

func TestZeroTimeIsLongAgoEvenIn1970(t *testing.T) {
	if since := clock.New(time.Unix(0, 0)).Since(time.Time{}); since < 100*365*24*time.Hour {
		t.Errorf("it is %v ago", since)
	}
}
