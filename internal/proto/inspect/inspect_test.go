package inspect_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/address"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

func chain(t *testing.T) (m *pt.Mesh, a, b, c *pt.Node) {
	m = pt.NewMesh(t)
	a, b, c = m.Node("a", pt.Inspect), m.Node("b", pt.Discovery), m.Node("c", pt.Discovery)
	m.Join(a, b, c)
	return m, a, b, c
}

func TestTraceFindsAndTimesEachHop(t *testing.T) {
	m, a, b, c := chain(t)
	trace := a.Inspector.StartTrace(c.Addr())
	m.Run(time.Second)
	pt.Equal(t, "done", trace.Done, true)
	pt.Equal(t, "hops", len(trace.Hops), 2)
	for i, n := range []*pt.Node{b, c} {
		pt.Equal(t, "node", trace.Hops[i].ID, n.ID)
		pt.Equal(t, "round trip", trace.Hops[i].RTT, time.Duration(2*(i+1))*pt.Latency)
	}
}

func TestTraceToNowhereSaysWhy(t *testing.T) {
	m, a, _, _ := chain(t)
	for target, want := range map[netip.Addr]string{
		a.Addr():                         "that is this node's own address",
		netip.MustParseAddr("192.0.2.1"): "that address is not in the mesh, nor in a range that this node accepts",
		netip.MustParseAddr("10.77.0.9"): "no route was found, or nothing came back along it",
	} {
		trace := a.Inspector.StartTrace(target)
		m.Run(a.Seeker.Patience() + 2*time.Second)
		pt.Equal(t, "failure", trace.Failure, want)
	}
}

func TestDiscoveredPathShowsInRoutesAndTopology(t *testing.T) {
	m, a, b, c := chain(t)
	pt.Equal(t, "links before", len(a.Inspector.Topology().Links), 2)
	a.Forwarder.Seek(c.Addr())
	m.Run(time.Second)
	pt.Equal(t, "links after", len(a.Inspector.Topology().Links), 4)

	routes := a.Inspector.RoutingTable()
	pt.Equal(t, "routes, one for each family", len(routes), 2)
	pt.Equal(t, "destination", routes[0].Destination, address.Host(c.Addr()))
	path := routes[0].Paths[0]
	pt.Equal(t, "active and through b", path.Active && slices.Equal(path.Nodes, wire.Route{b.ID, c.ID}), true)
}

func TestAcquaintLearnsANeighboursNameAndMakesNoRoute(t *testing.T) {
	m, a, b, _ := chain(t)
	pt.Equal(t, "name before", a.Inspector.Name(b.ID), "")
	a.Inspector.Acquaint()
	m.Run(pt.Moment)
	pt.Equal(t, "name after", a.Inspector.Name(b.ID), "b")
	pt.Equal(t, "found by name", slices.Equal(a.Inspector.Find("b"), []netip.Addr{a.Plan.Of(b.ID)}), true)
	pt.Equal(t, "routes", len(a.Inspector.RoutingTable()), 0)
}
