// Package clock is the core's only notion of time: the moment of the event
// being handled, and one table of timers. Nothing here reads a real clock.
package clock

import "time"

// Clock holds the present moment and the timers that wait for a later one.
type Clock struct {
	now    time.Time
	timers queue
	serial uint64
}

// New returns a clock that stands at now.
func New(now time.Time) *Clock { return &Clock{now: now} }

// Now returns the moment of the event being handled.
func (c *Clock) Now() time.Time { return c.now }

// Since returns the time from t to now. The zero time lies in the distant past.
func (c *Clock) Since(t time.Time) time.Duration { return c.now.Sub(t) }

// Advance moves the clock, never backwards. It fires no timer.
func (c *Clock) Advance(now time.Time) {
	if now.After(c.now) {
		c.now = now
	}
}

// Fire runs the timers that are due, in the order of their deadlines. A timer
// that is set again counts from now, so a process that was stopped for a while
// does not rush through the periods that it missed.
func (c *Clock) Fire() {
	for len(c.timers) > 0 && !c.timers[0].due.After(c.now) {
		t := c.timers[0]
		t.Stop()
		t.run()
	}
}

// Deadline returns when the next timer is due, or the zero time if none is set.
func (c *Clock) Deadline() time.Time {
	if len(c.timers) == 0 {
		return time.Time{}
	}
	return c.timers[0].due
}

// Timer runs a function once each time that it is set.
type Timer struct {
	clock  *Clock
	run    func()
	due    time.Time
	serial uint64 // orders timers that are due together
	index  int    // in the queue, or -1
}

// NewTimer returns a timer that is not yet set.
func (c *Clock) NewTimer(run func()) *Timer { return &Timer{clock: c, run: run, index: -1} }

// After returns a timer that is set.
func (c *Clock) After(d time.Duration, run func()) *Timer {
	t := c.NewTimer(run)
	t.Set(d)
	return t
}

// Set makes the timer due after d, whatever it was set to.
func (t *Timer) Set(d time.Duration) {
	t.Stop()
	t.clock.serial++
	t.due, t.serial = t.clock.now.Add(d), t.clock.serial
	t.clock.timers.push(t)
}

// Within makes the timer due after d, unless it is due sooner already.
func (t *Timer) Within(d time.Duration) {
	if !t.Pending() || t.due.Sub(t.clock.now) > d {
		t.Set(d)
	}
}

// Pending reports whether the timer is set.
func (t *Timer) Pending() bool { return t.index >= 0 }

// Stop unsets the timer.
func (t *Timer) Stop() {
	if t.Pending() {
		t.clock.timers.remove(t)
	}
}
