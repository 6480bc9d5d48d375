package proto_test

import (
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func TestOnARadioASteadyReliableFlowIsSeldomAcknowledged(t *testing.T) {
	t.Parallel()
	config := wifi
	config.Settings = using(strategies.Reliable)
	w := world(t, config, line(3))
	flow := w.Flow(0, 2, sim.FlowOptions{Rate: 4})
	w.Run(2 * time.Second)
	before := w.Hosts[2].Count(output.WrappedSent)
	wantShare(t, "of a steady flow", flow.Watch(20*time.Second), 1)
	if acks, again := w.Hosts[2].Count(output.WrappedSent)-before, total(w, output.Retransmissions); acks > 11 || again > 0 {
		t.Errorf("80 packets took %d acknowledgements and %d retransmissions", acks, again)
	}
}

// movingReliably returns a reliable flow from the first rank of a moving mesh to the last.
func movingReliably(t *testing.T, least wire.Factor) (*sim.World, *sim.Flow) {
	w := moving(t, 0)
	w.Hosts[0].Reconfigure(func(s *proto.Settings) {
		s.Default.Strategy, s.Default.Reliable.MinFactor = strategies.Reliable, least
	})
	return w, w.Flow(0, 24, sim.FlowOptions{Rate: 4, Size: 100})
}

func TestAmongMovingNodesRelaysRepairAReliablePath(t *testing.T) {
	t.Parallel()
	w, flow := movingReliably(t, 1)
	w.Run(3 * time.Second)
	began, floods := w.Now(), total(w, output.Floods)
	for _, hop := range []int{2, 1, 3, 2} {
		path := flow.Path()
		w.Cut(path[hop], path[hop+1])
		w.Run(8 * time.Second)
	}
	flow.Stop()
	w.Run(5 * time.Second)
	wantShare(t, "over four cuts", flow.Delivered(began, w.Now()), 1)
	if got := total(w, output.Floods) - floods; got > 0 || flow.Duplicates > 0 {
		t.Errorf("the cuts cost %d floods, and %d packets arrived twice", got, flow.Duplicates)
	}
}

func TestAmongMovingNodesRMinIsStillKept(t *testing.T) {
	t.Parallel()
	for least, want := range map[wire.Factor]float64{10: 1, 11: 0} {
		if _, flow := movingReliably(t, least); flow.Watch(2*time.Second) != want {
			t.Errorf("with r_min %d and factors of 10, the share that arrives is not %v", least, want)
		}
	}
}

func TestAmongMovingNodesReliablePacketsOutlastAShortPartition(t *testing.T) {
	t.Parallel()
	w, flow := movingReliably(t, 1)
	w.Run(3 * time.Second)
	began := w.Now()
	for neighbor := 15; neighbor < 24; neighbor++ {
		w.Cut(neighbor, 24)
	}
	w.Run(10 * time.Second)
	for neighbor := 15; neighbor < 20; neighbor++ {
		w.Link(neighbor, 24)
	}
	ended := w.Now()
	w.Run(15 * time.Second)
	wantShare(t, "of what was sent meanwhile", flow.Delivered(began, ended), 1)
}
