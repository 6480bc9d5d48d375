package scenario

import (
	"fmt"
	"slices"
	"strings"

	"meshd/internal/sim"
	"meshd/internal/wire"
)

const (
	maxGraphFile = 32 << 20

	formats = "a map must be a NetJSON NetworkGraph or NetworkCollection, or a meshviewer.json"
)

// Graph is a mesh's map.
type Graph struct {
	Nodes  []string   // their ids
	Labels []string   // and names, which may be empty or the same
	Links  []sim.Link // each in both directions
	// Notes say what was left out or converted.
	Notes []string
}

// ParseGraph reads a map in any of the formats.
func ParseGraph(file string, data []byte) (*Graph, error) {
	r, err := newGraphReader(file, data)
	if err != nil {
		return nil, err
	}
	d, err := r.readDocument(false)
	if err != nil {
		return nil, err
	}
	var g *Graph
	switch {
	case d.is("NetworkGraph"):
		g, err = r.networkGraph(d)
	case d.is("NetworkCollection"):
		g, err = r.networkCollection(d)
	case d.kind == "" && d.keys["links"] && len(d.nodes) > 0 && d.nodes[0].NodeID != nil:
		g, err = r.meshviewer(d)
	default:
		err = fmt.Errorf("%s: %s; %s", file, d.describe(), formats)
	}
	if err == nil {
		g.noteCrowds()
	}
	return g, err
}

func (d *document) is(kind string) bool { return strings.EqualFold(d.kind, kind) }

// describe names a format that cannot be read.
func (d *document) describe() string {
	switch {
	case d.is("FeatureCollection"):
		return "this is GeoJSON"
	case d.kind != "":
		return fmt.Sprintf(`"type" is %.60q`, d.kind)
	case d.keys["batadv"]:
		return "this is the graph.json of an older community map"
	case d.keys["topology"]:
		return "this looks like the output of olsrd's jsoninfo plugin, where its netjson plugin's would do"
	case d.keys["nodes"] && !d.keys["links"]:
		return `this lists nodes and no "links", as a nodes.json or a nodelist.json does`
	}
	return `this has no "type", and no nodes with a "node_id"`
}

// note adds a note about some nodes or links, if there are any.
func (g *Graph) note(format string, count int) {
	if count > 0 {
		g.Notes = append(g.Notes, fmt.Sprintf(format, count))
	}
}

func (g *Graph) noteCrowds() {
	degrees := make([]int, len(g.Nodes))
	for _, l := range g.Links {
		degrees[l.From]++
	}
	crowded := slices.DeleteFunc(degrees, func(links int) bool { return links <= wire.MaxNeighbors })
	g.note(fmt.Sprintf("nodes with more than the %d links that one interface keeps: %%d", wire.MaxNeighbors), len(crowded))
}

// find returns the node that has an id, or else a label in any letter case.
func (g *Graph) find(name string) (int, error) {
	if n := slices.Index(g.Nodes, name); n >= 0 {
		return n, nil
	}
	named := func(label string) bool { return label != "" && strings.EqualFold(label, name) }
	n := slices.IndexFunc(g.Labels, named)
	if n < 0 {
		return 0, fmt.Errorf("no node of the graph has the id or the label %.60q", name)
	}
	if slices.ContainsFunc(g.Labels[n+1:], named) {
		return 0, fmt.Errorf("several nodes have the label %.60q, so name one by its id, such as %.60q", name, g.Nodes[n])
	}
	return n, nil
}
