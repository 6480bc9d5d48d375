package link_test

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"meshd/internal/proto/link"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

const fullSwitch = wire.MaxNeighbors + 1

// plug adds nodes to a switch.
func plug(m *pt.Mesh, nodes []*pt.Node, prefix string, count int) []*pt.Node {
	for i := range count {
		added := []*pt.Node{m.Node(prefix+strconv.Itoa(i), pt.Link)}
		bridge(m, nodes, added)
		nodes = append(nodes, added...)
	}
	return nodes
}

func bridge(m *pt.Mesh, left, right []*pt.Node) {
	for _, a := range left {
		for _, b := range right {
			m.SetAudible(a, b, true)
			m.SetAudible(b, a, true)
		}
	}
}

func allLinks(nodes []*pt.Node) (links []*link.Link) {
	for _, n := range nodes {
		links = append(links, n.Links.All()...)
	}
	return links
}

func wantConnected(t *testing.T, nodes []*pt.Node) {
	t.Helper()
	reached := []*pt.Node{nodes[0]}
	for i := 0; i < len(reached); i++ {
		for _, n := range nodes {
			if !slices.Contains(reached, n) && n.Links.To(reached[i].ID) != nil && reached[i].Links.To(n.ID) != nil {
				reached = append(reached, n)
			}
		}
	}
	pt.Equal(t, "connected nodes", len(reached), len(nodes))
}

func TestAnOverfullSwitchAdmitsAllKeepsLinksInUseAndSettles(t *testing.T) {
	t.Parallel()
	m := pt.NewMesh(t)
	nodes := plug(m, nil, "old", fullSwitch)
	m.Run(5 * time.Second)
	var inUse []*link.Link
	for _, n := range nodes[1:] {
		inUse = append(inUse, nodes[0].LinkTo(n), n.LinkTo(nodes[0]))
	}
	for _, l := range inUse {
		l.Carried(1)
	}
	nodes = plug(m, nodes, "new", 12)
	m.Run(time.Second)
	wantConnected(t, nodes)
	pt.Equal(t, "a link in use was given up", slices.ContainsFunc(inUse, (*link.Link).Closed), false)

	m.Run(30 * time.Second)
	before := allLinks(nodes)
	m.Run(30 * time.Second)
	pt.Equal(t, "the links have settled", slices.Equal(allLinks(nodes), before), true)
	wantConnected(t, nodes)
}

func TestTwoFullSwitchesJoin(t *testing.T) {
	t.Parallel()
	m := pt.NewMesh(t)
	left, right := plug(m, nil, "left", fullSwitch), plug(m, nil, "right", fullSwitch)
	m.Run(5 * time.Second)
	bridge(m, left, right)
	m.Run(5 * time.Second)
	wantConnected(t, slices.Concat(left, right))
}

func TestANodeThatRestartsOnAFullSwitchIsBackAtOnce(t *testing.T) {
	t.Parallel()
	m := pt.NewMesh(t)
	nodes := plug(m, nil, "node", fullSwitch)
	m.Run(5 * time.Second)
	port, _ := nodes[0].Links.Interface(pt.Port)
	nodes[0].Links.AddInterface(port)
	m.Run(time.Second)
	pt.Equal(t, "links", len(nodes[0].Links.All()), wire.MaxNeighbors)
}
