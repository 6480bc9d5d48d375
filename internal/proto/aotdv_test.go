package proto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// paperExample is figure 3: T(0,1) is 0.7, T(1,0) is 0.6, and all other trust is 0.8.
func paperExample(t *testing.T, seed uint64, settings func(int, *proto.Settings)) *sim.World {
	t.Helper()
	opinions := func(w *sim.World, judge int) (saved proto.Saved) {
		for _, h := range w.Hosts {
			percent := map[[2]int]int{{0, 1}: 70, {1, 0}: 60}[[2]int{judge, h.Index}]
			if percent == 0 {
				percent = 80
			}
			tally := trust.Tally{Forwarded: 1000 * percent, Dropped: 1000 * (100 - percent)}
			saved.Trust = append(saved.Trust, trust.Saved{ID: h.ID(), Control: tally, Data: tally})
		}
		return saved
	}
	return world(t, sim.Config{Seed: seed, Saved: opinions, Settings: settings}, []int{0, 1, 3, 6}, []int{0, 2, 4, 5, 6}, []int{1, 4})
}

func TestSection443WorkedExample(t *testing.T) {
	for required, want := range map[trust.Trust][]int{0.7: {0, 1, 3, 6}, 0.8: {0, 2, 4, 5, 6}} {
		for seed := range uint64(10) {
			w := paperExample(t, seed, func(_ int, s *proto.Settings) { s.RequiredTrust = required })
			flow := w.Flow(0, 6, sim.FlowOptions{Rate: 10})
			w.Run(time.Second)
			wantPath(t, flow, want...)

			routes := map[int]string{}
			for _, p := range slices.Backward(w.Hosts[0].Paths(sim.Address(6), proto.DefaultClass)) {
				routes[w.Index(p.Nodes[0])] = fmt.Sprintf("%d hops, trust %.2f", len(p.Nodes), p.Trust)
			}
			if diff := cmp.Diff(map[int]string{1: "3 hops, trust 0.70", 2: "4 hops, trust 0.80"}, routes); diff != "" {
				t.Errorf("seed %d, required %v: node 0's routes by next hop (-want +got):\n%s", seed, required, diff)
			}
		}
	}
}

func TestTheFirstPacketArrivesFromAColdStart(t *testing.T) {
	for _, ipv6 := range []bool{false, true} {
		w := empty(t, 5, sim.Config{})
		w.Link(line(5)...)
		for i, h := range w.Hosts[1:] {
			h.Kill()
			w.After(time.Duration(i+1)*20*time.Millisecond, h.Start)
		}
		flow := w.Flow(0, 4, sim.FlowOptions{IPv6: ipv6, Size: 1452})
		wantWithin(t, "the first delivery", flow.Outage(time.Second), 150*time.Millisecond)
		if flow.Datagrams[0].Arrived.IsZero() {
			t.Error("the very first packet was lost")
		}
		wantShare(t, "after that", flow.Watch(time.Second), 1)
	}
}

func TestSection442OneDiscoveryFindsUpToKPaths(t *testing.T) {
	for k := 1; k <= 4; k++ {
		config := sim.Config{Settings: func(_ int, s *proto.Settings) { s.Paths = k }}
		w := world(t, config, []int{0, 1, 5}, []int{0, 2, 5}, []int{0, 3, 5}, []int{0, 4, 5})
		w.Flow(0, 5, sim.FlowOptions{Count: 1})
		w.Run(time.Second)
		if paths, floods := len(w.Hosts[0].Paths(sim.Address(5), proto.DefaultClass)), total(w, output.Floods); paths != k || floods != 1 {
			t.Errorf("with k = %d, %d floods found %d paths", k, floods, paths)
		}
	}
}

func TestPathsThatMergeBeforeTheDestinationAreBothFound(t *testing.T) {
	w := world(t, sim.Config{}, []int{0, 1, 4, 5}, []int{0, 2, 3, 4})
	w.Flow(0, 5, sim.FlowOptions{Count: 1})
	w.Run(time.Second)
	if paths := w.Hosts[0].Paths(sim.Address(5), proto.DefaultClass); len(paths) != 2 {
		t.Errorf("node 0 has the paths %v, want two", paths)
	}
}

func TestSection442ARelayAnswersFromItsTable(t *testing.T) {
	w := world(t, sim.Config{}, line(5))
	w.Flow(1, 4, sim.FlowOptions{})
	w.Run(time.Second)
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if _, ok := m.(*wire.Request); ok && from.Index != 0 {
				t.Errorf("node %d passed on a request that node 1 could answer", from.Index)
			}
		}
	}
	flow := w.Flow(0, 4, sim.FlowOptions{})
	wantShare(t, "on the relay's answer", flow.Watch(time.Second), 1)
}

func TestSection45ACutLinkIsLeftForASpareWithoutAFlood(t *testing.T) {
	t.Parallel()
	for _, cut := range [][2]int{{0, 1}, {1, 2}, {2, 3}} {
		for _, deaf := range []bool{false, true} {
			w, flow := ring(t, sim.Config{Air: sim.Air{Deaf: deaf}}, sim.FlowOptions{})
			w.Run(90*time.Second + 37*time.Millisecond) // longer than a route lives unused
			floods := total(w, output.Floods)
			w.Cut(cut[0], cut[1])
			wantWithin(t, fmt.Sprint("failing over from ", cut), flow.Outage(5*time.Second), 250*time.Millisecond)
			wantShare(t, "on the spare", flow.Watch(time.Second), 1)
			wantPath(t, flow, long...)
			if got := total(w, output.Floods) - floods; got != 0 {
				t.Errorf("failing over from %v took %d floods", cut, got)
			}
			if got := total(w, output.Blames) + total(w, output.Convictions); got != 0 {
				t.Errorf("a cut link led to %d blames and convictions", got)
			}
		}
	}
}

func TestARelayMakesALongerSpareFeasibleWithoutAFlood(t *testing.T) {
	w := world(t, sim.Config{}, []int{0, 1, 2, 3}, []int{1, 4, 5, 6, 3})
	flow := w.Flow(0, 3, sim.FlowOptions{})
	w.Run(3 * time.Second)
	wantPath(t, flow, 0, 1, 2, 3)
	floods := total(w, output.Floods)
	w.Cut(1, 2)
	wantWithin(t, "the repair", flow.Outage(5*time.Second), 250*time.Millisecond)
	wantPath(t, flow, 0, 1, 4, 5, 6, 3)
	if got := total(w, output.Floods) - floods; got != 0 {
		t.Errorf("the repair took %d floods", got)
	}
}

func TestARestoredLinkIsUsedAgain(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	w.Cut(1, 2)
	w.Run(10 * time.Second)
	w.Link(1, 2)
	wantShare(t, "while the route moves back", flow.Watch(30*time.Second), 1)
	wantPath(t, flow, short...)
}

func TestSection43RetriesEndInAnICMPError(t *testing.T) {
	w := world(t, sim.Config{}, line(3))
	for want, options := range map[[2]byte]sim.FlowOptions{
		{3, 1}: {To: netip.MustParseAddr("10.77.9.9"), Count: 1},
		{1, 3}: {To: netip.MustParseAddr("fd6d:6573:6864::9"), Count: 1, IPv6: true},
	} {
		floods := w.Hosts[0].Count(output.Floods)
		flow := w.Flow(0, 2, options)
		w.Run(3100 * time.Millisecond)
		if !slices.Equal(flow.Errors, [][2]byte{want}) {
			t.Errorf("the sender got the ICMP errors %v, want %v", flow.Errors, want)
		}
		if got := w.Hosts[0].Count(output.Floods) - floods; got != 4 {
			t.Errorf("%d requests were sent, want one and three retries", got)
		}
	}
	if got := w.Hosts[0].Count(output.FailedDiscoveries); got != 2 {
		t.Errorf("%d discoveries are counted as failed, want 2", got)
	}
}

func TestSection45UnusedRoutesExpire(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	flow.Stop()
	w.Run(proto.DefaultSettings().RouteLifetime + 15*time.Second)
	for _, h := range w.Hosts {
		if routes := h.Node.Routes(h.Now()); len(routes) > 0 {
			t.Errorf("node %d still has %v", h.Index, routes)
		}
	}
	wantShare(t, "after a new discovery", w.Flow(0, 3, sim.FlowOptions{}).Watch(time.Second), 1)
}

func TestRepliesTakeTheWayBackWithoutAFlood(t *testing.T) {
	w, _ := ring(t, sim.Config{}, sim.FlowOptions{})
	back := w.Flow(3, 0, sim.FlowOptions{})
	wantShare(t, "the other way", back.Watch(time.Second), 1)
	wantPath(t, back, 3, 2, 1, 0)
	if got := total(w, output.Floods); got != 1 {
		t.Errorf("both directions took %d floods, want 1", got)
	}
}

func TestADiscoveryIsGivenLongerWhileOthersFlood(t *testing.T) {
	for _, busy := range []bool{false, true} {
		w := world(t, sim.Config{}, line(4))
		w.Cut(2, 3)
		for i := 0; busy && i < 30; i++ {
			w.After(time.Duration(i)*200*time.Millisecond, func() { w.Flow(1, 3, sim.FlowOptions{Count: 1, To: sim.Address(100 + i)}) })
		}
		flow := w.Flow(0, 3, sim.FlowOptions{Count: 1})
		w.Run(3200 * time.Millisecond)
		if refused := len(flow.Errors) > 0; refused == busy {
			t.Errorf("others flooding: %v; the packet was refused after 3 s: %v", busy, refused)
		}
		if w.Run(3 * time.Second); len(flow.Errors) != 1 {
			t.Errorf("others flooding: %v; after 6 s the sender has %d errors", busy, len(flow.Errors))
		}
	}
}
