package proto_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func TestOnlyTwoWayLinksCount(t *testing.T) {
	w := empty(t, 2, sim.Config{})
	a, b := w.Hosts[0], w.Hosts[1]
	linked := func() (n int) {
		return len(a.Node.Neighbors(a.Now())) + len(b.Node.Neighbors(b.Now()))
	}
	a.Radio(0).Reach(b.Radio(0), 0)
	w.Run(20 * time.Second)
	if linked() != 0 {
		t.Error("a one-way link made neighbours")
	}
	w.Link(0, 1)
	if !w.RunUntil(5*time.Second, func() bool { return linked() == 2 }) {
		t.Error("a two-way link made no neighbours")
	}
	w.Run(time.Minute)
	b.Radio(0).Reach(a.Radio(0), 1)
	if !w.RunUntil(45*time.Second, func() bool { return linked() == 0 }) {
		t.Error("a link that became one-way was kept")
	}
}

func TestQualityIsMeasuredInEachDirection(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	w.Hosts[0].Radio(0).Reach(w.Hosts[1].Radio(0), 0.4)
	w.Run(3 * time.Minute)
	v, _ := w.Hosts[0].Neighbor(1)
	if v.DeliveryOut < 0.5 || v.DeliveryOut > 0.7 || v.DeliveryIn < 0.99 || v.Trust != 1 {
		t.Errorf("a link that loses 40%% outwards delivers %.2f out and %.2f in, with trust %.2f", v.DeliveryOut, v.DeliveryIn, v.Trust)
	}
}

func TestALossyShortcutIsAvoidedWithoutFlapping(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0.1, 0.4} {
		for seed := range uint64(5) {
			w := empty(t, 3, sim.Config{Seed: seed})
			w.Link(0, 1, 2)
			w.SetLoss(0, 2, loss)
			w.Run(3 * time.Second)
			flow := w.Flow(0, 2, sim.FlowOptions{})
			w.Run(15 * time.Second)
			wantShare(t, fmt.Sprintf("beside a shortcut that loses %v (seed %d)", loss, seed), flow.Watch(2*time.Minute), 0.999)
		}
	}
}

func TestEqualLossyPathsDoNotFlap(t *testing.T) {
	w := empty(t, 4, sim.Config{Air: sim.Air{Tries: 4}})
	for _, ends := range [][2]int{{0, 1}, {1, 3}, {0, 2}, {2, 3}} {
		w.SetLoss(ends[0], ends[1], 0.25)
	}
	w.Run(time.Minute)
	w.Flow(0, 3, sim.FlowOptions{})
	w.Run(10 * time.Minute)
	if changes := w.Hosts[0].Count(output.RouteChanges); changes > 5 {
		t.Errorf("the route changed %d times in ten minutes", changes)
	}
}

// One broadcast per hop would get across once in 4,000 tries.
func TestDiscoveryCrossesALongChainOfWeakLinks(t *testing.T) {
	for seed := range uint64(5) {
		w := empty(t, 13, sim.Config{Seed: seed, Air: sim.Air{Tries: 4, Deaf: true}})
		for i := range 12 {
			w.SetLoss(i, i+1, 0.5)
		}
		w.Run(30 * time.Second)
		wantWithin(t, "the first delivery", w.Flow(0, 12, sim.FlowOptions{}).Outage(time.Minute), 2*time.Second)
	}
}

func TestAnIdleMeshIsQuiet(t *testing.T) {
	w := world(t, sim.Config{}, []int{0, 1, 2}, []int{3, 1, 4})
	w.Run(time.Minute)
	before := w.Hosts[1].Sent.ControlBytes
	w.Run(time.Minute)
	if rate := (w.Hosts[1].Sent.ControlBytes - before) / 60; rate > 30 {
		t.Errorf("an idle node with four neighbours sends %d bytes a second", rate)
	}
}

func TestALinkThatLosesLargeFramesGetsASmallerMTU(t *testing.T) {
	w := world(t, sim.Config{}, line(3))
	w.LimitSize(1, 2, 1400)
	w.Flow(0, 2, sim.FlowOptions{Size: 100})
	w.Run(3 * time.Second)
	if v, _ := w.Hosts[1].Neighbor(2); v.MTU > 1400 || v.MTU < 1392 || !v.Up {
		t.Errorf("the link has MTU %d and is up: %v; want just under 1400", v.MTU, v.Up)
	}
	if got := w.Hosts[0].Route(sim.Address(2)).MTU; got > 1400 {
		t.Errorf("the source's route has MTU %d", got)
	}
}

func TestAStoppingRelayTellsItsNeighbours(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	w.After(7*time.Millisecond, w.Hosts[2].Stop)
	wantShare(t, "while a relay stops", flow.Watch(2*time.Second), 1)
	wantPath(t, flow, long...)
}

func TestARestartedNodeIsBackAtOnce(t *testing.T) {
	for node := range 4 {
		w := world(t, sim.Config{}, line(4))
		there, back := w.Flow(0, 3, sim.FlowOptions{}), w.Flow(3, 0, sim.FlowOptions{IPv6: true})
		w.Run(10 * time.Second)
		w.Hosts[node].Start()
		wantWithin(t, fmt.Sprint("the outage after restarting node ", node), max(there.Outage(time.Minute), back.Outage(time.Minute)), 500*time.Millisecond)
	}
}

func TestANodeThatCannotForwardOffersNoRoutes(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	relay := w.Hosts[2]
	relay.Do(func(now time.Time) { relay.Node.SetRelaying(now, proto.Relaying{Unable: true}) })
	w.Run(100 * time.Millisecond)
	wantPath(t, flow, long...)
	wantShare(t, "to the node itself", w.Flow(0, 2, sim.FlowOptions{}).Watch(time.Minute), 1)
	wantPath(t, flow, long...)
	relay.Do(func(now time.Time) { relay.Node.SetRelaying(now, proto.Relaying{}) })
	wantShare(t, "once it can again", flow.Watch(2*time.Minute), 1)
	wantPath(t, flow, short...)
}

func TestACaptureGapBlamesNobody(t *testing.T) {
	w, _ := ring(t, sim.Config{}, sim.FlowOptions{})
	for _, h := range w.Hosts[1:4] {
		h.Untapped = true
		w.Run(300 * time.Millisecond)
		h.Untapped = false
		w.Run(3 * time.Second)
	}
	if got := total(w, output.Blames) + total(w, output.Convictions); got != 0 {
		t.Errorf("frames that the taps lost led to %d blames and convictions", got)
	}
}

func TestAClosedMeshKeepsOutsidersOut(t *testing.T) {
	keys := []string{"the secret of this mesh", "the secret of this mesh", "", "some other mesh's secret"}
	config := sim.Config{Settings: func(node int, s *proto.Settings) { s.MeshKey = []byte(keys[node]) }}
	w := world(t, config, []int{2, 0, 1}, []int{3, 0})
	wantShare(t, "between members", w.Flow(0, 1, sim.FlowOptions{}).Watch(time.Second), 1)
	for outsider := 2; outsider <= 3; outsider++ {
		if _, linked := w.Hosts[0].Neighbor(outsider); linked || w.Flow(outsider, 1, sim.FlowOptions{}).Watch(4*time.Second) > 0 {
			t.Errorf("outsider %d takes part", outsider)
		}
	}
}

func TestARunRepeatsFromItsSeed(t *testing.T) {
	run := func(seed uint64) (frames []string) {
		w := empty(t, 10, sim.Config{Seed: seed, Air: sim.Air{Reorder: time.Millisecond}})
		w.Trace = func(_ *sim.Host, f wire.Envelope) {
			frames = append(frames, fmt.Sprint(w.Elapsed(), f.To, string(f.Payload)))
		}
		w.Scatter(sim.Field{Side: 500, Range: 250, MaxSpeed: 20, Loss: 0.1})
		w.Hosts[4].Conduct = sim.Conduct{Drop: 0.7}
		for from := range 4 {
			w.Flow(from, 9-from, sim.FlowOptions{Rate: 10, Size: 50})
		}
		w.Run(20 * time.Second)
		return frames
	}
	if first := run(1); !slices.Equal(first, run(1)) || slices.Equal(first, run(2)) {
		t.Error("the frames of a run are not a function of its seed")
	}
}
