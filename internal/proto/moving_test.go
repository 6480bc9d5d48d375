package proto_test

import (
	"net/netip"
	"testing"
	"time"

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

func TestAmongMovingNodesARelayIsVettedOverTwoHops(t *testing.T) {
	w := moving(t, 0)
	var farthest int
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range sim.Messages(frame) {
			if inquiry, ok := m.(*wire.Inquiry); ok {
				farthest = max(farthest, len(inquiry.Route))
			}
		}
	}
	if flow := slowFlow(t, w, 0, 24); len(flow.Path()) != 5 || farthest != 2 {
		t.Errorf("on the path %v, inquiries go %d hops", flow.Path(), farthest)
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
