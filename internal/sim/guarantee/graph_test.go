package guarantee

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// The two ends of every conversation.
const (
	source      = 0
	destination = 1
)

// graph is a connected mesh in which the ends are not neighbours, and honest relays connect them.
type graph struct {
	nodes     int
	links     [][2]int
	attackers []int
}

// drawGraph lays an honest path and one through each attacker, and adds nodes and links at random.
// In four graphs out of five, every honest path is longer than the shortest path.
func drawGraph(r *rand.Rand) graph {
	attackers, detour := 1+r.IntN(3), r.IntN(5) > 0
	for {
		g, size := graph{nodes: 2}, 8+r.IntN(13)
		g.lay(3 + r.IntN(3))
		for len(g.attackers) < attackers {
			relays := g.lay(1 + r.IntN(3))
			r.Shuffle(len(relays), func(i, j int) { relays[i], relays[j] = relays[j], relays[i] })
			together := min(1+r.IntN(3)/2, len(relays), attackers-len(g.attackers))
			g.attackers = append(g.attackers, relays[:together]...)
		}
		for ; g.nodes < size; g.nodes++ {
			g.link(g.nodes, r.IntN(g.nodes))
			g.link(g.nodes, r.IntN(g.nodes))
		}
		for range r.IntN(size / 2) {
			g.link(r.IntN(g.nodes), r.IntN(g.nodes))
		}
		for _, a := range g.attackers { // an attacker with more links has more ways to come back
			for range r.IntN(3) {
				g.link(a, r.IntN(g.nodes))
			}
		}
		if shortest := g.hops(nil); shortest > 1 && (!detour || g.hops(g.attackers) > shortest) {
			return g
		}
	}
}

// lay joins the ends by a chain of new relays, and returns those.
func (g *graph) lay(relays int) (chain []int) {
	last := source
	for range relays {
		g.link(last, g.nodes)
		last, chain = g.nodes, append(chain, g.nodes)
		g.nodes++
	}
	g.link(last, destination)
	return chain
}

func (g *graph) link(a, b int) {
	if l := [2]int{min(a, b), max(a, b)}; a != b && !slices.Contains(g.links, l) {
		g.links = append(g.links, l)
	}
}

// hops returns the length of the shortest path between the ends that avoids some nodes.
func (g *graph) hops(avoid []int) int {
	distance := map[int]int{source: 0}
	for queue := []int{source}; len(queue) > 0; queue = queue[1:] {
		for _, l := range g.links {
			other := l[0] + l[1] - queue[0]
			if _, seen := distance[other]; !seen && slices.Contains(l[:], queue[0]) && !slices.Contains(avoid, other) {
				distance[other], queue = distance[queue[0]]+1, append(queue, other)
			}
		}
	}
	return distance[destination]
}

func (g *graph) String() string {
	text := fmt.Sprintf("%d nodes; shortest path %d hops, honest %d; links", g.nodes, g.hops(nil), g.hops(g.attackers))
	for _, l := range g.links {
		text += fmt.Sprintf(" %d-%d", l[0], l[1])
	}
	return text
}
