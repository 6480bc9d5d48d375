// Package trouble keeps the lasting faults that a node has noticed, and that
// only an operator can mend. Each is a typed value; package control words them.
package trouble

import (
	"net/netip"

	"meshd/internal/wire"
)

// Trouble is one of the types of this package. Two that are equal are the same trouble.
type Trouble interface{ Kind() Kind }

// Kind is the type of a Trouble. Each has its own room on a Board, so that many of one cannot hide another.
type Kind string

// Neighbor is where another node is heard.
type Neighbor struct {
	MAC       wire.MAC
	Interface string
}

// OtherMeshKey is a node whose handshakes keep failing, as they do when the mesh keys differ.
type OtherMeshKey struct {
	Neighbor
	Closed bool // this node has a key
}

// OtherPrefix is a neighbour that has another mesh prefix.
type OtherPrefix struct {
	Neighbor
	Ours   netip.Prefix
	Theirs netip.Prefix // zero if the neighbour is too old to say
	Stray  netip.Addr   // if so, an address of its own that lies outside Ours
}

// Unaccepted is a network that another node announces, and whose packets this node drops because it does not accept it.
type Unaccepted struct {
	Network netip.Prefix
	Behind  wire.NodeID
	Clash   netip.Prefix // the local network that keeps a shared uplink from serving it, if that is the cause
}

// UnacceptedBy is a network that this node announces, and whose packets another says that it drops for that reason.
type UnacceptedBy struct {
	Network netip.Prefix
	Node    wire.NodeID
	Clashes bool // that node shares its uplink, and would serve the network if it had none like it
}

// NoReturn is a network whose packets leave by this gateway's default route, and get no answer.
type NoReturn struct {
	Network netip.Prefix
	HasNAT  bool // by share_uplink
}

// CannotDecrypt is a node to which packets are not sent, because they must be encrypted and it could not read them.
type CannotDecrypt struct{ Node wire.NodeID }

// Unencrypted is a node whose packets this one drops, because they are not encrypted.
type Unencrypted struct{ Node wire.NodeID }

// SharedName is another node with this one's name. Ours and Theirs are the labels that lead to each.
type SharedName struct {
	Name         wire.Name
	Rival        wire.NodeID
	Ours, Theirs string
	Gone         bool // the rival has gone, and its name still waits for it
}

// MulticastRationed is the ration, for each second, that this host's multicast exceeds.
type MulticastRationed struct{ Packets, Bytes int }

// Full is a table that has no room for something.
type Full struct {
	Table     Table
	Size      int
	Interface string // of a table that each interface has
}

// Table is one that an honest mesh can fill.
type Table int

// The tables, and their number.
const (
	Neighbors Table = iota
	Nodes
	Networks
	Discoveries
	HeldPackets
	Flows
	SplitPaths
	Consents
	MulticastFlows
	EncryptedListeners
	Tables
)

// Kind implements Trouble.
func (OtherMeshKey) Kind() Kind { return "a neighbour has another mesh key" }

// Kind implements Trouble.
func (OtherPrefix) Kind() Kind { return "a neighbour has another mesh prefix" }

// Kind implements Trouble.
func (Unaccepted) Kind() Kind { return "another node's network is not accepted" }

// Kind implements Trouble.
func (UnacceptedBy) Kind() Kind { return "this node's network is not accepted" }

// Kind implements Trouble.
func (NoReturn) Kind() Kind { return "nothing comes back from the uplink" }

// Kind implements Trouble.
func (CannotDecrypt) Kind() Kind { return "a destination cannot decrypt" }

// Kind implements Trouble.
func (Unencrypted) Kind() Kind { return "another node's packets are not encrypted" }

// Kind implements Trouble.
func (SharedName) Kind() Kind { return "another node has this node's name" }

// Kind implements Trouble.
func (MulticastRationed) Kind() Kind { return "this host sends too much multicast" }

// Kind implements Trouble.
func (Full) Kind() Kind { return "a table is full" }
