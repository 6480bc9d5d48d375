package inspect

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/topology"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Topology is the mesh as far as this node has seen it. An on-demand protocol
// only learns of links that requests and replies pass over.
type Topology struct {
	Nodes []KnownNode // ordered by id
	Links []KnownLink // one for each direction
}

// KnownNode is a node of a Topology. One that is only known as a relay has no name and one address.
type KnownNode struct {
	ID        wire.NodeID
	Name      wire.Name
	Addresses []netip.Addr
	Announced []netip.Prefix
	Verdict   trust.Verdict // this node's own
}

// KnownLink is a link of a Topology, as From rates it.
type KnownLink struct {
	From, To wire.NodeID
	Cost     float64 // in clean hops
	Quality  float64
	Trust    trust.Trust
	Blamed   bool // by this node
	Age      time.Duration
}

// Name returns the name that a node has signed, or "" if none has been seen.
func (n *Inspector) Name(id wire.NodeID) wire.Name {
	if d := n.Peers.ByID(id); d != nil {
		return d.Statement.Name
	}
	if id == n.Self.ID() {
		return n.Self.Statement().Name
	}
	return ""
}

// Topology describes the mesh.
func (n *Inspector) Topology() (t Topology) {
	now := n.Links.Clock.Now()
	self, links := n.Self.ID(), map[topology.Link]topology.Record{}
	for key, record := range n.Layers.Topology.All() {
		// This node's own links are rated afresh below, and count only while they exist.
		if gone := key.To == self && n.Links.To(key.From) == nil; key.From != self && !gone && record.Rating.Cost < wire.Down {
			links[key] = record
		}
	}
	for _, l := range n.Links.All() {
		if back := (topology.Link{From: l.ID, To: self}); l.Up() {
			links[topology.Link{From: self, To: l.ID}] = topology.Record{Rating: n.Rater.Rate(l), At: now}
			rating := n.Rater.HopFrom(l, nil).Out
			rating.Trust = cmp.Or(links[back].Rating.Trust, rating.Trust)
			links[back] = topology.Record{Rating: rating, At: now}
		}
	}
	ids, blames := map[wire.NodeID]bool{n.Self.ID(): true}, n.Trust.Blames(now)
	for _, g := range n.gateways() { // it is shown even when no path to it has been seen lately
		ids[g.ID] = true
	}
	for key, s := range links {
		ids[key.From], ids[key.To] = true, true
		t.Links = append(t.Links, KnownLink{
			From: key.From, To: key.To, Cost: float64(s.Rating.Cost) / float64(wire.OneHop), Age: now.Sub(s.At),
			Quality: s.Rating.Quality.Float(), Trust: trust.FromPercent(s.Rating.Trust),
			Blamed: slices.ContainsFunc(blames, func(b trust.Blame) bool { return b.From == key.From && b.To == key.To }),
		})
	}
	slices.SortFunc(t.Links, func(a, b KnownLink) int { return cmp.Or(a.From.Compare(b.From), a.To.Compare(b.To)) })
	for _, id := range slices.SortedFunc(maps.Keys(ids), wire.NodeID.Compare) {
		t.Nodes = append(t.Nodes, n.describeNode(id))
	}
	return t
}

func (n *Inspector) describeNode(id wire.NodeID) KnownNode {
	v := KnownNode{ID: id, Name: n.Name(id), Verdict: n.Trust.Standing(n.Links.Clock.Now(), id).Verdict}
	switch d := n.Peers.ByID(id); {
	case id == n.Self.ID():
		v.Addresses, v.Announced = slices.Clone(n.Self.Addresses()), slices.Clone(n.Self.Statement().Prefixes)
	case d != nil:
		v.Addresses, v.Announced = n.Peers.Addresses(d), slices.Clone(d.Statement.Prefixes)
	default:
		v.Addresses = []netip.Addr{n.Plan.Of(id)}
	}
	return v
}

// Acquaint fetches the statements of the nodes that this one routes over and
// has not heard from, so that their names can be shown. A driver calls it when
// somebody is looking; routing has no need of it.
func (n *Inspector) Acquaint() {
	now := n.Links.Clock.Now()
	ask := func(along wire.Route) {
		id := along[len(along)-1]
		if via := n.Links.To(along[1]); via != nil && n.Peers.ByID(id) == nil && n.introductions.Allow(now, id, acquaintRate) {
			n.Routes.Fetch(via, wire.Fetch{Route: along})
		}
	}
	for _, l := range n.Links.All() {
		ask(wire.Route{n.Self.ID(), l.ID})
	}
	for _, d := range n.Routes.Busy() {
		for _, p := range d.Paths {
			for i, along := 2, p.Route(); i < len(along)-1; i++ {
				ask(along[:i+1])
			}
		}
	}
}

var acquaintRate = clock.Rate{PerSecond: 0.1, Burst: 1}
