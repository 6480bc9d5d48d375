package proto_test

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// thinPorts makes every node send 1 Mbit/s on all its links together.
var thinPorts = sim.Config{Air: sim.Air{Deaf: true, BitRate: megabit}}

// Two flows' shortest paths cross at node 1. The first has a way round, of two hops more.
var (
	through, across = []int{0, 1, 2}, []int{3, 1, 4}
	around          = []int{0, 5, 6, 7, 2}
)

func TestAFlowGoesRoundARelayThatAnotherFillsAndComesBack(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"plain", "wrapped"} {
		t.Run(name, func(t *testing.T) {
			config := thinPorts
			config.Settings = func(_ int, s *proto.Settings) { s.Default.Encrypt = name == "wrapped" }
			w := world(t, config, through, across, around)
			c, rival := w.Connect(0, 2, download), w.Connect(3, 4, download)
			w.Run(12 * time.Second)
			wantPath(t, c.Up, around...)
			moves := total(w, output.RouteChanges)
			if w.Run(10 * time.Second); total(w, output.RouteChanges) > moves {
				t.Error("a route moves again")
			}
			rival.Stop()
			w.Run(30 * time.Second)
			wantPath(t, c.Up, through...)
			wantNoAlarm(t, w)
		})
	}
}

func TestAFlowIsNotMovedByItsOwnLoadOrByALightOne(t *testing.T) {
	t.Parallel()
	w := world(t, thinPorts, through, across, around)
	c := w.Connect(0, 2, download)
	w.Flow(3, 4, sim.FlowOptions{Rate: 20, Size: 500})
	w.Run(20 * time.Second)
	if wantPath(t, c.Up, through...); w.Hosts[0].Count(output.RouteChanges) > 0 {
		t.Errorf("the route moves %d times", w.Hosts[0].Count(output.RouteChanges))
	}
}

func TestTrustComesBeforeLoad(t *testing.T) {
	t.Parallel()
	w := world(t, thinPorts, through, across, around)
	w.Hosts[6].Conduct.Drop = 1
	c := w.Connect(0, 2, download)
	w.Connect(3, 4, download)
	w.Run(10 * time.Second)
	before := c.Received()
	w.Run(20 * time.Second)
	if wantPath(t, c.Up, through...); 8*(c.Received()-before)/20 < megabit/3 {
		t.Errorf("%d bit/s arrive", 8*(c.Received()-before)/20)
	}
}

func TestAnInterfacesOwnQueueGivesTheSpeedOfItsUntriedLinks(t *testing.T) {
	t.Parallel()
	w := world(t, thinPorts, []int{1, 0, 2})
	for _, h := range w.Hosts {
		h.Do(func(now time.Time) { h.Node.SetSpeed(now, h.Radio(0).ID, wire.SpeedOf(1e10), false) })
	}
	w.Run(time.Second)
	w.Connect(0, 1, download)
	w.Run(5 * time.Second)
	untried, _ := w.Hosts[0].Neighbor(2)
	wantSpeed(t, untried.Speed, megabit)
}

func TestCrossingFlowsSpreadOverAGridAndStay(t *testing.T) {
	t.Parallel()
	const side = 4
	var lines [][]int
	for i := range side {
		lines = append(lines, []int{side * i, side*i + 1, side*i + 2, side*i + 3}, []int{i, i + side, i + 2*side, i + 3*side})
	}
	w := world(t, thinPorts, lines...)
	w.Run(8 * time.Second)
	var flows []*sim.Connection
	for _, ends := range [][2]int{{0, 15}, {3, 12}, {4, 7}, {13, 1}, {11, 8}} {
		flows = append(flows, w.Connect(ends[0], ends[1], download))
	}
	w.Run(15 * time.Second)
	sends := make([]int, side*side)
	var settled [][]int
	for _, c := range flows {
		path := c.Up.Path()
		settled = append(settled, path)
		for _, node := range path[:len(path)-1] {
			sends[node]++
		}
	}
	if slices.Max(sends) > 2 {
		t.Errorf("the nodes send %v flows", sends)
	}
	for range 10 {
		w.Run(time.Second)
		for i, c := range flows {
			wantPath(t, c.Up, settled[i]...)
		}
	}
}
