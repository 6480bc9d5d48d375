package proto_test

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// ranks returns four ranks of five nodes on a radio. Each node hears its own rank and those next to it.
func ranks(t *testing.T, overhear bool) *sim.World {
	const width, nodes = 5, 20
	config := wifi
	config.Deaf = !overhear
	w := empty(t, nodes, config)
	for a := range nodes {
		for b := range a {
			if a/width-b/width <= 1 {
				w.Link(a, b)
			}
		}
	}
	w.Run(15 * time.Second)
	return w
}

// slowFlow crosses the ranks, and returns once it has a path.
func slowFlow(t *testing.T, w *sim.World, from, to int) *sim.Flow {
	flow := w.Flow(from, to, sim.FlowOptions{Rate: 4, Size: 100})
	wantShare(t, "at first", flow.Watch(5*time.Second), 1)
	return flow
}

func lost(flow *sim.Flow) (n int) {
	for _, d := range flow.Datagrams[:len(flow.Datagrams)-1] {
		if d.Arrived.IsZero() {
			n++
		}
	}
	return n
}

// forgetSpares lets every path but the one in use expire.
func forgetSpares(w *sim.World) { w.Run(45 * time.Second) }

func TestInADenseNeighborhoodABrokenLinkIsRepairedLocallyWithNoFloodAndNoLoss(t *testing.T) {
	t.Parallel()
	for hop := range 3 {
		w := ranks(t, true)
		flow := slowFlow(t, w, 0, 19)
		forgetSpares(w)
		path, floods := flow.Path(), total(w, output.Floods)
		w.Cut(path[hop], path[hop+1])
		w.Run(5 * time.Second)
		if more := total(w, output.Floods) - floods; more > 0 || lost(flow) > 0 || slices.Equal(flow.Path(), path) {
			t.Errorf("a cut of hop %d of %v took %d floods and %d packets, and left the path %v", hop, path, more, lost(flow), flow.Path())
		}
	}
}

func TestInADenseNeighborhoodAShortcutIsTakenWithNoFlood(t *testing.T) {
	w := ranks(t, true)
	flow := slowFlow(t, w, 0, 19)
	floods := total(w, output.Floods)
	w.Link(7, 19)
	w.Run(15 * time.Second)
	if wantPath(t, flow, 0, 7, 19); total(w, output.Floods) > floods {
		t.Error("it took a flood")
	}
}

// Four of the five relays in each rank are black holes.
func TestInADenseNeighborhoodUntriedDroppersCostFewPackets(t *testing.T) {
	for _, overhear := range []bool{true, false} {
		w := ranks(t, overhear)
		for _, node := range []int{5, 6, 7, 8, 10, 11, 12, 13} {
			w.Hosts[node].Conduct = sim.Conduct{Drop: 1}
		}
		flow := w.Flow(0, 19, sim.FlowOptions{Rate: 4, Size: 100})
		w.Run(30 * time.Second)
		const droppers, packetsEach = 8, 4
		if wantPath(t, flow, 0, 9, 14, 19); lost(flow) > droppers*packetsEach {
			t.Errorf("overhearing %v: %d packets were lost", overhear, lost(flow))
		}
	}
}

func TestARumourSparesOthersTheLesson(t *testing.T) {
	w := ranks(t, true)
	for _, node := range []int{5, 6, 7, 8} {
		w.Hosts[node].Conduct = sim.Conduct{Drop: 1}
	}
	w.Cut(0, 9) // so that node 0 tries them all
	first := w.Flow(0, 14, sim.FlowOptions{Rate: 4, Size: 100})
	w.Run(20 * time.Second)
	first.Stop()
	for from := 1; from < 5; from++ {
		wantPath(t, slowFlow(t, w, from, 9+from), from, 9, 9+from)
		wantVerdict(t, w, from, 5, trust.Trustworthy)
	}
}

func TestSlanderMovesNoTrafficAndEarnsNoVerdict(t *testing.T) {
	w := ranks(t, true)
	flow := slowFlow(t, w, 0, 19)
	w.Run(20 * time.Second) // until the speeds of the links in use are known
	path := flow.Path()
	rogue := w.Rogue(wire.MAC{2, 0, 0, 0, 9, 9}, path...)
	w.Run(time.Second)
	slander := &wire.Hello{Interval: time.Minute}
	for _, node := range append(slices.Clone(path), 1) {
		slander.Neighbors = append(slander.Neighbors, wire.HeardFrom{ID: w.Hosts[node].ID().Short()})
		slander.Opinions = append(slander.Opinions, wire.Opinion{Cost: wire.OneHop})
	}
	rogue.Say(slander)
	wantShare(t, "after the slander", flow.Watch(30*time.Second), 1)
	wantPath(t, flow, path...)
	for node, want := range map[int]bool{path[1]: false, 1: true} {
		if n, _ := w.Hosts[0].Neighbor(node); n.Rumoured != want || n.Trust != 1 {
			t.Errorf("node %d is rumoured: %v, and has the trust %v", node, n.Rumoured, n.Trust)
		}
	}
}
