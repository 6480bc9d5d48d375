package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/directory"
	"meshd/internal/proto/inspect"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

// This file is what a driver may read from a node.

type (
	// Self describes the node itself.
	Self = inspect.Self
	// Gateway describes the owner of a default route.
	Gateway = inspect.Gateway
	// Neighbor describes a link.
	Neighbor = inspect.Neighbor
	// Route describes the paths to a destination, for one class.
	Route = inspect.Route
	// Path describes one of those.
	Path = strategies.Path
	// Topology describes the mesh.
	Topology = inspect.Topology
	// Listing describes a node of the mesh.
	Listing = directory.Listing
	// Trace describes the way to an address.
	Trace = inspect.Trace
)

// Addresses returns the node's addresses, IPv4 first.
func (n *Node) Addresses() []netip.Addr { return slices.Clone(n.layers.Self.Addresses()) }

// TunPrefixes returns the ranges outside the mesh whose packets should reach the TUN.
func (n *Node) TunPrefixes() []netip.Prefix { return n.layers.Peers.TunPrefixes() }

// Refused lists the neighbours whose plain packets the kernel must not forward.
func (n *Node) Refused() (stations []output.Station) {
	for _, l := range n.layers.Links.All() {
		if n.layers.Service.Foe(l.ID) {
			stations = append(stations, l.Station)
		}
	}
	return stations
}

// Troubles lists the lasting faults that the node has noticed, oldest first.
func (n *Node) Troubles() []trouble.Trouble { return n.layers.Links.Troubles.Standing() }

// Sampling returns which frames the taps should capture. They may capture more.
func (n *Node) Sampling() sample.Policy {
	plan, w := n.layers.Plan, n.layers.Witness
	rules, fallback := w.Rules()
	return sample.Policy{Prefix4: plan.Prefix4, Prefix6: plan.Prefix6, Rules: rules, Default: fallback, Paused: w.TapsPaused()}
}

func (n *Node) inspect(now time.Time) *inspect.Inspector {
	n.clock.Advance(now)
	return n.inspector
}

// Self describes the node itself.
func (n *Node) Self(now time.Time) Self { return n.inspect(now).Summary() }

// Neighbors describes the links, ordered by neighbour.
func (n *Node) Neighbors(now time.Time) []Neighbor { return n.inspect(now).Neighbors() }

// Routes describes the routing table, ordered by destination.
func (n *Node) Routes(now time.Time) []Route { return n.inspect(now).RoutingTable() }

// Topology describes the mesh.
func (n *Node) Topology(now time.Time) Topology { return n.inspect(now).Topology() }

// Nodes lists every node of the mesh, this one too.
func (n *Node) Nodes(now time.Time) []Listing { return n.inspect(now).Directory.Nodes() }

// Named returns the node that a label or an id leads to. Letter case does not matter.
func (n *Node) Named(label string) (Listing, bool) { return n.layers.Directory.Named(label) }

// Holding returns the node whose own address addr is.
func (n *Node) Holding(addr netip.Addr) (Listing, bool) { return n.layers.Directory.Holding(addr) }

// Name returns the name that a node has signed, or "" if none has been seen.
func (n *Node) Name(id wire.NodeID) wire.Name { return n.inspector.Name(id) }

// Forwarders returns the addresses of the gateways that forward DNS queries for this node, the one in use first.
func (n *Node) Forwarders(now time.Time) []netip.Addr { return n.inspect(now).Forwarders() }

// Find returns the addresses of the known nodes that have that name, or whose id starts with the text.
func (n *Node) Find(text string) []netip.Addr { return n.inspector.Find(text) }

// Acquaint fetches the names of nearby nodes. A driver calls it when somebody is looking; routing has no need of it.
func (n *Node) Acquaint(now time.Time) { n.inspect(now).Acquaint() }

// StartTrace starts a trace. The driver may read it between events, until it is Done.
func (n *Node) StartTrace(now time.Time, target netip.Addr) *Trace {
	return n.inspect(now).StartTrace(target)
}
