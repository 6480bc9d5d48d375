package proto_test

import (
	"fmt"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

var deaf = sim.Config{Air: sim.Air{Deaf: true}}

func TestTheWatchdogConvictsARelayThatItOverhears(t *testing.T) {
	t.Parallel()
	for name, conduct := range map[string]sim.Conduct{"black hole": {Drop: 1}, "modifier": {Alter: 1}} {
		for _, options := range []sim.FlowOptions{{}, {IPv6: true, Size: 60}, {Rate: 5000, Size: 100}} {
			t.Run(fmt.Sprint(name, options.Rate, options.IPv6), func(t *testing.T) {
				w, flow := ring(t, sim.Config{}, options)
				w.Hosts[2].Conduct = conduct
				wantShare(t, "after the relay turns bad", flow.Watch(8*time.Second), 0.93)
				wantPath(t, flow, long...)
				wantVerdict(t, w, 1, 2, trust.Malicious)
				wantVerdict(t, w, 0, 1, trust.Trustworthy)
				if altered := w.Hosts[1].Count(output.AlteredPackets); (altered > 0) != (conduct.Alter > 0) {
					t.Errorf("%d packets are counted as altered", altered)
				}
			})
		}
	}
}

func TestARelayThatWithholdsHopReportsIsAvoided(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	w.Hosts[2].Conduct = sim.Conduct{Drop: 1, Mute: true}
	wantShare(t, "after the relay turns bad", flow.Watch(20*time.Second), 0.95)
	wantPath(t, flow, long...)
}

func TestAGrayHoleIsLeftAndMostlyConvicted(t *testing.T) {
	t.Parallel()
	convictions := 0
	for seed := range uint64(20) {
		w, flow := ring(t, sim.Config{Seed: seed}, sim.FlowOptions{})
		w.Hosts[2].Conduct = sim.Conduct{Drop: 0.7}
		wantShare(t, "with a gray hole", flow.Watch(20*time.Second), 0.98)
		convictions += w.Hosts[1].Count(output.Convictions)
	}
	if convictions < 16 {
		t.Errorf("%d of 20 gray holes were convicted at their first offence", convictions)
	}
}

func TestThePapersWeightsLeaveABlackHoleOffTheBlacklist(t *testing.T) {
	paper := func(_ int, s *proto.Settings) {
		s.Trust.ControlWeight, s.Trust.Window, s.Trust.FastDetector = 0.6, 500*time.Second, false
	}
	w := world(t, sim.Config{Settings: paper}, line(3))
	w.Hosts[1].Conduct = sim.Conduct{Drop: 1}
	w.Flow(0, 2, sim.FlowOptions{})
	w.Run(10 * time.Second)
	if v, _ := w.Hosts[0].Neighbor(1); v.Trust.Percent() != 60 || v.Verdict != trust.Suspect {
		t.Errorf("the black hole is %s with trust %.2f; formula 2 gives 0.6", v.Verdict, v.Trust)
	}
}

func TestReceiptsLocateADropperThatNobodyOverhears(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name     string
		conduct  map[int]sim.Conduct
		options  sim.FlowOptions
		blamed   [2]int
		delivery float64
	}{
		{"it claims to have forwarded", map[int]sim.Conduct{2: {Drop: 1}}, sim.FlowOptions{}, [2]int{2, 3}, 0.975},
		{"it is the first hop", map[int]sim.Conduct{1: {Drop: 1}}, sim.FlowOptions{}, [2]int{1, 2}, 0.975},
		{"it denies having received", map[int]sim.Conduct{2: {Drop: 1, Denies: true}}, sim.FlowOptions{}, [2]int{1, 2}, 0.975},
		{"it drops the receipts too", map[int]sim.Conduct{2: {Drop: 1, Mute: true}}, sim.FlowOptions{}, [2]int{1, 2}, 0.93},
		{"it alters packets", map[int]sim.Conduct{2: {Alter: 1}}, sim.FlowOptions{}, [2]int{2, 3}, 0.975},
		{"it drops a third", map[int]sim.Conduct{2: {Drop: 0.33}}, sim.FlowOptions{}, [2]int{2, 3}, 0.975},
		{"it drops in bursts", map[int]sim.Conduct{2: {Drop: 1, Burst: 200 * time.Millisecond, Pause: time.Second}}, sim.FlowOptions{}, [2]int{2, 3}, 0.975},
		{"two relays share the work", map[int]sim.Conduct{1: {Drop: 0.1}, 2: {Drop: 1}}, sim.FlowOptions{}, [2]int{2, 3}, 0.975},
		{"the flow is too fast to see whole", map[int]sim.Conduct{1: {Drop: 1}}, sim.FlowOptions{Rate: 3000, Size: 100}, [2]int{1, 2}, 0.96},
		{"the flow is slow", map[int]sim.Conduct{2: {Drop: 1}}, sim.FlowOptions{Rate: 2, IPv6: true}, [2]int{2, 3}, 0.85},
	} {
		t.Run(c.name, func(t *testing.T) {
			w, flow := ring(t, deaf, c.options)
			for node, conduct := range c.conduct {
				w.Hosts[node].Conduct = conduct
			}
			wantShare(t, "after the relay turns bad", flow.Watch(20*time.Second), c.delivery)
			wantPath(t, flow, long...)
			wantBlames(t, w, c.blamed)
			if got := total(w, output.Convictions); got != 0 {
				t.Errorf("blame on one link convicted %d nodes", got)
			}
		})
	}
}

// TCP does this. A relay whose taps are paused for the bulk flow sees nothing of the trickle.
// The loss cannot be placed then, and the source leaves the path without blaming anybody.
func TestABulkFlowThatDwindlesAtAHoleBlamesNoHonestLink(t *testing.T) {
	placed := 0
	for seed := range uint64(12) {
		config := deaf
		config.Seed = seed
		w := world(t, config, short, long)
		bulk := w.Flow(0, 3, sim.FlowOptions{Rate: 12000, Size: 10})
		w.Run(500*time.Millisecond + time.Duration(seed)*21*time.Millisecond)
		w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
		bulk.Stop()
		trickle := w.Flow(0, 3, sim.FlowOptions{Rate: 100})
		w.Run(1500 * time.Millisecond)
		wantPath(t, trickle, long...)
		if w.Hosts[0].Count(output.Blames) > 0 {
			placed++
			wantBlames(t, w, [2]int{2, 3})
		}
	}
	if placed < 6 {
		t.Errorf("only %d of 12 losses were placed", placed)
	}
}

func TestALongGoodRecordBuysNoTime(t *testing.T) {
	t.Parallel()
	for _, config := range []sim.Config{{}, deaf} {
		w, flow := ring(t, config, sim.FlowOptions{})
		w.Run(10 * time.Minute)
		w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
		wantWithin(t, "leaving a sleeper", flow.Outage(time.Minute), 500*time.Millisecond)
	}
}

// Node 1 overhears node 2 drop, and keeps quiet about it.
func TestTwoRelaysCannotCoverForEachOther(t *testing.T) {
	w := world(t, sim.Config{}, short, long)
	w.Hosts[1].Conduct = sim.Conduct{Covers: true}
	flow := w.Flow(0, 3, sim.FlowOptions{})
	w.Run(3 * time.Second)
	w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
	wantShare(t, "past two colluders", flow.Watch(20*time.Second), 0.975)
	wantVerdict(t, w, 1, 2, trust.Trustworthy)
	wantBlames(t, w, [2]int{2, 3})
}

// Nodes 7 and 0 both send through node 8, and node 2 drops only what node 0 sends.
func TestOneVictimMovesWithoutMovingTheOthers(t *testing.T) {
	w := world(t, deaf, []int{0, 8, 1, 2, 3}, []int{7, 8, 4, 5, 6, 3})
	victim, other := w.Flow(0, 3, sim.FlowOptions{}), w.Flow(7, 3, sim.FlowOptions{Rate: 2000, Size: 100})
	w.Run(3 * time.Second)
	start := w.Now()
	w.Hosts[2].Conduct = sim.Conduct{Drop: 1, Victim: w.Hosts[0]}
	wantShare(t, "for the victim", victim.Watch(20*time.Second), 0.975)
	wantPath(t, victim, 0, 8, 4, 5, 6, 3)
	if w.Hosts[0].Count(output.WrappedSent) == 0 {
		t.Error("the victim did not fall back on wrapped frames")
	}
	wantShare(t, "for the other source", other.Delivered(start, start.Add(20*time.Second)), 1)
	for _, d := range other.Datagrams {
		if len(d.Trail) > 5 {
			t.Fatalf("the victim's word sent another source's packet over %v", d.Trail)
		}
	}
}

func TestTheNextDiscoveryAvoidsABlamedLink(t *testing.T) {
	w := world(t, deaf, short, long, []int{3, 7})
	w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
	w.Flow(0, 3, sim.FlowOptions{})
	w.Run(3 * time.Second)
	next := w.Flow(0, 7, sim.FlowOptions{})
	wantShare(t, "to a new destination behind the dropper", next.Watch(5*time.Second), 1)
	wantPath(t, next, 0, 4, 5, 6, 3, 7)
}

func TestBlameOnSeveralLinksConvicts(t *testing.T) {
	w := world(t, deaf, []int{0, 1, 2}, []int{1, 3}, []int{1, 4})
	w.Hosts[1].Conduct = sim.Conduct{Drop: 1}
	for to := 2; to <= 4; to++ {
		wantVerdict(t, w, 0, 1, trust.Trustworthy)
		w.Flow(0, to, sim.FlowOptions{})
		w.Run(2 * time.Second)
	}
	wantVerdict(t, w, 0, 1, trust.Malicious)
}

func TestReceiptsAndChecksCostUnderTwoPercent(t *testing.T) {
	t.Parallel()
	for _, size := range []int{200, 1000, 1400} {
		w, _ := ring(t, deaf, sim.FlowOptions{Size: size, Rate: 1e6 / 8 / float64(size)})
		var control, data int
		for _, h := range w.Hosts {
			control, data = control-h.Sent.ControlBytes, data-h.Sent.DataBytes
		}
		w.Run(time.Minute)
		for _, h := range w.Hosts {
			control, data = control+h.Sent.ControlBytes, data+h.Sent.DataBytes
		}
		if share := float64(control) / float64(data); share >= 0.02 {
			t.Errorf("at 1 Mbit/s in packets of %d bytes, all control traffic is %.2f%% of the data", size, 100*share)
		}
	}
}

func TestTheOnlyPathIsUsedHoweverBad(t *testing.T) {
	t.Parallel()
	for _, config := range []sim.Config{{}, deaf} {
		w := world(t, config, line(4))
		w.Hosts[2].Conduct = sim.Conduct{Drop: 0.7}
		wantShare(t, "through a gray hole with no way round", w.Flow(0, 3, sim.FlowOptions{}).Watch(2*time.Minute), 0.28)

		w = world(t, config, line(4))
		w.SetLoss(1, 2, 0.5)
		wantShare(t, "over a link that loses half", w.Flow(0, 3, sim.FlowOptions{}).Watch(2*time.Minute), 0.47)
	}
}

func TestARelayThatStopsDroppingIsUsedAgain(t *testing.T) {
	for _, config := range []sim.Config{{}, deaf} {
		w, flow := ring(t, config, sim.FlowOptions{})
		w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
		w.Run(5 * time.Second)
		w.Hosts[2].Conduct = sim.Conduct{}
		wantShare(t, "while it is forgiven", flow.Watch(time.Minute), 1)
		wantPath(t, flow, short...)
		wantVerdict(t, w, 1, 2, trust.Trustworthy)
	}
}

func TestARepeatOffenderIsTriedEverLessOften(t *testing.T) {
	t.Parallel()
	for _, config := range []sim.Config{{}, deaf} {
		w, flow := ring(t, config, sim.FlowOptions{})
		w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
		wantShare(t, "over ten minutes", flow.Watch(10*time.Minute), 0.996)
	}
}

func TestADropperUnderANewKeyGainsLittle(t *testing.T) {
	t.Parallel()
	for _, config := range []sim.Config{{}, deaf} {
		w, flow := ring(t, config, sim.FlowOptions{})
		dropper := w.Hosts[2]
		dropper.Conduct = sim.Conduct{Drop: 1}
		w.Run(2 * time.Second)
		for range 10 {
			dropper.NewKey()
			dropper.Start()
			wantShare(t, "after the dropper changed its key", flow.Watch(20*time.Second), 1)
			if v, _ := w.Hosts[1].Neighbor(2); !v.Probation {
				t.Fatalf("node 1 holds the dropper's new key to be %+v, and not on probation", v.Standing)
			}
		}
	}
}

func TestAVerdictSurvivesARestart(t *testing.T) {
	w, _ := ring(t, sim.Config{}, sim.FlowOptions{})
	w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
	w.Run(2 * time.Second)
	w.Hosts[1].Start()
	w.Run(time.Second)
	wantVerdict(t, w, 1, 2, trust.Malicious)
}

func TestARelayThatForwardsOnAnotherRadioIsNotBlamed(t *testing.T) {
	w := world(t, sim.Config{}, []int{0, 1, 3}, []int{2})
	sim.Join(w.Hosts[1].Radio(1), w.Hosts[2].Radio(0), 0)
	heard, unheard := w.Flow(0, 3, sim.FlowOptions{}), w.Flow(0, 2, sim.FlowOptions{})
	wantShare(t, "across two radios", unheard.Watch(time.Minute), 1)
	wantShare(t, "on one radio", heard.Watch(time.Second), 1)
	wantVerdict(t, w, 0, 1, trust.Trustworthy)
	if v, _ := w.Hosts[0].Neighbor(1); !v.Overhearing {
		t.Error("overhearing is not shown to work on a link where it does")
	}
	if got := w.Hosts[0].Count(output.Inquiries); got > 10 {
		t.Errorf("node 0 made %d inquiries, and never learnt that it cannot hear this flow", got)
	}
}

func TestOverhearingIsNotClaimedWhereItFails(t *testing.T) {
	w, _ := ring(t, deaf, sim.FlowOptions{})
	if v, _ := w.Hosts[0].Neighbor(1); v.Overhearing || v.Data.Forwarded == 0 {
		t.Errorf("on a deaf medium node 0 reports overhearing %v, and has receipts for %d packets", v.Overhearing, v.Data.Forwarded)
	}
}

func TestNoHonestNodeIsJudgedMaliciousInAnHour(t *testing.T) {
	t.Parallel()
	for i, loss := range []float64{0.1, 0.3, 0.5} {
		t.Run(fmt.Sprint(loss), func(t *testing.T) {
			t.Parallel()
			const nodes = 12
			w := empty(t, nodes, sim.Config{Seed: uint64(i), Air: sim.Air{BitRate: 500_000, Reorder: 2 * time.Millisecond}})
			w.Scatter(sim.Field{Side: 600, Range: 250, MaxSpeed: 10, Pause: 10 * time.Second, Loss: loss})
			for from := range 4 {
				w.Flow(from, nodes-1-from, sim.FlowOptions{Rate: 5, Size: 512})
			}
			for range 60 {
				// Two bursts that each fill most of a radio, so that a relay of both overflows.
				for range 2 {
					w.Flow(w.Rand().IntN(nodes/2), nodes-1, sim.FlowOptions{Rate: 50, Count: 250})
				}
				w.Run(time.Minute)
			}
			if got := total(w, output.Convictions); got != 0 {
				t.Errorf("%d honest nodes were judged malicious", got)
			}
			if total(w, output.Inquiries) == 0 {
				t.Error("the run was too gentle to raise a single suspicion")
			}
		})
	}
}

func TestACongestedRelayIsNotConvicted(t *testing.T) {
	w := world(t, sim.Config{Air: sim.Air{BitRate: 1_000_000}}, []int{0, 4, 5}, []int{1, 4}, []int{2, 4}, []int{3, 4})
	var flow *sim.Flow
	for from := range 4 {
		flow = w.Flow(from, 5, sim.FlowOptions{Rate: 100 + float64(from)})
	}
	if got := flow.Watch(time.Minute); got > 0.5 {
		t.Fatalf("%.0f%% arrives, so the relay is hardly congested", 100*got)
	}
	if got := total(w, output.Convictions); got != 0 {
		t.Errorf("an overloaded relay was convicted %d times", got)
	}
}

func TestARelayThatIsOnlyLateIsNotConvicted(t *testing.T) {
	w := world(t, sim.Config{}, line(9))
	flow := w.Flow(0, 8, sim.FlowOptions{Size: 50})
	w.Run(30 * time.Second)
	relay, hearers := w.Hosts[1], []*sim.Radio{w.Hosts[0].Radio(0), w.Hosts[2].Radio(0)}
	for _, r := range hearers {
		relay.Radio(0).Reach(r, 1)
	}
	w.Trace = func(from *sim.Host, frame wire.Envelope) { // its daemon is starved, and questions wait longest
		delay := map[string]time.Duration{"data": 250 * time.Millisecond, "inquiry": 850 * time.Millisecond}[w.Purpose(frame)]
		for i := 0; i < len(hearers) && from == relay; i++ {
			w.After(delay, func() { hearers[i].Hear(frame) })
		}
	}
	w.Run(120 * time.Millisecond)
	flow.Stop()
	w.Run(3 * time.Second)
	if wantBlames(t, w); total(w, output.Inquiries) == 0 || total(w, output.Convictions) > 0 {
		t.Errorf("%d inquiries led to %d convictions", total(w, output.Inquiries), total(w, output.Convictions))
	}
}

func TestARelayDoesNotPauseItsTapsAtARadiosRate(t *testing.T) {
	for seed := range uint64(5) {
		w := world(t, sim.Config{Seed: seed}, short)
		w.Flow(0, 3, sim.FlowOptions{Rate: 4000, Size: 10})
		if w.RunUntil(3*time.Second, func() bool { return w.Hosts[1].Node.Sampling().Paused }) {
			t.Errorf("seed %d: the relay paused its taps", seed)
		}
	}
}

func TestARelayOfABulkFlowPausesItsTapsAndIsStillFoundOut(t *testing.T) {
	for name, fault := range map[string]func(*sim.World){
		"a black hole": func(w *sim.World) { w.Hosts[2].Conduct = sim.Conduct{Drop: 1} },
		"a cut":        func(w *sim.World) { w.Cut(1, 2) },
	} {
		w := world(t, deaf, short, long)
		flow := w.Flow(0, 3, sim.FlowOptions{Rate: 12000, Size: 10})
		if !w.RunUntil(2*time.Second, func() bool { return w.Hosts[1].Node.Sampling().Paused }) {
			t.Fatal("the relay never paused its taps")
		}
		if w.Hosts[0].Node.Sampling().Paused || w.Hosts[3].Node.Sampling().Paused {
			t.Error("an end of the flow paused its taps")
		}
		fault(w)
		w.Run(1500 * time.Millisecond)
		if wantShare(t, "1.5 s after "+name, flow.Watch(100*time.Millisecond), 1); total(w, output.Convictions) > 0 {
			t.Error("the gaps convicted somebody")
		}
	}
}
