package sim

import (
	"math"
	"slices"
)

// Terrain says who hears whom, apart from any protocol: either fixed links, or
// tracks on a field where a radio reaches as far as Range.
type Terrain struct {
	Nodes int
	Links []Link

	Tracks []Track
	Range  float64 // metres
	Loss   float64 // on every link of a field

	world *World
	near  [][]int // in ascending order on a field
}

// Link is one direction of a fixed link.
type Link struct {
	From, To int
	Loss     float64
	Shape
}

// Follow keeps the terrain in step with a world's clock. It links the radios
// on the built-in medium, if any are given.
func (t *Terrain) Follow(w *World, radios []*Radio) {
	t.world, t.near = w, make([][]int, t.Nodes)
	reach := func(from, to int, loss float64) {
		if radios != nil {
			radios[from].Reach(radios[to], loss)
		}
	}
	for _, l := range t.Links {
		t.near[l.From] = append(t.near[l.From], l.To)
		if reach(l.From, l.To, l.Loss); radios != nil {
			radios[l.From].Shape(radios[l.To], l.Shape)
		}
	}
	moves := slices.ContainsFunc(t.Tracks, func(k Track) bool { return len(k) > 1 })
	var step func()
	step = func() {
		t.survey(reach)
		if moves {
			w.After(moveStep, step)
		}
	}
	step()
}

// survey finds the links of a field. It sorts the nodes into squares as wide
// as the range, so that each is compared only with those around it.
func (t *Terrain) survey(reach func(from, to int, loss float64)) {
	type square struct{ x, y int }
	squareOf := func(p point) square { return square{int(p.x / t.Range), int(p.y / t.Range)} }
	at, squares := make([]point, len(t.Tracks)), map[square][]int{}
	for n, track := range t.Tracks {
		at[n] = track.position(t.world.Elapsed())
		squares[squareOf(at[n])] = append(squares[squareOf(at[n])], n)
	}
	var near []int
	for n, here := range at {
		near = near[:0]
		home := squareOf(here)
		for i := range 9 {
			for _, other := range squares[square{home.x + i%3 - 1, home.y + i/3 - 1}] {
				if dx, dy := here.x-at[other].x, here.y-at[other].y; other != n && dx*dx+dy*dy <= t.Range*t.Range {
					near = append(near, other)
				}
			}
		}
		if slices.Sort(near); slices.Equal(near, t.near[n]) {
			continue
		}
		for _, old := range t.near[n] {
			reach(n, old, 1)
		}
		for _, other := range near {
			reach(n, other, t.Loss)
		}
		t.near[n] = slices.Clone(near)
	}
}

// Hops returns the length of the shortest path through relays that pass the test, or 0 if there is none.
func (t *Terrain) Hops(from, to int, relays func(node int) bool) int {
	hops := make([]int, t.Nodes)
	for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
		for _, next := range t.near[queue[0]] {
			if next == to {
				return hops[queue[0]] + 1
			}
			if next != from && hops[next] == 0 && relays(next) {
				hops[next], queue = hops[queue[0]]+1, append(queue, next)
			}
		}
	}
	return 0
}

// Signal returns how strongly one node hears another, in dBm: as in free
// space, and just enough at the edge of the range. Fixed links have no signal, and give 0.
func (t *Terrain) Signal(from, to int) int {
	const edge, strongest = -80, -20
	if t.Tracks == nil {
		return 0
	}
	now := t.world.Elapsed()
	distance := t.Tracks[from].position(now).distance(t.Tracks[to].position(now))
	return int(min(strongest, math.Round(edge+20*math.Log10(t.Range/distance))))
}
