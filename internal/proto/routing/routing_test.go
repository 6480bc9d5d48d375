package routing_test

import (
	"net/netip"
	"testing"
	"time"

	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/routing"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

var addr = netip.MustParseAddr("10.77.0.9")

// diamond is a node with two offers for "target": a short one from near, and a longer one from far.
type diamond struct {
	*pt.Mesh
	a, near, far, upstream *pt.Node
	target                 *routing.Destination
}

func newDiamond(t *testing.T) diamond {
	m := pt.NewMesh(t)
	d := diamond{Mesh: m, a: m.Node("a", pt.Routing), near: m.Node("near", pt.Link), far: m.Node("far", pt.Link), upstream: m.Node("upstream", pt.Link)}
	m.Join(d.near, d.a, d.far)
	m.Join(d.upstream, d.a)
	d.target = d.a.Routes.To(d.a.Peers.Learn(d.a.LinkTo(d.near), pt.Statement("target", 1, addr)))
	for _, path := range []wire.Path{pt.Path("a", "far", "x", "target"), pt.Path("a", "near", "target")} {
		p := d.target.Learn(m.Clock.Now(), d.a.Links.To(path.Node(1)), path)
		d.target.Offer(p, wire.Distance{Seq: 1, Hops: uint8(len(path.Hops) - 1)}, true)
		d.a.Routes.Learnt(d.target)
	}
	d.a.Routes.Install(d.target, addr)
	m.Run(pt.Moment)
	pt.Equal(t, "first next hop", d.a.Kernel[addr].Via, d.near.Station)
	return d
}

func TestKernelRouteFailsOverWhenALinkStalls(t *testing.T) {
	d := newDiamond(t)
	d.Cut(d.a, d.near)
	d.a.LinkTo(d.near).Probe()
	d.Run(2 * time.Second)
	pt.Equal(t, "next hop", d.a.Kernel[addr].Via, d.far.Station)
}

func TestKernelRouteGoesWithTheLastOffer(t *testing.T) {
	d := newDiamond(t)
	d.near.Tell(d.a, &wire.Update{Address: addr})
	pt.Equal(t, "next hop", d.a.Kernel[addr].Via, d.far.Station)
	d.far.Tell(d.a, &wire.Update{Address: addr})
	pt.Equal(t, "kernel routes", len(d.a.Kernel), 0)
}

func TestKernelRouteGoesWithTheClaim(t *testing.T) {
	d := newDiamond(t)
	d.a.Peers.Learn(d.a.LinkTo(d.near), pt.Statement("target", 2))
	d.Run(pt.Moment)
	pt.Equal(t, "kernel routes", len(d.a.Kernel), 0)
}

func TestUnusedRouteExpires(t *testing.T) {
	d := newDiamond(t)
	for _, want := range []int{1, 0} {
		d.Run(pt.RouteLifetime * 2 / 3)
		d.a.Routes.Expire(d.target)
		d.Run(pt.Moment)
		pt.Equal(t, "kernel routes", len(d.a.Kernel), want)
	}
}

func TestRouteLeavesABlamedLink(t *testing.T) {
	d := newDiamond(t)
	d.a.Routes.UsePlain(d.target, true)
	d.a.Trust.Blame(d.Clock.Now(), trust.Blame{From: d.near.ID, To: d.target.ID, Delivery: 0.2})
	d.Run(time.Second)
	pt.Equal(t, "next hop", d.a.Kernel[addr].Via, d.far.Station)
}

// Having advertised two hops, the node may not follow a neighbour that is two hops away itself.
func TestInfeasibleSpareIsFetchedAndUpstreamIsToldOfTheLoss(t *testing.T) {
	d := newDiamond(t)
	d.a.Routes.InTransit(d.a.LinkTo(d.upstream), addr)
	d.Run(pt.Moment)
	told := pt.Received[*wire.Update](d.upstream)
	pt.Equal(t, "updates", len(told), 1)
	pt.Equal(t, "advertised distance", told[0].Distance, wire.Distance{Seq: 1, Hops: 2})

	d.near.Tell(d.a, &wire.Update{Address: addr})
	pt.Equal(t, "kernel routes", len(d.a.Kernel), 0)
	fetches := pt.Received[*wire.Fetch](d.far)
	pt.Equal(t, "fetches along the spare", len(fetches), 1)
	pt.Equal(t, "sequence number to exceed", fetches[0].Beyond, 1)
	pt.Equal(t, "updates while the fetch is out", len(pt.Received[*wire.Update](d.upstream)), 1)

	d.Run(2 * time.Second)
	told = pt.Received[*wire.Update](d.upstream)
	pt.Equal(t, "updates once it has failed", len(told), 2)
	pt.Equal(t, "route offered", told[1].Target, nil)
}

func TestBrokenLinkIsBelievedOnlyFromThePathsOwnNextHop(t *testing.T) {
	d := newDiamond(t)
	news := &wire.Broken{Route: wire.Route{d.near.ID, d.a.ID}, Next: d.target.ID}
	pt.Equal(t, "believed from another", d.a.Routes.Broken(d.a.LinkTo(d.far), news), false)
	pt.Equal(t, "believed from the next hop", d.a.Routes.Broken(d.a.LinkTo(d.near), news), true)
	pt.Equal(t, "next hop", d.target.Active.Via.ID, d.far.ID)
}
