package guarantee

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"meshd/internal/sim"
	"meshd/internal/sim/byzantine"
)

// Honest trouble may move a flow while its paths are tried out, but after settling only this often.
const (
	settling  = 15 * time.Second
	watched   = 45 * time.Second
	mostMoves = 6
)

// grid is three by three, with the ends in opposite corners.
var grid = along([]int{source, 2, 3}, []int{4, 5, 6}, []int{7, 8, destination}, []int{source, 4, 7}, []int{2, 5, 8}, []int{3, 6, destination})

func onEachShape(t *testing.T, media []medium, test func(*mesh, [][2]int)) {
	for name, links := range map[string][][2]int{"ring": ring, "grid": grid} {
		t.Run(name, func(t *testing.T) {
			onEach(t, media, func(t *testing.T, air sim.Air) { test(newMesh(t, 1, air, links), links) })
		})
	}
}

// wantCalm counts how often the packets that arrive change their way, be they plain or wrapped.
func (m *mesh) wantCalm(flows ...*sim.Flow) {
	m.t.Helper()
	m.Run(settling + watched)
	for i, f := range flows {
		var ways [][]int
		for _, d := range f.Datagrams {
			if d.Hops > 0 && m.within(d.Sent, settling, settling+watched) {
				ways = append(ways, slices.Compact(slices.Clone(d.Trail)))
			}
		}
		if moves := len(slices.CompactFunc(ways, slices.Equal)) - 1; moves < 0 {
			m.t.Errorf("nothing of flow %d arrives", i)
		} else if moves > mostMoves {
			m.t.Errorf("flow %d changes its path %d times in %v; want at most %d", i, moves, watched, mostMoves)
		}
	}
	m.wantNoHonestConvict()
}

func TestHonestLossMovesFewRoutes(t *testing.T) {
	for _, loss := range []float64{0.1, 0.2, 0.3} {
		t.Run(fmt.Sprint(loss), func(t *testing.T) {
			onEachShape(t, media, func(m *mesh, links [][2]int) {
				for _, l := range links { // every way out of the source is as bad, so that there is nothing to gain
					if slices.Contains(l[:], source) {
						m.SetLoss(l[0], l[1], loss)
					}
				}
				steadyFlow(m)
				m.wantCalm(m.conversations[0].flows...)
			})
		})
	}
}

func TestHonestLossBeyondTheFirstHopMovesFewRoutes(t *testing.T) {
	onEachShape(t, media, func(m *mesh, links [][2]int) {
		for _, l := range links {
			if slices.Contains(l[:], destination) {
				m.SetLoss(l[0], l[1], 0.2)
			}
		}
		steadyFlow(m)
		m.wantCalm(m.conversations[0].flows...)
	})
}

// narrow is all the media at 1 Mbit/s.
func narrow() []medium {
	slow := slices.Clone(media)
	for i := range slow {
		slow[i].BitRate = 1_000_000
	}
	return slow
}

func TestUDPOverloadMovesFewRoutes(t *testing.T) {
	onEachShape(t, narrow(), func(m *mesh, _ [][2]int) {
		overload := sim.FlowOptions{Port: 5001, Rate: 160, Size: 1000}
		m.wantCalm(m.udp(source, destination, overload).flows[0], m.udp(destination, source, overload).flows[0])
	})
}

func TestTCPOverloadMovesFewRoutes(t *testing.T) {
	onEachShape(t, narrow(), func(m *mesh, _ [][2]int) {
		greedy := sim.ConnectionOptions{Window: 64}
		there, back := m.Connect(source, destination, greedy), m.Connect(destination, source, greedy)
		m.wantCalm(there.Up, back.Up)
		if pause := max(there.LongestPause(), back.LongestPause()); pause > 4*time.Second {
			m.t.Errorf("a connection paused for %v", pause)
		}
	})
}

func (m *mesh) wantStillUsed(c *conversation, least float64) {
	m.t.Helper()
	m.Run(time.Minute + *late)
	for at := 10 * time.Second; at < time.Minute; at += 10 * time.Second {
		if got := c.delivered(at, at+10*time.Second); !(got >= least) {
			m.t.Errorf("in the 10 s from %v, %.1f%% arrives; want at least %.0f%%", at, 100*got, 100*least)
		}
	}
}

func TestTheOnlyPathIsUsedThoughLossy(t *testing.T) {
	onEach(t, media, func(t *testing.T, air sim.Air) {
		m := newMesh(t, 1, air, along(short))
		m.SetLoss(2, 3, 0.3)
		steadyFlow(m)
		m.wantStillUsed(m.conversations[0], 0.6)
		m.wantNoHonestConvict()
	})
}

func TestTheOnlyPathIsUsedThoughItsRelayDrops(t *testing.T) {
	onEach(t, media, func(t *testing.T, air sim.Air) {
		m := newMesh(t, 1, air, along(short), 2)
		m.relays[2].Corrupt(byzantine.Plan{Data: byzantine.Drop, Victims: byzantine.Victims{Share: 0.5}})
		steadyFlow(m)
		m.wantStillUsed(m.conversations[0], 0.4)
	})
}
