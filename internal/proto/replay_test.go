package proto_test

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// recordData returns a function that plays to node 2 again every data frame that node 1 has sent it so far.
func recordData(w *sim.World) (replay func()) {
	var recorded []wire.Envelope
	target := w.Hosts[2].Radio(0)
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		kind, _, _ := wire.Open(frame.Payload)
		if from == w.Hosts[1] && frame.To == target.MAC && frame.Type == wire.EtherMesh && kind == wire.KindData {
			recorded = append(recorded, frame)
		}
	}
	return func() {
		for _, frame := range slices.Clone(recorded) {
			target.Hear(frame)
			w.Run(time.Millisecond)
		}
		w.Run(4 * time.Second)
	}
}

// startBlank starts a node with no state directory and its clock at 1970.
func startBlank(w *sim.World, node int) {
	h := w.Hosts[node]
	h.Saved, h.ClockOffset = proto.Saved{}, time.Unix(0, 0).Sub(w.Now())
	h.Start()
}

func wantNoDuplicates(t *testing.T, w *sim.World, flow *sim.Flow) {
	t.Helper()
	if flow.Duplicates > 0 {
		t.Errorf("%d packets were delivered again", flow.Duplicates)
	}
	if w.Hosts[2].Dropped(output.Replayed) == 0 {
		t.Error("the replays were not counted")
	}
}

func TestRecordedDataIsNotDeliveredAgain(t *testing.T) {
	for way, forget := range map[string]func(*sim.World){
		"restart":       func(w *sim.World) { w.Hosts[2].Start() },
		"blank restart": func(w *sim.World) { startBlank(w, 2) },
		"idle":          func(w *sim.World) { w.Run(peers.Memory + 2*time.Minute) },
	} {
		for _, name := range wrapping {
			t.Run(way+"/"+string(name), func(t *testing.T) {
				w := world(t, sim.Config{Settings: using(name)}, line(3))
				startBlank(w, 2)
				w.Run(2 * time.Second)
				replay := recordData(w)
				flow := w.Flow(0, 2, sim.FlowOptions{Count: 20})
				wantShare(t, "at first", flow.Watch(time.Second), 1)
				if n := total(w, output.StreamChallenges); n > 0 {
					t.Errorf("a new stream took %d challenges", n)
				}
				forget(w)
				w.Run(time.Second)
				replay()
				// By now the target knows the origin again, whichever way the frames came.
				wantShare(t, "afterwards", w.Flow(0, 2, sim.FlowOptions{Count: 20}).Watch(time.Second), 0.9)
				replay()
				wantNoDuplicates(t, w, flow)
			})
		}
	}
}

func TestALiveStreamHealsAfterARestartAndAdmitsNoRecording(t *testing.T) {
	for _, name := range wrapping {
		for _, node := range []int{0, 2} {
			w := world(t, sim.Config{Settings: using(name)}, line(3))
			replay := recordData(w)
			flow := w.Flow(0, 2, sim.FlowOptions{})
			w.Run(1010 * time.Millisecond)
			w.Hosts[node].Start()
			wantWithin(t, "healing under "+string(name), flow.Outage(5*time.Second), time.Second)
			if name == strategies.Reliable {
				flow.Duplicates = 0 // a packet whose acknowledgement died with the target is sent again, in a new frame
			}
			replay()
			wantShare(t, "after the replay", flow.Watch(time.Second), 1)
			wantNoDuplicates(t, w, flow)
		}
	}
}
