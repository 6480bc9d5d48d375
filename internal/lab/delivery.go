package lab

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sort"
	"time"
)

// lateness is how long Watch waits for the datagrams that are still missing.
const lateness = 500 * time.Millisecond

// Datagram is the fate of one datagram of a flow.
type Datagram struct {
	// Arrived is zero until it arrives intact.
	Sent, Arrived time.Time
	// From is the source that the sink saw, which masquerading changes.
	From netip.Addr
	// Duplicates counts the arrivals after the first.
	Duplicates int
	// Refused is the error, such as "no route", if the kernel would not send it.
	Refused error
}

// Delivered reports whether the datagram has arrived intact.
func (d Datagram) Delivered() bool { return !d.Arrived.IsZero() }

// Datagrams returns those sent so far, in order.
func (f *Flow) Datagrams() []Datagram { return f.Since(time.Time{}) }

// Since returns the datagrams sent from a moment on, in order.
func (f *Flow) Since(moment time.Time) []Datagram {
	f.mu.Lock()
	defer f.mu.Unlock()
	first := sort.Search(len(f.datagrams), func(i int) bool { return !f.datagrams[i].Sent.Before(moment) })
	return slices.Clone(f.datagrams[first:])
}

// Duplicates counts the surplus arrivals of all datagrams.
func (f *Flow) Duplicates() int {
	total := 0
	for _, d := range f.Datagrams() {
		total += d.Duplicates
	}
	return total
}

// Altered counts the arrivals whose content was not what was sent.
func (f *Flow) Altered() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.altered
}

// Errors returns the ICMP errors that the sender got about this flow.
func (f *Flow) Errors() []Answer {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.answers)
}

// Delivered returns the share, from 0 to 1, of the datagrams sent from start
// until end that have arrived so far. It is 0 if none was sent.
func (f *Flow) Delivered(start, end time.Time) float64 {
	var sent, arrived float64
	for _, d := range f.Since(start) {
		if !d.Sent.Before(end) {
			break
		}
		if sent++; d.Delivered() {
			arrived++
		}
	}
	return arrived / max(sent, 1)
}

// Watch returns the share delivered of what is sent from now on, for that long.
// It gives late datagrams half a second more.
func (f *Flow) Watch(ctx context.Context, period time.Duration) (float64, error) {
	start := time.Now()
	end := start.Add(period)
	// Running out of time only means that some were lost.
	_ = Await(ctx, period+lateness, func() bool { return time.Now().After(end) && f.Delivered(start, end) == 1 })
	return f.Delivered(start, end), ctx.Err()
}

// AwaitDelivery waits until a datagram sent after a moment has arrived, and
// returns the time from that moment to the first such arrival.
func (f *Flow) AwaitDelivery(ctx context.Context, after time.Time, timeout time.Duration) (time.Duration, error) {
	var arrived []Datagram
	err := Await(ctx, timeout, func() bool {
		arrived = slices.DeleteFunc(f.Since(after), func(d Datagram) bool { return !d.Delivered() })
		return len(arrived) > 0
	})
	if err != nil {
		return 0, fmt.Errorf("no datagram reached %v: %w", f.to, err)
	}
	first := slices.MinFunc(arrived, func(a, b Datagram) int { return a.Arrived.Compare(b.Arrived) })
	return first.Arrived.Sub(after), nil
}

// AwaitSteady waits until everything that was sent for a period has arrived.
// The period starts after the call.
func (f *Flow) AwaitSteady(ctx context.Context, period, timeout time.Duration) error {
	since := time.Now()
	err := Await(ctx, timeout, func() bool {
		for _, d := range f.Since(since) {
			if !d.Delivered() {
				if time.Since(d.Sent) < lateness {
					return false
				}
				since = d.Sent.Add(time.Nanosecond)
			} else if d.Sent.Sub(since) >= period {
				return true
			}
		}
		return false
	})
	if err != nil {
		return fmt.Errorf("the flow to %v never ran for %v without loss: %w", f.to, period, err)
	}
	return nil
}
