// Package control is how an operator looks into a running daemon: the unix
// socket, its client, the JSON that crosses it, and the tables made from that.
//
// Scripts depend on the JSON. Add fields, but never rename or remove one, and
// never let a list be null.
package control

import (
	"net/netip"

	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Snapshot is a node at one moment. It shares no memory with the node.
type Snapshot struct {
	Status    Status     `json:"status"`
	Neighbors []Neighbor `json:"neighbors"`
	Routes    []Route    `json:"routes"`
	Counters  Counters   `json:"counters"`

	// The rest is there only if the Query asks for it.
	Nodes    []Node    `json:"nodes,omitzero"` // ordered by label
	Topology *Topology `json:"topology,omitzero"`
	Events   []Event   `json:"events,omitzero"`  // the oldest first
	History  []History `json:"history,omitzero"` // ordered by id
	Ledger   *Ledger   `json:"ledger,omitzero"`
	Trace    *Trace    `json:"trace,omitzero"`
	Reload   *Reload   `json:"reload,omitzero"`
}

// Status is what "meshd status" prints.
type Status struct {
	ID            wire.NodeID    `json:"id"`
	Addresses     []netip.Addr   `json:"addresses"` // IPv4 first
	Version       string         `json:"version"`
	Name          wire.Name      `json:"name"`
	UptimeSeconds int64          `json:"uptime_seconds"`
	Interfaces    []Interface    `json:"interfaces"`
	Radios        []Radio        `json:"radios"`
	UDP           *UDP           `json:"udp,omitempty"`                   // nil unless listen or peers is set
	Configured    []string       `json:"configured_interfaces,omitempty"` // names and globs
	TUN           string         `json:"tun"`                             // the interface that holds the addresses
	Resolver      netip.Addr     `json:"resolver,omitzero"`               // answers DNS on port 53
	Resolved      bool           `json:"systemd_resolved"`                // it sends the mesh's names to Resolver
	Closed        bool           `json:"closed"`                          // by a mesh key
	Relaying      bool           `json:"relaying"`
	NotRelaying   []string       `json:"not_relaying"` // each reason, with its fix
	Forwarding    []Forwarding   `json:"forwarding"`
	ClonedKey     bool           `json:"cloned_key"`
	Announced     []netip.Prefix `json:"announced"`
	Withheld      []Withheld     `json:"withheld"`
	Uplinks       []Uplink       `json:"uplinks"`
	Gateways      []Gateway      `json:"gateways"` // at most one for each family
	Offers        []Offer        `json:"gateways_on_offer"`
	SharesUplink  bool           `json:"shares_uplink"`
	Neighbors     int            `json:"neighbors"`
	Routes        int            `json:"routes"`
	KnownNodes    int            `json:"known_nodes"`
	HeldPackets   int            `json:"held_packets"`
	BlamedLinks   []BlamedLink   `json:"blamed_links"`
	Warnings      []string       `json:"warnings"`

	Groups         []netip.Addr `json:"groups"` // the multicast groups that programs have joined on the mesh
	MulticastFlows int          `json:"multicast_flows"`
}

// Interface is one that the mesh runs on now.
type Interface struct {
	Name    string   `json:"name"`
	MAC     wire.MAC `json:"mac"`
	MTU     int      `json:"mtu"`
	Mode    string   `json:"mode"`              // "ethernet", or the Wi-Fi mode
	Monitor string   `json:"monitor,omitempty"` // the name of its monitor interface
	// InPlaceOf are the ports of this bridge or bond that the config names.
	InPlaceOf []string `json:"in_place_of,omitempty"`
}

// Withheld is a prefix that the node is to announce, and does not reach.
type Withheld struct {
	Prefix netip.Prefix `json:"prefix"`
	Reason string       `json:"reason"`
}

// BlamedLink is a link on which packets went missing.
type BlamedLink struct {
	From     wire.NodeID `json:"from"`
	FromName wire.Name   `json:"from_name"`
	To       wire.NodeID `json:"to"`
	ToName   wire.Name   `json:"to_name"`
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

	Name        wire.Name    `json:"name"` // empty, as Addresses is, until its statement has been seen
	Addresses   []netip.Addr `json:"addresses"`
	Up          bool         `json:"up"`
	Relaying    bool         `json:"relaying"`
	Probation   bool         `json:"probation"`
	Rumoured    bool         `json:"rumoured"`
	DeliveryOut float64      `json:"delivery_out"`
	DeliveryIn  float64      `json:"delivery_in"`
	RTTSeconds  float64      `json:"rtt_seconds"`
	MTU         int          `json:"mtu"`
	SignalDBm   int          `json:"signal_dbm,omitempty"`
	Control     Tally        `json:"control"`
	Data        Tally        `json:"data"`
	Factor      wire.Factor  `json:"factor"`   // of reliability
	PowerMW     wire.Power   `json:"power_mw"` // the least that reaches it

	Endpoint netip.AddrPort `json:"endpoint,omitzero"` // of a link over UDP

	Performance
	SpeedMeasured bool `json:"speed_measured"` // traffic has shown Speed

	Foe         bool   `json:"foe"`
	FoeBecause  string `json:"foe_because,omitempty"`
	Refused     bool   `json:"refused"` // this node does not relay for it
	Exempt      bool   `json:"exempt"`  // a standing friend, or certified
	Credits     int    `json:"credits"`
	CreditLimit int    `json:"credit_limit"` // 0 for none
	// Friends and Foes count the nodes known here that it does and does not serve.
	Friends   int  `json:"friends"`
	Foes      int  `json:"foes"`
	Busy      bool `json:"busy"` // it asks this node to go round it
	RefusesUs bool `json:"refuses_us"`
}

// Tally counts the watched packets that a neighbour was lately asked to forward.
type Tally struct {
	Forwarded int `json:"forwarded"`
	Dropped   int `json:"dropped"`
}

// Route is the paths to a destination, for one class.
type Route struct {
	Destination string        `json:"destination"` // a bare address for a host, CIDR for a network
	Class       string        `json:"class"`
	Node        wire.NodeID   `json:"node"`
	Name        wire.Name     `json:"name"`
	Strategy    strategy.Name `json:"strategy"`
	Wrapped     bool          `json:"wrapped"` // travels in meshd's data frames, not as plain IP
	Encrypted   bool          `json:"encrypted"`
	Paths       []Path        `json:"paths"` // the best first

	Waiting int    `json:"waiting"` // reliable packets that are not acknowledged yet
	Price   *Price `json:"price,omitempty"`
	Split   *Split `json:"split,omitempty"`
}

// Price is what a priced route comes to, for one packet.
type Price struct {
	Cost    wire.Money `json:"cost"`    // the sum of the path's weights
	Ceiling wire.Money `json:"ceiling"` // the most that the source has signed for
}

// Split is the two paths of a split route. Each list includes both its ends.
// The node that did not open it knows only the last segment of either path.
type Split struct {
	Managers []Peer `json:"managers"` // from the node that opened it
	Forward  []Peer `json:"forward"`
	Return   []Peer `json:"return"`
	Disjoint bool   `json:"disjoint"` // in each segment, the paths share only the managers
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

	NextHopName wire.Name   `json:"next_hop_name"`
	Names       []wire.Name `json:"names"` // one for each of Nodes
	// Reliability is the sum of the relays' factors, and PRF their mean. Both are 0 without relays.
	Reliability int     `json:"r_cum"`
	PRF         float64 `json:"prf"`
}
