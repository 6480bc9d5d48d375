package reliable

import (
	"testing"
	"time"
)

// flow offers a throttle 100 packets a second, and lets each second end in an acknowledgement.
type flow struct {
	throttle
	now time.Time
}

func (f *flow) seconds(n int, rtt time.Duration, lost int) {
	for range n {
		for range 100 {
			f.now = f.now.Add(10 * time.Millisecond)
			f.offer(f.now)
		}
		f.timed(rtt, 3, false)
		f.count(f.now, 100-lost, lost, true)
	}
}

// allowed returns how many packets may leave in the next second, up to 10,000.
func (f *flow) allowed() (packets int) {
	t := f.throttle
	for end := f.now.Add(time.Second); t.turn.Before(end) && packets < 10_000; packets++ {
		t.spend(f.now)
	}
	return packets
}

func TestTheThrottleFollowsLossAndDelay(t *testing.T) {
	const quick, slow = 10 * time.Millisecond, 300 * time.Millisecond
	f := &flow{now: time.Unix(1e9, 0)}
	for _, step := range []struct {
		name        string
		seconds     int
		rtt         time.Duration
		lost        int
		least, most int
	}{
		{"no loss", 2, quick, 0, 10_000, 10_000},
		{"loss with no queue", 10, quick, 50, 10_000, 10_000},
		{"a little loss behind a queue", 3, slow, 5, 105, 115},
		{"much loss", 1, slow, 50, 70, 85},
		{"loss that lasts", 10, slow, 50, 35, 45},
		{"no more loss", 6, slow, 0, 110, 130},
		{"the queue has gone", 3, quick, 0, 500, 650},
	} {
		f.seconds(step.seconds, step.rtt, step.lost)
		if got := f.allowed(); got < step.least || got > step.most {
			t.Errorf("%s: %d packets a second may leave, want %d to %d", step.name, got, step.least, step.most)
		}
	}
}

func TestHeldPacketsAreNoDemand(t *testing.T) {
	f := &flow{now: time.Unix(1e9, 0)}
	f.seconds(10, time.Second/2, 5)
	before := f.allowed()
	f.now = f.now.Add(5 * time.Second)
	f.resumed = f.now
	for range 500 {
		f.offer(f.now)
	}
	if got := f.allowed(); got != before {
		t.Errorf("%d packets a second may leave after an outage, and %d before it", got, before)
	}
}
