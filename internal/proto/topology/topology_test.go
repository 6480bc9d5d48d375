package topology_test

import (
	"maps"
	"testing"
	"time"

	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/topology"
	"meshd/internal/wire"
)

func TestBothDirectionsKeepTheirOwnRating(t *testing.T) {
	var c topology.Cache
	path := pt.Path("a", "b", "c")
	path.Hops[1].Out.Trust, path.Hops[1].Back.Trust = 40, 70
	c.Record(pt.Epoch, path)

	links := maps.Collect(c.All())
	pt.Equal(t, "links", len(links), 4)
	pt.Equal(t, "b's trust in c", links[topology.Link{From: pt.ID("b"), To: pt.ID("c")}].Rating.Trust, 40)
	pt.Equal(t, "c's trust in b", links[topology.Link{From: pt.ID("c"), To: pt.ID("b")}].Rating.Trust, 70)
}

func TestOnlyLinksSeenAgainOutliveTenMinutes(t *testing.T) {
	var c topology.Cache
	c.Record(pt.Epoch, pt.Path("a", "b", "c"))
	c.Record(pt.Epoch.Add(5*time.Minute), pt.Path("a", "b"))
	c.Expire(pt.Epoch.Add(11 * time.Minute))
	pt.Equal(t, "links", len(maps.Collect(c.All())), 2)
}

func TestFullCacheRenewsLinksAndTakesNoNewOnes(t *testing.T) {
	var c topology.Cache
	c.Record(pt.Epoch, pt.Path("a", "b"))
	for i := range 5000 {
		c.Record(pt.Epoch, wire.Path{Hops: []wire.Hop{{To: wire.NodeID{1, byte(i >> 8), byte(i)}}}})
	}
	later := pt.Epoch.Add(time.Minute)
	c.Record(later, pt.Path("a", "b"))

	links := maps.Collect(c.All())
	pt.Equal(t, "links", len(links), 8192)
	pt.Equal(t, "renewed", links[topology.Link{From: pt.ID("a"), To: pt.ID("b")}].At, later)
}
