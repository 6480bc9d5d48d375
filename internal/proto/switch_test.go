package proto_test

import (
	"testing"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func TestANewcomerToAFullSwitchReachesItsNodes(t *testing.T) {
	t.Parallel()
	const newcomer = wire.MaxNeighbors + 1
	w := empty(t, newcomer+1, sim.Config{})
	plug := func(n int) {
		for other := range n {
			w.Link(n, other)
		}
	}
	for n := range newcomer {
		plug(n)
	}
	w.Run(4 * time.Second)
	plug(newcomer)
	w.Hosts[newcomer].Start()
	wantWithin(t, "the newcomer's first packet", w.Flow(newcomer, 0, sim.FlowOptions{}).Outage(2*time.Second), time.Second)
}

func TestFreshKeysKeepNobodyOutAndDisplaceNoNeighbourInUse(t *testing.T) {
	w := empty(t, 5, sim.Config{})
	w.Link(1, 0, 2)
	w.Link(0, 3)
	w.Run(2 * time.Second)
	flow := w.Flow(1, 2, sim.FlowOptions{Rate: 5})
	var rogues []*sim.Rogue
	for i := range 2 * wire.MaxNeighbors {
		rogues = append(rogues, w.Rogue(wire.MAC{6, 6, 6, 6, 6, byte(i)}, 0))
		w.Run(50 * time.Millisecond)
	}
	wantShare(t, "among fresh keys", flow.Watch(20*time.Second), 1)
	for _, n := range w.Hosts[0].Notices {
		if n.Message == "neighbour lost" && n.Attrs[0].Value.String() == w.Hosts[3].ID().String() {
			t.Error("node 0 gave up an old, idle neighbour")
		}
	}
	// Those that are left out go away, and the others keep the table full.
	for _, r := range rogues {
		r.Do(func(links *link.Table) {
			if len(links.All()) == 0 {
				links.Leave()
			}
		})
	}
	w.Link(0, 4)
	w.Hosts[4].Start()
	wantWithin(t, "a newcomer's first packet", w.Flow(4, 2, sim.FlowOptions{}).Outage(time.Minute), 10*time.Second)
}
