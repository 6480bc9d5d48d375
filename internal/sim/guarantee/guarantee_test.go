// Package guarantee tests meshd's promise: if an honest path exists, traffic finds it.
package guarantee

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"meshd/internal/sim"
	"meshd/internal/sim/byzantine"
)

var (
	graphs = flag.Uint64("graphs", 24, "how many seeded graphs to run")
	first  = flag.Uint64("first", 0, "the first graph's seed")
	honest = flag.Bool("honest", false, "give the attackers no plans, as a control")
)

func TestTrafficFindsTheHonestPath(t *testing.T) {
	t.Parallel()
	for seed := *first; seed < *first+*graphs; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			runGraph(t, seed)
		})
	}
}

func runGraph(t *testing.T, seed uint64) {
	r := rand.New(rand.NewPCG(seed, 0x67726170))
	g, air := drawGraph(r), media[seed%uint64(len(media))]
	t.Logf("-first %d -graphs 1: %s; %v", seed, air.name, &g)
	m := newMesh(t, seed, air.Air, g.links, g.attackers...)
	for _, a := range g.attackers {
		if plan := byzantine.Draw(r, []uint16{5001, 5002, 5003, 80, 443}); !*honest {
			m.relays[a].Corrupt(plan)
		}
	}
	udp := func(from, to int, port uint16) {
		o := sim.FlowOptions{Port: port, Rate: float64(5 + r.IntN(16)), Size: 20 + r.IntN(180), IPv6: r.IntN(8) == 0}
		m.udp(from, to, o)
	}
	udp(source, destination, 5001)
	udp(source, destination, 5002)
	udp(destination, source, 5003)
	m.browse(source, destination, 80, 2*time.Second)
	m.browse(destination, source, 443, 3*time.Second)

	m.wantDelivery(30*time.Second, time.Minute, m.conversations...)
	if len(g.attackers) == 1 {
		m.wantNoHonestConvict()
	}
}
