package scenario

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"

	"meshd/internal/sim"
)

// communityLink is a link of a meshviewer.json, between two places in its list of nodes.
type communityLink struct {
	ends  [2]int     // the lower first
	heard [2]float64 // the share of each end's broadcasts that the other hears
}

// meshviewer reads the map that most community networks publish. Those are collected from live nodes, so
// a link that makes no sense is left out, where in a hand-written graph it would be a mistake.
func (r *graphReader) meshviewer(d *document) (*Graph, error) {
	g, online := new(Graph), map[string]int{}
	for n, node := range d.nodes {
		if id := scalar(node.NodeID); id != "" && string(node.Online) != "false" {
			online[id] = n
		}
	}
	var links []communityLink
	var dangling, oneWay int
	byEnds := map[[2]int]int{}
	for _, item := range d.links {
		source, knownSource := online[scalar(item.Source)]
		target, knownTarget := online[scalar(item.Target)]
		l := communityLink{[2]int{source, target}, heardEachWay(item)}
		if source > target {
			l = communityLink{[2]int{target, source}, [2]float64{l.heard[1], l.heard[0]}}
		}
		switch i, parallel := byEnds[l.ends]; {
		case !knownSource || !knownTarget || source == target:
			dangling++
		case l.quality() == 0:
			oneWay++
		case !parallel:
			byEnds[l.ends], links = len(links), append(links, l)
		case l.quality() > links[i].quality():
			links[i] = l
		}
	}
	if len(links) == 0 {
		return nil, fmt.Errorf(`%s: no link of this map works both ways between two nodes that are online`, r.file)
	}
	numbers := map[int]int{}
	number := func(place int) int {
		if _, ok := numbers[place]; !ok {
			numbers[place] = len(g.Nodes)
			g.Nodes, g.Labels = append(g.Nodes, scalar(d.nodes[place].NodeID)), append(g.Labels, scalar(d.nodes[place].Hostname))
		}
		return numbers[place]
	}
	for _, l := range links {
		a, b := number(l.ends[0]), number(l.ends[1])
		g.Links = append(g.Links, sim.Link{From: a, To: b, Loss: 1 - l.heard[0]}, sim.Link{From: b, To: a, Loss: 1 - l.heard[1]})
	}
	g.note("nodes that are offline or have no link, left out: %d", len(d.nodes)-len(g.Nodes))
	g.note("links to a node that is offline or unknown, left out: %d", dangling)
	g.note("links that do not work both ways, left out: %d", oneWay)
	return g, nil
}

func (l communityLink) quality() float64 { return l.heard[0] * l.heard[1] }

// heardEachWay returns a link's figures for its source and its target. A tunnel cannot work in one
// direction only, so where it has only one figure, its other end does not report to the map.
func heardEachWay(link graphItem) [2]float64 {
	share := func(raw json.RawMessage) float64 {
		const least = 0.001
		if x, err := strconv.ParseFloat(scalar(raw), 64); err == nil && x >= least {
			return min(x, 1)
		}
		return 0
	}
	source, target := share(link.SourceTQ), share(link.TargetTQ)
	if scalar(link.Type) == "vpn" {
		return [2]float64{cmp.Or(source, target), cmp.Or(target, source)}
	}
	return [2]float64{source, target}
}
