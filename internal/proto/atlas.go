package proto

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	maxAtlas      = 8192
	atlasLifetime = 10 * time.Minute
)

// atlas is the links that requests and replies have shown this node. It is
// only for an operator to look at: no route depends on it.
type atlas map[[2]wire.NodeID]sighting

type sighting struct {
	rating wire.Rating
	at     time.Time
}

func (n *Node) chart(path wire.Path) {
	if n.atlas == nil {
		n.atlas = atlas{}
	}
	note := func(from, to wire.NodeID, rating wire.Rating) {
		key := [2]wire.NodeID{from, to}
		if _, known := n.atlas[key]; known || len(n.atlas) < maxAtlas {
			n.atlas[key] = sighting{rating, n.clock.Now()}
		}
	}
	for i, hop := range path.Hops {
		note(path.Node(i), hop.To, hop.Out)
		note(hop.To, path.Node(i), hop.Back)
	}
}

func (n *Node) expireAtlas() {
	maps.DeleteFunc(n.atlas, func(_ [2]wire.NodeID, s sighting) bool { return n.clock.Since(s.at) > atlasLifetime })
}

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
func (n *Node) Name(id wire.NodeID) wire.Name {
	if d := n.byID[id]; d != nil {
		return d.statement.Name
	}
	if id == n.id {
		return n.settings.Name
	}
	return ""
}

// Topology describes the mesh.
func (n *Node) Topology(now time.Time) (t Topology) {
	n.clock.Advance(now)
	links := atlas{}
	for key, s := range n.atlas {
		if key[0] != n.id && (key[1] != n.id || n.links.To(key[0]) != nil) && s.rating.Cost < wire.Down {
			links[key] = s
		}
	}
	for _, l := range n.links.All() {
		if back := [2]wire.NodeID{l.ID, n.id}; l.Up() {
			links[[2]wire.NodeID{n.id, l.ID}] = sighting{n.rate(l), now}
			rating := n.hopFrom(l, nil).Out
			rating.Trust = cmp.Or(links[back].rating.Trust, rating.Trust)
			links[back] = sighting{rating, now}
		}
	}
	ids, blames := map[wire.NodeID]bool{n.id: true}, n.trust.Blames(now)
	for key, s := range links {
		ids[key[0]], ids[key[1]] = true, true
		t.Links = append(t.Links, KnownLink{
			From: key[0], To: key[1], Cost: float64(s.rating.Cost) / float64(wire.OneHop), Age: now.Sub(s.at),
			Quality: s.rating.Quality.Float(), Trust: trust.FromPercent(s.rating.Trust),
			Blamed: slices.ContainsFunc(blames, func(b trust.Blame) bool { return b.From == key[0] && b.To == key[1] }),
		})
	}
	slices.SortFunc(t.Links, func(a, b KnownLink) int { return cmp.Or(a.From.Compare(b.From), a.To.Compare(b.To)) })
	for _, id := range slices.SortedFunc(maps.Keys(ids), wire.NodeID.Compare) {
		t.Nodes = append(t.Nodes, n.describeNode(id))
	}
	return t
}

func (n *Node) describeNode(id wire.NodeID) KnownNode {
	v := KnownNode{ID: id, Name: n.Name(id), Verdict: n.trust.Standing(n.clock.Now(), id).Verdict}
	switch d := n.byID[id]; {
	case id == n.id:
		v.Addresses, v.Announced = n.Addresses(), slices.Clone(n.prefixes)
	case d != nil:
		v.Addresses, v.Announced = n.addressesOf(d), slices.Clone(d.statement.Prefixes)
	default:
		v.Addresses = []netip.Addr{identity.IPv6(n.settings.Prefix6, id)}
	}
	return v
}

// Acquaint fetches the statements of the nodes that this one routes over and
// has not heard from, so that their names can be shown. A driver calls it when
// somebody is looking; routing has no need of it.
func (n *Node) Acquaint(now time.Time) {
	n.clock.Advance(now)
	ask := func(along wire.Route) {
		id := along[len(along)-1]
		if via := n.links.To(along[1]); via != nil && n.byID[id] == nil && n.introductions.Allow(now, id, acquaintRate) {
			n.fetch(via, wire.Fetch{Route: along})
		}
	}
	for _, l := range n.links.All() {
		ask(wire.Route{n.id, l.ID})
	}
	for _, d := range n.busy {
		for _, p := range d.Paths {
			for i, along := 2, p.Route(); i < len(along)-1; i++ {
				ask(along[:i+1])
			}
		}
	}
}

var acquaintRate = clock.Rate{PerSecond: 0.1, Burst: 1}
