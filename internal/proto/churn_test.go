package proto_test

import (
	"fmt"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
)

// churn shakes a random mesh: links come and go, nodes stop, crash and start,
// and relays turn bad. The path 0-1-2-3-4 stays up and honest throughout.
func churn(t *testing.T, seed uint64, air sim.Air, settings func(int, *proto.Settings)) {
	const nodes, backbone = 12, 5
	air.Deaf, air.Reorder = seed%2 == 1, time.Duration(seed%3)*time.Millisecond
	w := empty(t, nodes, sim.Config{Seed: seed, Air: air, Settings: settings})
	random := w.Rand()
	link := func(loss float64) {
		if a, b := backbone+random.IntN(nodes-backbone), random.IntN(nodes); a != b {
			w.SetLoss(a, b, loss)
		}
	}
	w.Link(line(backbone)...)
	for range 18 {
		link(0)
	}
	flows := []*sim.Flow{w.Flow(0, 4, sim.FlowOptions{Rate: 20, Size: 50}), w.Flow(4, 1, sim.FlowOptions{Rate: 20, Size: 50, IPv6: true})}
	for from := backbone; from < nodes; from++ { // so that many nodes have routes to lose
		w.Flow(from, 4, sim.FlowOptions{Rate: 5, Size: 50})
	}
	for range 80 {
		switch h := w.Hosts[backbone+random.IntN(nodes-backbone)]; random.IntN(10) {
		case 0, 1, 2:
			link(0)
		case 3, 4, 5:
			link(1)
		case 6:
			link(0.3)
		case 7:
			h.Start()
		case 8:
			h.Kill()
		case 9:
			h.Conduct = sim.Conduct{Drop: float64(random.IntN(2))}
		}
		w.Run(time.Duration(random.IntN(800)) * time.Millisecond)
	}
	w.Run(10 * time.Second)
	for _, flow := range flows {
		var last time.Time
		for _, d := range flow.Datagrams {
			if d.Arrived.IsZero() {
				continue
			}
			if !last.IsZero() {
				wantWithin(t, "an outage", d.Sent.Sub(last), 4*time.Second)
			}
			last = d.Sent
		}
		wantShare(t, "once the mesh is still", flow.Watch(10*time.Second), 0.9)
		if flow.Duplicates > 0 {
			t.Errorf("%d datagrams arrived twice", flow.Duplicates)
		}
	}
}

func TestChurnNeverLoopsAndAlwaysDelivers(t *testing.T) {
	for name, seeds := range map[strategy.Name]uint64{strategies.Trusted: 16, strategies.Reliable: 4, strategies.Priced: 4, strategies.Split: 4} {
		for seed := range seeds + seeds/2 {
			var air sim.Air
			if seed >= seeds {
				air = wifi.Air
			}
			t.Run(fmt.Sprint(name, seed), func(t *testing.T) {
				t.Parallel()
				churn(t, seed, air, func(node int, s *proto.Settings) {
					if node%2 == 0 {
						s.Default.Strategy = name
					}
				})
			})
		}
	}
}
