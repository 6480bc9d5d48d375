package proto_test

import (
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// wifi is a medium whose radios retry, and report on each frame.
var wifi = sim.Config{Air: sim.Air{Tries: 7, Driver: sim.Ideal, BitRate: 2_000_000}}

func TestAPacketThatTheRadioGivesUpOnIsSentAgain(t *testing.T) {
	w := world(t, wifi, line(3))
	flow := w.Flow(0, 2, sim.FlowOptions{Rate: 4})
	w.Run(time.Second - 10*time.Millisecond)
	w.Cut(1, 2) // a burst of interference, over one packet
	w.After(50*time.Millisecond, func() { w.Link(1, 2) })
	if wantShare(t, "across the burst", flow.Watch(time.Second), 1); flow.Duplicates > 0 {
		t.Errorf("%d packets arrived twice", flow.Duplicates)
	}
}

func TestAFloodInADenseNeighborhoodIsPrunedAndNeedsNoUnicast(t *testing.T) {
	const nodes, floods = 30, 10
	w := empty(t, nodes, wifi)
	w.Scatter(sim.Field{Side: 450, Range: 250, Loss: 0.2})
	w.Run(30 * time.Second)
	requests := 0
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if _, ok := m.(*wire.Request); ok {
				requests++
			}
		}
	}
	for from := range floods {
		lasting := sim.FlowOptions{Count: 100, Size: 50} // a shorter one would need no flood
		wantShare(t, "in a dense neighbourhood", w.Flow(from, nodes-1-from, lasting).Watch(4*time.Second), 1)
	}
	if each := requests / total(w, output.Floods); each >= nodes*3/4 {
		t.Errorf("a flood among %d nodes takes %d frames", nodes, each)
	}
}

func TestARadioDoesNotProbeNeighboursThatHaveLeft(t *testing.T) {
	w := world(t, wifi, line(2))
	w.Run(time.Minute)
	w.Cut(0, 1)
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		if !frame.To.IsGroup() {
			t.Errorf("at %v a unicast frame was sent", w.Elapsed())
		}
	}
	w.Run(time.Minute)
	if _, ok := w.Hosts[0].Neighbor(1); ok {
		t.Error("the neighbour is still listed")
	}
}

func TestWhatANodesOwnRadioLosesIsNotHeldAgainstTheNextHop(t *testing.T) {
	w := world(t, wifi, line(3))
	flow := w.Flow(0, 2, sim.FlowOptions{Rate: 20})
	w.Run(5 * time.Second)
	inquiries := total(w, output.Inquiries)
	for range 3 {
		w.Cut(0, 1)
		w.Run(110 * time.Millisecond)
		w.Link(0, 1)
		w.Run(2 * time.Second)
	}
	if flow.Stop(); total(w, output.Inquiries) > inquiries {
		t.Error("the relay was asked about packets that never reached it")
	}
}

func TestADeadDaemonBehindALiveRadioIsLeft(t *testing.T) {
	for _, overhear := range []bool{true, false} {
		config := wifi
		config.Deaf = !overhear
		w, flow := ring(t, config, sim.FlowOptions{Rate: 20, Size: 50})
		w.Hosts[2].Kill()
		wantWithin(t, "leaving it", flow.Outage(20*time.Second), 1500*time.Millisecond)
	}
}
