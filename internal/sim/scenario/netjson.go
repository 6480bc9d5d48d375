package scenario

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"meshd/internal/sim"
)

// networkCollection takes the first graph with links. The others are usually the same routers in another address family.
func (r *graphReader) networkCollection(d *document) (*Graph, error) {
	graphs := slices.DeleteFunc(d.collection, func(member *document) bool { return !member.is("NetworkGraph") || len(member.links) == 0 })
	if len(graphs) == 0 {
		return nil, fmt.Errorf(`%s: "type" is "NetworkCollection", but its "collection" has no NetworkGraph with links`, r.file)
	}
	g, err := r.networkGraph(graphs[0])
	if err == nil {
		g.note("further graphs of the collection, left out: %d", len(graphs)-1)
	}
	return g, err
}

// networkGraph reads a NetJSON NetworkGraph. A link that is given in one direction only is the same in the other.
func (r *graphReader) networkGraph(d *document) (*Graph, error) {
	g, numbers := new(Graph), map[string]int{}
	for n, node := range d.nodes {
		id := scalar(node.ID)
		if _, taken := numbers[id]; taken || id == "" {
			return nil, r.at(node.offset, fmt.Sprintf(`this node's "id" is %.60q; it needs one of its own`, id))
		}
		g.Nodes, g.Labels, numbers[id] = append(g.Nodes, id), append(g.Labels, scalar(node.Label)), n
	}
	if len(g.Nodes) < 2 || len(d.links) == 0 {
		return nil, fmt.Errorf(`%s: a graph needs at least two "nodes" and one of "links"`, r.file)
	}
	for n, node := range d.nodes {
		var addresses []string
		_ = json.Unmarshal(node.Addresses, &addresses) // whatever is no list of text names no node
		for _, address := range addresses {
			if _, taken := numbers[address]; !taken && address != "" {
				numbers[address] = n
			}
		}
	}
	scale, err := scaleOf(d)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", r.file, err)
	}
	if scale.note != "" {
		g.Notes = append(g.Notes, scale.note)
	}
	given, dead := map[[2]int]int{}, 0
	for _, item := range d.links {
		link, err := r.link(item, numbers, scale)
		if err != nil {
			return nil, err
		}
		switch i, ok := given[[2]int{link.From, link.To}]; {
		case link.Loss == 1:
			dead++
		case !ok:
			given[[2]int{link.From, link.To}], g.Links = len(g.Links), append(g.Links, link)
		case link.Loss < g.Links[i].Loss: // nodes with several radios have several links, of which routes use the best
			g.Links[i] = link
		}
	}
	g.note("links that are down, left out: %d", dead)
	for _, link := range g.Links {
		if _, ok := given[[2]int{link.To, link.From}]; !ok {
			g.Links = append(g.Links, sim.Link{From: link.To, To: link.From, Loss: link.Loss, Shape: link.Shape})
		}
	}
	return g, nil
}

func (r *graphReader) link(item graphItem, numbers map[string]int, scale scale) (sim.Link, error) {
	const maxCost = 1e9
	from, knownSource := numbers[scalar(item.Source)]
	to, knownTarget := numbers[scalar(item.Target)]
	cost, err := strconv.ParseFloat(scalar(item.Cost), 64)
	shape, mistake := shapeOf(item.Properties)
	switch inRange := cost >= scale.least && cost <= maxCost; {
	case !knownSource:
		mistake = fmt.Sprintf(`"source" is %.60q, which is no node's id or address`, scalar(item.Source))
	case !knownTarget:
		mistake = fmt.Sprintf(`"target" is %.60q, which is no node's id or address`, scalar(item.Target))
	case from == to:
		mistake = `"source" and "target" are the same node`
	case err != nil || !inRange:
		mistake = fmt.Sprintf(`"cost" is %.60q; it must be a number from %g to %g`, scalar(item.Cost), scale.least, maxCost)
	case mistake == "":
		return sim.Link{From: from, To: to, Loss: 1 - scale.heard(cost, item), Shape: shape}, nil
	}
	return sim.Link{}, r.at(item.offset, "this link's "+mistake)
}

// scale is what a graph's costs mean.
type scale struct {
	least float64
	// heard returns the share of a link's broadcasts that arrive.
	heard func(cost float64, link graphItem) float64
	note  string
}

// scaleOf works that out from the graph's protocol and metric, and from its best link.
func scaleOf(d *document) (scale, error) {
	// No real mesh's best link loses 19 broadcasts in 20, so costs from there on are in some other unit.
	const implausible = 20
	best := math.Inf(1)
	for _, link := range d.links {
		if cost, err := strconv.ParseFloat(scalar(link.Cost), 64); err == nil {
			best = min(best, cost)
		}
	}
	protocol, metric := strings.ToLower(d.protocol), strings.ToLower(d.metric)
	switch {
	case protocol == "meshd":
		return scale{least: 1, heard: heardByQuality}, nil
	case best < implausible && strings.HasPrefix(protocol, "olsr"): // where a cable may cost 0.1
		return scale{least: 0.01, heard: func(cost float64, _ graphItem) float64 { return 1 / max(cost, 1) }}, nil
	case best < implausible || math.IsInf(best, 0) || math.IsNaN(best):
		return scale{least: 1, heard: func(cost float64, _ graphItem) float64 { return 1 / cost }}, nil
	case strings.HasPrefix(protocol, "babel"):
		return etx("Babel", 256, 0xffff), nil
	case strings.HasPrefix(metric, "etx") || metric == "" && (protocol == "olsr" || protocol == "olsrv1" || protocol == "olsrd"):
		return etx("OLSR", 1024, 1<<22), nil
	}
	return scale{}, fmt.Errorf(`the lowest "cost" is %g, and meshd cannot turn the metric %.60q of the protocol %.60q into loss; `+
		"make each cost one over the share of broadcasts heard, so that a clean link's is 1", best, d.metric, d.protocol)
}

// etx is a protocol's count of transmissions. That takes in both directions, which are supposed to lose alike.
func etx(protocol string, clean, down float64) scale {
	heard := func(cost float64, _ graphItem) float64 {
		if cost >= down {
			return 0
		}
		return math.Sqrt(clean / max(cost, clean))
	}
	return scale{least: 1, heard: heard, note: fmt.Sprintf("costs are taken for %s's ETX, where a clean link has %g", protocol, clean)}
}

// heardByQuality is for the output of meshd topology, whose costs count more than loss.
func heardByQuality(cost float64, link graphItem) float64 {
	var properties struct {
		Quality *float64 `json:"link_quality"`
	}
	if json.Unmarshal(link.Properties, &properties) != nil || properties.Quality == nil {
		return 1 / cost
	}
	return math.Sqrt(min(max(*properties.Quality, 0), 1))
}
