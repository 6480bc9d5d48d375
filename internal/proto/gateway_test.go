package proto_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/sim"
)

// endsAt sends one packet from node 0, and returns the node at which it left the mesh within the limit, or -1.
func endsAt(w *sim.World, to netip.Addr, limit time.Duration) int {
	flow := w.Flow(0, 0, sim.FlowOptions{To: to, Count: 1})
	if !w.RunUntil(limit, func() bool { return flow.Path() != nil }) {
		return -1
	}
	return end(flow)
}

func end(flow *sim.Flow) int {
	if path := flow.Path(); len(path) > 0 {
		return path[len(path)-1]
	}
	return -1
}

// farGateway returns a mesh in which node 0 has used the gateway at 3, before a nearer one came up at 4.
func farGateway(t *testing.T, paths ...[]int) *sim.World {
	t.Helper()
	w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
		switch node {
		case 0:
			s.Accept = prefixes("0.0.0.0/0")
		case 3, 4:
			s.Announce = prefixes("0.0.0.0/0")
		}
	}}, slices.Concat(paths, [][]int{line(4), {0, 4}})...)
	setUplink(w.Hosts[3], true)
	if got := endsAt(w, farHost, time.Second); got != 3 {
		t.Fatalf("the first packet left the mesh at node %d", got)
	}
	setUplink(w.Hosts[4], true)
	return w
}

func TestAGatewayIsKeptHoweverLongTheNodeWasIdle(t *testing.T) {
	w := farGateway(t)
	w.Flow(0, 4, sim.FlowOptions{Rate: 1}) // so there is always a path to the nearer one
	for _, pause := range []time.Duration{2 * time.Second, 45 * time.Second, 75 * time.Second, 40 * time.Minute} {
		w.Run(pause)
		if got := endsAt(w, farHost, time.Second); got != 3 {
			t.Fatalf("after %v, a packet left the mesh at node %d", pause, got)
		}
	}
}

func TestAGatewayIsKeptWhenItsPathBreaksAndThereIsAnother(t *testing.T) {
	w := farGateway(t, []int{0, 5, 6, 7, 3})
	w.Cut(6, 7)
	w.Flow(0, 4, sim.FlowOptions{})
	w.Run(2 * time.Minute)
	flow := w.Flow(0, 3, sim.FlowOptions{To: farHost})
	w.Run(time.Second)
	w.Link(6, 7)
	w.Run(6 * time.Second)
	w.Cut(1, 2)
	w.Run(2 * time.Second)
	wantPath(t, flow, 0, 5, 6, 7, 3)
}

func TestAGatewayThatDiedWhileTheNodeWasIdleIsLeft(t *testing.T) {
	w := farGateway(t)
	w.Hosts[3].Kill()
	w.Run(5 * time.Minute)
	if got := endsAt(w, farHost, 1500*time.Millisecond); got != 4 {
		t.Errorf("the first packet left the mesh at node %d", got)
	}
}
