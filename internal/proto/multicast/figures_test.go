package multicast_test

import (
	"fmt"
	"testing"
	"time"

	"meshd/internal/sim"
)

// BenchmarkFigures prints the table of docs/multicast.md.
func BenchmarkFigures(b *testing.B) {
	const seeds = 4
	for _, c := range []struct {
		name      string
		edges     func(seed uint64) []edge
		count     int
		perSecond float64
	}{
		{"4 by 4 grid", func(uint64) []edge { return grid(4) }, 100, 10},
		{"4 by 4 grid", func(uint64) []edge { return grid(4) }, 30, 1},
		{"4 by 4 grid", func(uint64) []edge { return grid(4) }, 1, 1},
		{"7 by 7 grid", func(uint64) []edge { return grid(7) }, 100, 10},
		{"line of 8", func(uint64) []edge { return line(8) }, 100, 10},
		{"clique of 20", func(uint64) []edge { return clique(20) }, 100, 10},
		{"30 at random", func(seed uint64) []edge { return scatter(seed, 30, 0.3) }, 100, 10},
	} {
		row := fmt.Sprintf("| %s | %d, at %v a second |", c.name, c.count, c.perSecond)
		for _, loss := range []float64{0, 0.1, 0.3} {
			var frames, arrive float64
			for seed := range uint64(seeds) {
				m := newMesh(b, sim.Config{Seed: seed}, c.edges(seed), loss)
				m.Run(10 * time.Second)
				m.joinAllBut(0)
				o := m.flow(0, c.count, c.perSecond)
				frames, arrive = frames+o.frames/seeds, arrive+o.mean/seeds
			}
			row += fmt.Sprintf(" %.1f, %.1f%% |", frames, 100*arrive)
		}
		b.Log(row)
	}
}
