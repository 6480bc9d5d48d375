package proto_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/trust"
)

// In the ring, node 0 sends to node 3: over 1 and 2, or the long way round.
var (
	short = []int{0, 1, 2, 3}
	long  = []int{0, 4, 5, 6, 3}
)

// world returns nodes that have met along the given paths. The test fails if their routes ever loop.
func world(t *testing.T, config sim.Config, paths ...[]int) *sim.World {
	t.Helper()
	w := empty(t, slices.Max(slices.Concat(paths...))+1, config)
	for _, path := range paths {
		w.Link(path...)
	}
	w.Run(2 * time.Second)
	return w
}

func empty(t testing.TB, nodes int, config sim.Config) *sim.World {
	w := sim.New(nodes, config)
	t.Cleanup(func() {
		for _, loop := range w.Loops {
			t.Error(loop)
		}
	})
	return w
}

// ring returns the ring with a flow that has settled on the short path.
func ring(t *testing.T, config sim.Config, options sim.FlowOptions) (*sim.World, *sim.Flow) {
	t.Helper()
	w := world(t, config, short, long)
	flow := w.Flow(0, 3, options)
	wantShare(t, "before anything happens", flow.Watch(3*time.Second), 1)
	wantPath(t, flow, short...)
	return w, flow
}

func line(nodes int) []int {
	path := make([]int, nodes)
	for i := range path {
		path[i] = i
	}
	return path
}

func wantPath(t *testing.T, flow *sim.Flow, want ...int) {
	t.Helper()
	if got := flow.Path(); !slices.Equal(got, want) {
		t.Errorf("the flow takes %v, want %v", got, want)
	}
}

func wantShare(t *testing.T, when string, got, least float64) {
	t.Helper()
	if !(got >= least) {
		t.Errorf("%s, %.1f%% arrives; want at least %.1f%%", when, 100*got, 100*least)
	}
}

func wantWithin(t *testing.T, what string, got, most time.Duration) {
	t.Helper()
	if got > most {
		t.Errorf("%s took %v; want at most %v", what, got, most)
	}
}

func wantVerdict(t *testing.T, w *sim.World, judge, judged int, want trust.Verdict) {
	t.Helper()
	if got, ok := w.Hosts[judge].Neighbor(judged); !ok || got.Verdict != want {
		t.Errorf("node %d holds node %d %q with trust %.2f; want %q", judge, judged, got.Verdict, got.Trust, want)
	}
}

// wantBlames checks exactly which links a node blames.
func wantBlames(t *testing.T, w *sim.World, want ...[2]int) {
	t.Helper()
	var got [][2]int
	for _, b := range w.Hosts[0].Node.Self(w.Hosts[0].Now()).Blames {
		got = append(got, [2]int{w.Index(b.From), w.Index(b.To)})
	}
	if !slices.Equal(got, want) {
		t.Errorf("node 0 blames the links %v, want %v", got, want)
	}
}

func total(w *sim.World, event output.Event) (sum int) {
	for _, h := range w.Hosts {
		if h.Node != nil {
			sum += h.Count(event)
		}
	}
	return sum
}

func said(h *sim.Host, words string) bool {
	return slices.ContainsFunc(h.Notices, func(n output.Notice) bool { return strings.Contains(n.Message, words) })
}
