package control

import (
	"net/netip"
	"time"

	"meshd/internal/proto"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Topology is the mesh as far as this node has seen it.
type Topology struct {
	Nodes []KnownNode `json:"nodes"` // ordered by id
	Links []KnownLink `json:"links"` // one for each direction
}

// KnownNode is a node of a Topology.
type KnownNode struct {
	Peer
	Addresses []netip.Addr   `json:"addresses"`
	Announced []netip.Prefix `json:"announced"`
	Verdict   trust.Verdict  `json:"verdict"` // this node's own
}

// KnownLink is a link of a Topology, as From rates it.
type KnownLink struct {
	From       wire.NodeID `json:"from"`
	To         wire.NodeID `json:"to"`
	Cost       float64     `json:"cost"` // in clean hops
	Quality    float64     `json:"link_quality"`
	Trust      trust.Trust `json:"trust"`
	Blamed     bool        `json:"blamed"` // by this node
	AgeSeconds int64       `json:"age_seconds"`
}

// DescribeTopology takes a node's view of the mesh.
func DescribeTopology(now time.Time, node *proto.Node) *Topology {
	known := node.Topology(now)
	t := &Topology{Nodes: []KnownNode{}, Links: []KnownLink{}}
	for _, n := range known.Nodes {
		t.Nodes = append(t.Nodes, KnownNode{
			Peer: Peer{n.ID, n.Name}, Verdict: n.Verdict,
			Addresses: append([]netip.Addr{}, n.Addresses...), Announced: append([]netip.Prefix{}, n.Announced...),
		})
	}
	for _, l := range known.Links {
		t.Links = append(t.Links, KnownLink{
			From: l.From, To: l.To, Cost: l.Cost, Quality: l.Quality, Trust: l.Trust, Blamed: l.Blamed, AgeSeconds: int64(l.Age / time.Second),
		})
	}
	return t
}
