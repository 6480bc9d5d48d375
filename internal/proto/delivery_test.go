package proto_test

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/sim/byzantine"
	"meshd/internal/wire"
)

func withAndWithoutOverhearing(t *testing.T, test func(*testing.T, sim.Config)) {
	t.Run("overhearing", func(t *testing.T) { test(t, sim.Config{}) })
	t.Run("deaf", func(t *testing.T) { test(t, sim.Config{Air: sim.Air{Deaf: true}}) })
}

func TestASlowPingLosesAtMostThreeRoundTripsToABlackHole(t *testing.T) {
	withAndWithoutOverhearing(t, func(t *testing.T, config sim.Config) {
		const pings = 25
		for _, hole := range []int{1, 2} {
			w := world(t, config, short, long)
			ping, pong := w.Flow(0, 3, sim.FlowOptions{Rate: 1, Size: 56, Count: pings}), w.IdleFlow(3, 0, sim.FlowOptions{Size: 56})
			answered := 0
			ping.OnArrival, pong.OnArrival = func() { w.After(0, pong.Send) }, func() { answered++ }
			w.Run(5500 * time.Millisecond)
			wantPath(t, ping, short...)
			w.Hosts[hole].Conduct.Drop = 1
			w.Run(pings * time.Second)
			if lost := pings - answered; lost < 1 || lost > 3 {
				t.Errorf("node %d swallowed %d round trips; want 1 to 3", hole, lost)
			}
		}
	})
}

func TestANodeWithoutTapsWrapsItsTrafficAndLeavesABlackHole(t *testing.T) {
	withAndWithoutOverhearing(t, func(t *testing.T, config sim.Config) {
		w, flow := ring(t, config, sim.FlowOptions{})
		h := w.Hosts[0]
		setTapped := func(tapped bool) (wrapped int) {
			before := h.Count(output.WrappedSent)
			h.Untapped = !tapped
			h.Do(func(now time.Time) { h.Node.SetTapped(now, tapped) })
			wantShare(t, "after the taps changed", flow.Watch(time.Second), 1)
			return h.Count(output.WrappedSent) - before
		}
		if wrapped := setTapped(false); wrapped < 50 {
			t.Errorf("without taps, only %d packets were wrapped", wrapped)
		}
		if wrapped := setTapped(true); wrapped > 0 {
			t.Errorf("with taps again, %d packets were wrapped", wrapped)
		}
		setTapped(false)
		w.Hosts[2].Conduct.Drop = 1
		wantWithin(t, "leaving the black hole", flow.Outage(10*time.Second), 2*time.Second)
		wantShare(t, "afterwards", flow.Watch(3*time.Second), 1)
		wantPath(t, flow, long...)
	})
}

func TestARelayThatRushesRequestsAndWithholdsRepliesHidesNoRoute(t *testing.T) {
	withAndWithoutOverhearing(t, func(t *testing.T, config sim.Config) {
		floodedBack := false
		for config.Seed = range uint64(4) { // with some, the honest copy gets through by luck
			// The two ways meet before the destination, at a node that passes on only the best copies of a request.
			w := empty(t, 8, config)
			relay := byzantine.New(w, 1, 1)
			w.Link(short...)
			w.Link(0, 4, 5, 6, 7, 2)
			relay.Corrupt(byzantine.Plan{Rush: 4, WithholdReplies: true})
			w.Run(2 * time.Second)
			w.Trace = func(_ *sim.Host, frame wire.Envelope) {
				for _, m := range w.Messages(frame) {
					if r, ok := m.(*wire.Request); ok && r.Origin.Ask != nil && r.Origin.Ask.FloodedBack {
						floodedBack = true
					}
				}
			}
			flow := w.Flow(0, 3, sim.FlowOptions{})
			wantWithin(t, "finding a route", flow.Outage(20*time.Second), 5*time.Second)
			wantShare(t, "afterwards", flow.Watch(5*time.Second), 0.95)
		}
		if !floodedBack {
			t.Error("the destination never flooded back, so the test shows nothing")
		}
	})
}

func TestReceiptsCostUnderTwoPercentOfAMegabitOnEveryHop(t *testing.T) {
	t.Parallel()
	withAndWithoutOverhearing(t, func(t *testing.T, config sim.Config) {
		for _, tapped := range []bool{true, false} {
			w, _ := ring(t, config, sim.FlowOptions{Rate: 125, Size: 1000})
			w.Hosts[0].Do(func(now time.Time) { w.Hosts[0].Node.SetTapped(now, tapped) })
			var data, receipts [3]sim.Tally // by the hop's end that is nearer the source
			w.Trace = func(from *sim.Host, frame wire.Envelope) {
				switch w.Purpose(frame) {
				case "data":
					data[from.Index] = data[from.Index].With(frame)
				case "query":
					receipts[from.Index] = receipts[from.Index].With(frame)
				case "receipt":
					receipts[from.Index-1] = receipts[from.Index-1].With(frame)
				}
			}
			w.Run(20 * time.Second)
			for hop := range data {
				share := float64(receipts[hop].Bytes) / float64(data[hop].Bytes)
				if t.Logf("plain %t, hop %d: %.2f%%", tapped, hop, 100*share); !(share > 0 && share < 0.02) {
					t.Error("want more than nothing, and under 2%")
				}
			}
		}
	})
}

func TestSamplingSaltsDifferBetweenRunsOfOneKey(t *testing.T) {
	w := world(t, sim.Config{}, line(3))
	source := w.Hosts[0]
	key := source.Key.Public()
	secret, err := identity.NewKeyring(source.Key, nil).Shared(w.Hosts[2].Key.Public())
	if err != nil {
		t.Fatal(err)
	}
	var salts []uint32
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if query, ok := m.(*wire.Query); ok && query.Asker == key {
				opened, _ := secret.Derive("meshd query", key[:]).AEAD().Open(nil, query.Token[:], query.Sealed, nil)
				question, err := wire.ParseSealedQuestion(opened)
				if err != nil {
					t.Fatal(err)
				}
				if !slices.Contains(salts, question.Salt) {
					salts = append(salts, question.Salt)
				}
			}
		}
	}
	for run := 1; run <= 3; run++ {
		source.Start()
		w.Run(2 * time.Second)
		wantShare(t, "after a start", w.Flow(0, 2, sim.FlowOptions{Count: 50}).Watch(2*time.Second), 0.9)
		if len(salts) != run {
			t.Fatalf("%d runs used the salts %x", run, salts)
		}
	}
}

// The source waits for receipts by the round trips that it has seen, which a relay can stretch before it strikes.
func TestARelayGainsLittleByDelayingReceiptsFirst(t *testing.T) {
	w := empty(t, 7, sim.Config{Air: sim.Air{Deaf: true, Tries: 7, Driver: sim.Ideal}})
	relay := byzantine.New(w, 2, 1)
	w.Link(short...)
	w.Link(long...)
	w.Run(2 * time.Second)
	flow := w.Flow(0, 3, sim.FlowOptions{Size: 100})
	for lag := 100 * time.Millisecond; lag <= 1500*time.Millisecond; lag += 100 * time.Millisecond {
		relay.Corrupt(byzantine.Plan{Evidence: byzantine.Delayed, Kinds: byzantine.Receipts, Lag: lag})
		w.Run(5 * time.Second)
	}
	wantPath(t, flow, short...)
	relay.Corrupt(byzantine.Plan{Data: byzantine.Drop, Evidence: byzantine.Withheld, Kinds: byzantine.Queries})
	w.Run(10 * time.Millisecond)
	wantWithin(t, "leaving the relay", flow.Outage(time.Minute), 12*time.Second)
}

func TestALaxClassStaysOnAPathThatDeliversWhatItAsksFor(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		config := deaf
		config.Seed, config.Settings = seed, func(_ int, s *proto.Settings) {
			lax := proto.Class{Name: "lax", Match: proto.Match{Ports: []proto.PortRange{{First: 5001, Last: 5001}}}, ForwardingPolicy: s.Default}
			lax.MinTrust = 0.3
			s.Classes = []proto.Class{lax}
		}
		w := world(t, config, line(3), []int{0, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 2})
		w.Hosts[1].Conduct = sim.Conduct{Drop: 0.2}
		lax, other := w.Flow(0, 2, sim.FlowOptions{Port: 5001, Rate: 100, Size: 50}), w.Flow(0, 2, sim.FlowOptions{Size: 50})
		w.Run(15 * time.Second)
		wantShare(t, "in the default class", other.Watch(5*time.Second), 1)
		wantPath(t, lax, line(3)...)
	}
}
