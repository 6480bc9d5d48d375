package bench

import (
	"cmp"
	"math"
	"math/cmplx"
	"math/rand/v2"
	"slices"

	"meshd/internal/lab"
)

// layout is who is in range of whom at one time. In each link A is less than B.
type layout []lab.Link

// wander scatters nodes over a square, and returns their first layout and the one after each move.
// A move takes each node a twentieth of the square's side, in a direction of its own.
func wander(random *rand.Rand, nodes, moves int) (layouts []layout) {
	const stride = 1.0 / 20
	positions := make([]complex128, nodes)
	for i := range positions {
		positions[i] = complex(random.Float64(), random.Float64())
	}
	for range 1 + moves {
		layouts = append(layouts, inRange(positions))
		for i := range positions {
			positions[i] += cmplx.Rect(stride, 2*math.Pi*random.Float64())
		}
	}
	return layouts
}

// inRange links the nearest nodes, until they have six neighbours on average.
func inRange(positions []complex128) (links layout) {
	for b := range positions {
		for a := range b {
			links = append(links, lab.Link{A: a, B: b})
		}
	}
	length := func(l lab.Link) float64 { return cmplx.Abs(positions[l.A] - positions[l.B]) }
	slices.SortFunc(links, func(x, y lab.Link) int { return cmp.Compare(length(x), length(y)) })
	return links[:min(len(links), 3*len(positions))]
}

// pair is a node that asks, and the one that should answer.
type pair struct{ from, to int }

// distantPairs returns every pair that has a path, but none without a relay.
func (l layout) distantPairs(nodes int) (pairs []pair) {
	neighbours := make([][]int, nodes)
	for _, link := range l {
		neighbours[link.A] = append(neighbours[link.A], link.B)
		neighbours[link.B] = append(neighbours[link.B], link.A)
	}
	for from := range nodes {
		reached := append([]int{from}, neighbours[from]...)
		for i := 1; i < len(reached); i++ {
			for _, to := range neighbours[reached[i]] {
				if !slices.Contains(reached, to) {
					reached, pairs = append(reached, to), append(pairs, pair{from, to})
				}
			}
		}
	}
	return pairs
}

// everLinked returns the links that a medium needs for all the layouts. A chain is among them, so that a node
// exists even if it is never in range of another.
func everLinked(nodes int, layouts []layout) layout {
	all := layout(lab.Line(nodes))
	for _, link := range slices.Concat(layouts...) {
		if !slices.Contains(all, link) {
			all = append(all, link)
		}
	}
	return all
}

// rearrange changes a medium from one layout to another.
func rearrange(medium *lab.Medium, from, to layout) error {
	for _, link := range slices.Concat(to, from) {
		var err error
		if !slices.Contains(from, link) {
			err = medium.Reconnect(link.A, link.B)
		} else if !slices.Contains(to, link) {
			err = medium.Cut(link.A, link.B)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
