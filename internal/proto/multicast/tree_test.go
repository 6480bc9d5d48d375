package multicast_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func TestGridTakesFewFramesAndSurvivesLoss(t *testing.T) {
	for seed, c := range []struct {
		origin       int
		loss, arrive float64
	}{{0, 0, 1}, {5, 0, 1}, {0, 0.1, 0.95}, {1, 0.1, 0.95}} {
		m := newMesh(t, sim.Config{Seed: uint64(seed)}, grid(4), c.loss)
		m.joinAllBut(c.origin)
		m.want(m.flow(c.origin, 100, 10), c.arrive, 12)
	}
}

func TestOtherShapesTakeFewFrames(t *testing.T) {
	for _, c := range []struct {
		name         string
		edges        []edge
		loss, frames float64
	}{
		{"line", line(6), 0, 5},
		{"lossy line", line(6), 0.1, 7},
		{"clique", clique(10), 0, 1},
		{"lossy clique", clique(10), 0.1, 3.5},
		{"scatter", scatter(1, 20, 0.35), 0, 8},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMesh(t, sim.Config{Seed: 1}, c.edges, c.loss)
			m.joinAllBut(0)
			m.want(m.flow(0, 40, 10), 1-c.loss/2, c.frames)
		})
	}
}

func TestRadiosCarryAFlowOverLossyLinks(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1, Air: sim.Air{Driver: sim.Pi, Tries: 7, BitRate: 6e6, Reorder: time.Millisecond}}, grid(3), 0.2)
	m.joinAllBut(0)
	m.want(m.flow(0, 60, 10), 0.95, 12)
}

func TestLoneDatagramsCrossLossyLinks(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, line(5), 0.1)
	m.Run(30 * time.Second)
	m.join(4)
	m.want(m.flow(0, 40, 0.3), 0.9, 10)
}

func TestNodesWithTwoInterfacesJoinTheirSegments(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, append(path(0, 1, 2), path(3, 4)...), 0)
	sim.Join(m.Hosts[1].Radio(1), m.Hosts[3].Radio(0), 0)
	sim.Join(m.Hosts[1].Radio(1), m.Hosts[2].Radio(1), 0) // a second link between the same two
	m.Run(5 * time.Second)
	m.join(2, 4)
	m.want(m.flow(0, 40, 10), 1, 4.3)
}

func TestFullSizePacketsArrive(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, line(4), 0.05)
	m.join(3)
	m.size = proto.MTU - 40
	m.want(m.measure(func() {
		for range 45 { // as many as the largest UDP datagram is cut into
			m.sendOne(0, group6)
		}
		m.Run(100 * time.Millisecond)
		m.sendOne(0, group6)
	}), 0.95, 10)
}

func TestNothingIsSentWithoutAListener(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, line(3), 0)
	m.Hosts[2].SetGroups(netip.MustParseAddr("239.9.9.9"))
	m.want(m.flow(0, 10, 10), 1, 0)
	m.wantDropped(0, output.NoListener, 10)

	m.join(2)
	m.wantAll(m.flow(0, 10, 10))
	m.Hosts[2].SetGroups()
	m.listeners = nil
	m.Run(5 * time.Second)
	m.want(m.flow(0, 10, 10), 1, 0)
}

func TestAFinishedFlowLeavesNothingBehind(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, line(3), 0.1)
	m.join(2)
	m.flow(0, 10, 10)
	clear(m.frames)
	m.Run(100 * time.Second)
	for n, h := range m.Hosts {
		if flows := h.Node.Self(h.Now()).MulticastFlows; flows+m.frames[n] > 0 {
			t.Errorf("node %d has sent %d more frames, and keeps %d flows", n, m.frames[n], flows)
		}
	}
}

func TestAListenerWhoseJoinIsOnItsWayMissesNothing(t *testing.T) {
	for _, count := range []int{1, 10} {
		m := newMesh(t, sim.Config{Seed: 1}, line(6), 0)
		m.wantAll(m.measure(func() {
			m.joinNow(1)
			m.After(200*time.Millisecond, func() { m.joinNow(5) })
			m.stream(0, count, 20)
		}))
	}
}

func TestBranchesWithoutListenersFallSilent(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, append(path(0, 1, 2), path(0, 3, 4, 5, 6)...), 0)
	m.join(2, 6)
	m.want(m.flow(0, 20, 10), 1, 5.5)
	m.Hosts[6].SetGroups()
	m.listeners = []int{2}
	m.want(m.flow(0, 100, 20), 1, 2.3)
	m.join(6)
	m.wantAll(m.flow(0, 20, 10))
}

func TestALeafListensAndRelaysNothing(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1, Settings: func(n int, s *proto.Settings) { s.Leaf = n == 1 }}, ring(), 0)
	m.join(1, 2)
	m.wantAll(m.flow(0, 40, 10))
	if sent := m.Hosts[1].Count(output.MulticastFramesSent); sent > 0 {
		t.Errorf("the leaf has relayed %d frames", sent)
	}
	m.listeners = []int{2}
	m.wantAll(m.flow(1, 10, 10))
}

// surveysOnly makes a relay drop all multicast but the floods, by which the tree is checked.
type surveysOnly struct{ *sim.Host }

func (surveysOnly) Incoming(frame wire.Envelope) wire.Envelope { return frame }

func (s surveysOnly) Outgoing(frame wire.Envelope) {
	if !slices.ContainsFunc(s.World().Messages(frame), func(m wire.Message) bool {
		carried, ok := m.(*wire.Multicast)
		return ok && !carried.Packet.Flood
	}) {
		s.Emit(frame)
	}
}

func TestAFlowGetsRoundARelayThatFailsIt(t *testing.T) {
	for name, fail := range map[string]func(*sim.Host){
		"drops all":           func(h *sim.Host) { h.Conduct.Drop = 1 },
		"drops most":          func(h *sim.Host) { h.Conduct.Drop = 0.8 },
		"alters":              func(h *sim.Host) { h.Conduct.Alter = 1 },
		"passes only surveys": func(h *sim.Host) { h.Interceptor = surveysOnly{h} },
		"loses power":         (*sim.Host).Kill,
		"stops":               (*sim.Host).Stop,
	} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t, sim.Config{Seed: 1}, ring(), 0)
			m.join(3)
			m.wantAll(m.flow(0, 30, 20))
			if m.frames[1] < 30 {
				t.Fatalf("the flow does not take the short way: %v", m.frames)
			}
			fail(m.Hosts[1])
			m.stream(0, 60, 20)
			m.wantAll(m.flow(0, 60, 20))
		})
	}
}

func TestAGridGetsRoundEachDropper(t *testing.T) {
	for _, dropper := range []int{1, 3, 4} {
		m := newMesh(t, sim.Config{Seed: 1}, grid(3), 0)
		m.joinAllBut(0)
		m.stream(0, 20, 20)
		m.Hosts[dropper].Interceptor = surveysOnly{m.Hosts[dropper]}
		m.stream(0, 60, 20)
		m.wantAll(m.flow(0, 40, 20))
	}
}

func TestAFlowOutlivesARestartOfAnyNode(t *testing.T) {
	for restarted := range 3 {
		m := newMesh(t, sim.Config{Seed: 1}, line(3), 0)
		m.join(2)
		m.wantAll(m.flow(0, 20, 10))
		m.Hosts[restarted].Start()
		m.stream(0, 50, 10)
		m.wantAll(m.flow(0, 20, 10))
	}
}

// A rogue says nothing of its abilities, as a released node says nothing of this one.
func TestNothingIsRelayedForANeighbourThatCannotTakeIt(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, append(line(2), edge{2, 3}), 0)
	m.Rogue(wire.MAC{2, 9}, 1, 2)
	m.join(1)
	m.want(m.flow(0, 30, 10), 1, 1)
}
