// Package control is how an operator looks into a running daemon: the unix
// socket, its client, the JSON that crosses it, and the tables made from that.
//
// Scripts depend on the JSON. Add fields, but never rename or remove one, and
// never let a list be null.
package control

import (
	"context"
	"net/netip"

	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Snapshot is a node at one moment. It shares no memory with the node.
type Snapshot struct {
	Status    Status     `json:"status"`
	Neighbors []Neighbor `json:"neighbors"`
	Routes    []Route    `json:"routes"`
	Counters  Counters   `json:"counters"`
}

// Source takes a Snapshot. It may be called from several goroutines at once.
type Source func(context.Context) (Snapshot, error)

// Status is what "meshd status" prints.
type Status struct {
	ID            wire.NodeID    `json:"id"`
	Addresses     []netip.Addr   `json:"addresses"` // IPv4 first
	Version       string         `json:"version"`
	UptimeSeconds int64          `json:"uptime_seconds"`
	Interfaces    []Interface    `json:"interfaces"`
	Closed        bool           `json:"closed"` // by a mesh key
	Relaying      bool           `json:"relaying"`
	NotRelaying   []string       `json:"not_relaying"` // each reason, with its fix
	ClonedKey     bool           `json:"cloned_key"`
	Announced     []netip.Prefix `json:"announced"`
	Uplinks       []Uplink       `json:"uplinks"`
	Neighbors     int            `json:"neighbors"`
	Routes        int            `json:"routes"`
	KnownNodes    int            `json:"known_nodes"`
	HeldPackets   int            `json:"held_packets"`
	BlamedLinks   []BlamedLink   `json:"blamed_links"`
	Warnings      []string       `json:"warnings"`
}

// Interface is one that the mesh runs on now.
type Interface struct {
	Name    string   `json:"name"`
	MAC     wire.MAC `json:"mac"`
	MTU     int      `json:"mtu"`
	Mode    string   `json:"mode"`              // "ethernet", or the Wi-Fi mode
	Monitor string   `json:"monitor,omitempty"` // the name of its monitor interface
}

// Uplink is the verdict on the host's own default route.
type Uplink struct {
	Family string `json:"family"` // "IPv4" or "IPv6"
	Works  bool   `json:"works"`
	Reason string `json:"reason,omitempty"` // why it does not
}

// BlamedLink is a link on which packets went missing.
type BlamedLink struct {
	From     wire.NodeID `json:"from"`
	To       wire.NodeID `json:"to"`
	Delivery trust.Trust `json:"delivery"`
	Excused  bool        `json:"excused"` // avoided, but nobody's conduct is in question
}

// Neighbor is a link to a neighbour, and the opinion of that neighbour. All
// shares run from 0 to 1.
type Neighbor struct {
	ID          wire.NodeID   `json:"id"`
	MAC         wire.MAC      `json:"mac"`
	Interface   string        `json:"interface"`
	LinkQuality float64       `json:"link_quality"`
	Trust       trust.Trust   `json:"trust"`
	Verdict     trust.Verdict `json:"verdict"`
	Overhearing bool          `json:"overhearing"`

	Addresses   []netip.Addr `json:"addresses"` // empty until it has sent a request or a reply
	Up          bool         `json:"up"`
	Relaying    bool         `json:"relaying"`
	Probation   bool         `json:"probation"`
	DeliveryOut float64      `json:"delivery_out"`
	DeliveryIn  float64      `json:"delivery_in"`
	RTTSeconds  float64      `json:"rtt_seconds"`
	MTU         int          `json:"mtu"`
	SignalDBm   int          `json:"signal_dbm,omitempty"`
	Control     Tally        `json:"control"`
	Data        Tally        `json:"data"`
}

// Tally counts the watched packets that a neighbour was lately asked to forward.
type Tally struct {
	Forwarded int `json:"forwarded"`
	Dropped   int `json:"dropped"`
}

// Route is the paths to a destination, for one class.
type Route struct {
	Destination string      `json:"destination"` // a bare address for a host, CIDR for a network
	Class       string      `json:"class"`
	Node        wire.NodeID `json:"node"`
	Wrapped     bool        `json:"wrapped"` // travels in meshd's data frames, not as plain IP
	Paths       []Path      `json:"paths"`   // the best first
}

// Path is one way to a destination.
type Path struct {
	NextHop   wire.NodeID   `json:"next_hop"`
	Hops      int           `json:"hops"`
	Trust     trust.Trust   `json:"trust"`
	Active    bool          `json:"active"`
	Interface string        `json:"interface"`
	Cost      float64       `json:"cost"`  // in clean hops
	Nodes     []wire.NodeID `json:"nodes"` // from the next hop to the destination
}
