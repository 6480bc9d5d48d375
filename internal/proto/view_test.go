package proto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func trace(w *sim.World, to netip.Addr) (t *proto.Trace, path []int) {
	w.Hosts[0].Do(func(now time.Time) { t = w.Hosts[0].Node.StartTrace(now, to) })
	w.RunUntil(time.Minute, func() bool { return t.Done })
	path = []int{0}
	for _, hop := range t.Hops {
		path = append(path, w.Index(hop.ID))
	}
	return t, path
}

func TestATraceShowsThePathThatTrafficTakes(t *testing.T) {
	for _, name := range append(wrapping[:len(wrapping):len(wrapping)], strategies.Trusted) {
		w := world(t, sim.Config{Settings: using(name), Air: sim.Air{Delay: time.Millisecond}}, short, long)
		result, path := trace(w, sim.Address(3))
		if !slices.Equal(path, short) {
			t.Fatalf("under %s, a trace with no route yet shows %v: %s", name, path, result.Failure)
		}
		for i, hop := range result.Hops {
			if hop.RTT != time.Duration(2*(i+1))*time.Millisecond || hop.Trust != 1 || hop.Quality != 1 {
				t.Errorf("under %s, hop %d is %+v", name, i+1, hop)
			}
		}
		flow := w.Flow(0, 3, sim.FlowOptions{})
		w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
		w.Run(5 * time.Second)
		if _, path := trace(w, sim.Address(3)); !slices.Equal(path, long) || !slices.Equal(path, flow.Path()) {
			t.Errorf("under %s, the trace shows %v and the flow takes %v", name, path, flow.Path())
		}
	}
}

func TestATraceToNobodyFails(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	for _, to := range []netip.Addr{sim.Address(0), sim.Address(9), farHost} {
		if result, _ := trace(w, to); !result.Done || result.Failure == "" {
			t.Errorf("the trace to %v is %+v", to, result)
		}
	}
}

func TestNamesAreSignedAndHarmless(t *testing.T) {
	w, _ := ring(t, sim.Config{Settings: func(node int, s *proto.Settings) { s.Name = wire.Name(fmt.Sprint("roof-", node)) }}, sim.FlowOptions{})
	source := w.Hosts[0]
	rogue := w.Rogue(rogueMAC, 0)
	w.Run(time.Second)
	rogue.Say(&wire.Request{Origin: rogue.Key.State(wire.Statement{Seq: 1, Name: "<b>\x1b[2J\"é\n"}), Path: wire.Path{From: rogue.Key.ID()}})
	source.Do(source.Node.Acquaint)
	w.Run(time.Second)
	topology := source.Node.Topology(w.Now())
	var names []wire.Name
	for _, node := range topology.Nodes {
		names = append(names, node.Name)
	}
	slices.Sort(names)
	if want := []wire.Name{"_b___2J___", "roof-0", "roof-1", "roof-2", "roof-3", "roof-4", "roof-5", "roof-6"}; !slices.Equal(names, want) {
		t.Errorf("the names are %q, want %q", names, want)
	}
	if got := len(topology.Links); got != 2*8 {
		t.Errorf("the topology has %d links, want the ring's seven and the rogue's, each both ways", got)
	}
	if got := source.Node.Find("roof-3"); !slices.Equal(got, []netip.Addr{w.Hosts[3].IPv6()}) {
		t.Errorf("roof-3 is found at %v", got)
	}
}

func TestTheGatewayShownIsTheOneThatPacketsTake(t *testing.T) {
	w := gateways(t)
	wantGateway := func(when string, want int) {
		t.Helper()
		if got := w.Hosts[0].Node.Self(w.Now()).Gateways; len(got) != 1 || w.Index(got[0].ID) != want {
			t.Errorf("%s, the gateways are %v; want node %d", when, got, want)
		}
	}
	setUplink(w.Hosts[3], false)
	w.Run(3 * time.Second)
	setUplink(w.Hosts[3], true) // so the far one was heard of first
	w.Run(3 * time.Second)
	wantGateway("before any packet", 3)
	flow := w.Flow(0, 3, sim.FlowOptions{To: farHost})
	w.Run(time.Second)
	wantPath(t, flow, line(4)...)
	for _, works := range []bool{false, true} {
		setUplink(w.Hosts[3], works)
		w.Run(3 * time.Second)
		wantPath(t, flow, line(6)...)
		wantGateway("after the failover", 5)
	}
}
