package inspect_test

import (
	"fmt"
	"testing"
	"time"

	"meshd/internal/proto/inspect"
	"meshd/internal/sim"
)

func TestTraceTimesEachHopAcrossLongLinks(t *testing.T) {
	const satellite, slack = 300 * time.Millisecond, 5 * time.Millisecond
	for _, delays := range [][]time.Duration{{satellite}, {satellite, 0}, {0, satellite}, {0, satellite, 0, satellite, 0}} {
		t.Run(fmt.Sprint(delays), func(t *testing.T) {
			w := sim.New(len(delays)+1, sim.Config{})
			for i, delay := range delays {
				w.Link(i, i+1)
				w.SetShape(i, i+1, sim.Shape{Delay: delay})
			}
			w.Run(20 * time.Second)
			for _, when := range []string{"with no route", "with a route"} {
				var trace *inspect.Trace
				w.Hosts[0].Do(func(now time.Time) { trace = w.Hosts[0].Node.StartTrace(now, sim.Address(len(delays))) })
				if w.RunUntil(30*time.Second, func() bool { return trace.Done }); !trace.Done || len(trace.Hops) != len(delays) {
					t.Fatalf("%s, the trace is %+v", when, trace)
				}
				var sum time.Duration
				for i, hop := range trace.Hops {
					sum += 2 * delays[i]
					if (hop.RTT-sum).Abs() > slack || hop.RTT == 0 {
						t.Errorf("%s, hop %d takes %v, want %v", when, i+1, hop.RTT, sum)
					}
					if got := hop.Delay.Duration(); (got - 2*delays[i]).Abs() > slack+delays[i]/8 {
						t.Errorf("%s, link %d has a delay of %v, want %v", when, i+1, got, 2*delays[i])
					}
				}
			}
		})
	}
}

func TestTraceIsNotMisledByTheReplyToAnEarlierFetch(t *testing.T) {
	const roundTrip = 600 * time.Millisecond
	w := sim.New(4, sim.Config{})
	w.Link(0, 1, 2, 3)
	w.SetShape(1, 2, sim.Shape{Delay: roundTrip / 2})
	w.Run(20 * time.Second)
	w.Flow(0, 3, sim.FlowOptions{})
	w.Run(5 * time.Second)
	var trace *inspect.Trace
	start := func(now time.Time) { trace = w.Hosts[0].Node.StartTrace(now, sim.Address(3)) }
	w.Hosts[0].Do(start)
	w.Run(roundTrip - 100*time.Millisecond)
	w.Hosts[0].Do(start)
	if w.RunUntil(30*time.Second, func() bool { return trace.Done }); len(trace.Hops) != 3 {
		t.Fatalf("the trace is %+v", trace)
	}
	for _, hop := range trace.Hops[1:] {
		if hop.RTT < roundTrip {
			t.Errorf("a hop takes %v, which is less than its path's delay", hop.RTT)
		}
	}
}
