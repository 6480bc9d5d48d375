package proto_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// moving returns five ranks of five Pis, whose links came too late to count as those of a mesh at rest. Further nodes are not linked.
func moving(t *testing.T, further int) *sim.World {
	const width, nodes = 5, 25
	config := wifi
	config.Driver, config.Deaf = sim.Pi, true
	w := empty(t, nodes+further, config)
	for _, apart := range []int{0, 1} {
		for a := range nodes {
			for b := range a {
				if a/width-b/width == apart {
					w.Link(a, b)
				}
			}
		}
		w.Run(8 * time.Second)
	}
	return w
}

func TestControlFramesCiteTheDirectoryOnlyTowardsNeighborsThatShareIt(t *testing.T) {
	w := moving(t, 1)
	newcomer, sent, whole := w.Hosts[25], 0, 0
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		if _, body, _ := wire.Open(frame.Payload); w.Messages(frame) != nil {
			control, _ := wire.ParseControl(body)
			sent += len(control.Records)
			for _, m := range w.Messages(frame) {
				whole += len(wire.AppendMessage(nil, m))
			}
		}
	}
	if slowFlow(t, w, 0, 24); 4*sent > 3*whole {
		t.Errorf("%d bytes of messages took %d", whole, sent)
	}
	w.Link(newcomer.Index, 0)
	w.Hosts[12].Kill()
	w.Hosts[12].Start()
	slowFlow(t, w, newcomer.Index, 24)
	for _, h := range w.Hosts {
		if dropped := h.Counters().Dropped; dropped[output.UnknownCitation]+dropped[output.Malformed] > 0 {
			t.Errorf("node %d could not read every frame: %v", h.Index, dropped)
		}
	}
}

func TestAmongMovingNodesARelayIsVettedOverTwoHops(t *testing.T) {
	w := moving(t, 0)
	var farthest int
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if inquiry, ok := m.(*wire.Inquiry); ok {
				farthest = max(farthest, len(inquiry.Route))
			}
		}
	}
	if flow := slowFlow(t, w, 0, 24); len(flow.Path()) != 5 || farthest != 2 {
		t.Errorf("on the path %v, inquiries go %d hops", flow.Path(), farthest)
	}
}

func TestAmongMovingNodesANeighborThatMissesAHelloIsNotCountedOn(t *testing.T) {
	w := moving(t, 0)
	left, warned := w.Hosts[5], false
	w.Cut(0, left.Index)
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if hello, ok := m.(*wire.Hello); ok && from.Index == 0 {
				i := slices.IndexFunc(hello.Neighbors, func(n wire.HeardFrom) bool { return n.ID == left.ID().Short() })
				warned = i >= 0 && hello.Opinions[i].Cost == wire.Down
			}
		}
	}
	w.RunUntil(10*time.Second, func() bool { return warned })
	if n, _ := w.Hosts[0].Neighbor(left.Index); !warned || !n.Up {
		t.Errorf("the other neighbours are warned: %v; before the link has stalled: %v", warned, n.Up)
	}
}

// The way round is too long for local repair, and the floods of others never pause.
func TestAmongMovingNodesAFarWayRoundDroppersIsSoonFound(t *testing.T) {
	w := moving(t, 5)

	for dropper := 10; dropper < 15; dropper++ {
		w.Hosts[dropper].Conduct = sim.Conduct{Drop: 1}
	}
	w.Run(5 * time.Second)
	for n := range 10 {
		w.After(time.Duration(5*n)*time.Second, func() {
			h := w.Hosts[20]
			h.Do(func(now time.Time) { h.Node.StartTrace(now, netip.AddrFrom4([4]byte{10, 77, 9, byte(n)})) })
		})
	}
	flow := w.Flow(0, 24, sim.FlowOptions{Rate: 4, Size: 100})
	w.Run(10 * time.Second)
	w.Link(1, 25, 26, 27, 28, 29, 24)
	w.Run(15 * time.Second)
	wantShare(t, "15 s after the way has opened", flow.Watch(10*time.Second), 1)
}
