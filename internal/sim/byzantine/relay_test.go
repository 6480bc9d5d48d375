package byzantine_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/sim/byzantine"
	"meshd/internal/wire"
)

// line returns five nodes in a row. The middle one follows the plan.
func line(seed uint64, plan byzantine.Plan) (*sim.World, *sim.Flow) {
	w := sim.New(5, sim.Config{Seed: seed, Air: sim.Air{Deaf: true}})
	relay := byzantine.New(w, 2, seed)
	w.Link(0, 1, 2, 3, 4)
	w.Run(2 * time.Second)
	relay.Corrupt(plan)
	return w, w.Flow(0, 4, sim.FlowOptions{Size: 40})
}

func TestARelayWithoutAPlanIsHonest(t *testing.T) {
	w, flow := line(1, byzantine.Plan{})
	if got := flow.Watch(10 * time.Second); got != 1 || w.Hosts[0].Count(output.Inquiries) > 0 {
		t.Errorf("%v arrives, after %d inquiries", got, w.Hosts[0].Count(output.Inquiries))
	}
}

// A lie that is refused as forged or malformed tests nothing, so this fails if the relay falls behind the protocol.
func TestWhatARelaySaysIsAuthentic(t *testing.T) {
	for seed := range uint64(60) {
		plan := byzantine.Draw(rand.New(rand.NewPCG(seed, 0)), []uint16{9})
		plan.Data, plan.Victims, plan.Runts = byzantine.Drop, byzantine.Victims{}, false
		w, _ := line(seed, plan)
		w.Run(8 * time.Second)
		for _, h := range w.Hosts {
			for _, reason := range []output.Reason{output.Forged, output.Malformed} {
				if h.Dropped(reason) > 0 {
					t.Errorf("node %d drops %d as %v, under the plan %v", h.Index, h.Dropped(reason), reason, plan)
				}
			}
			if h.Count(output.LinkFailures) > 0 {
				t.Errorf("a link of node %d fails, under the plan %v", h.Index, plan)
			}
		}
	}
}

func TestADisguisedPathIsBelievedAndCarriesData(t *testing.T) {
	for disguise, want := range map[byzantine.Disguise][]int{byzantine.Cut: {0, 1, 2, 4}, byzantine.Invented: {0, 1, 2, -1, 4}} {
		w, flow := line(1, byzantine.Plan{Paths: disguise})
		believed := false
		w.Trace = func(from *sim.Host, frame wire.Envelope) {
			for _, m := range w.Messages(frame) {
				if reply, ok := m.(*wire.Reply); ok && from.Index == 1 {
					believed = believed || slices.EqualFunc(reply.Path.Route(), want, func(id wire.NodeID, n int) bool { return w.Index(id) == n })
				}
			}
		}
		if got := flow.Watch(time.Second); !believed || got < 0.9 {
			t.Errorf("%s: believed is %v, and %v arrives", disguise, believed, got)
		}
	}
}
