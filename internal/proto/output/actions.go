// Package output is what the core asks of the world: frames to send, packets
// to deliver, routes to install, and things to count and to log.
package output

import (
	"log/slog"
	"net/netip"

	"meshd/internal/wire"
)

// InterfaceID names one of a node's radios. The driver of the core chooses it.
type InterfaceID int

// Station is a neighbour's place: an address on one of our interfaces.
type Station struct {
	Interface InterfaceID
	MAC       wire.MAC
}

// Frame is to be sent.
type Frame struct {
	To      Station
	Type    wire.EtherType
	Payload []byte
}

// Route is the kernel's new route to one address.
type Route struct {
	Destination netip.Addr
	// Via is the next hop. If it is zero the route is deleted, and packets
	// fall through to the TUN.
	Via Station
	MTU int
	// Divert sends this node's own packets to the TUN all the same.
	Divert bool
}

// Datagram is an authentic message from another node's daemon. The driver may keep it.
type Datagram struct {
	From    wire.NodeID
	Payload []byte
}

// Change is a set of things that the driver should read again from the node.
type Change uint16

// What can change.
const (
	Sampling    Change = 1 << iota // the taps' policy
	Neighbors                      // who has a link, and who is served
	Addresses                      // this node's own
	TunPrefixes                    // the prefixes that should lead to the TUN
	State                          // what must survive a restart
	// Queues asks the driver to look at the transmit queues now, and report congestion.
	Queues
	Troubles  // the lasting faults that the node has noticed
	Directory // the list of nodes, and their names
)

// Notice is something that an operator may want to read.
type Notice struct {
	Level   slog.Level
	Message string // constant, so that it can be rate-limited
	Attrs   []slog.Attr
}

// Actions collects what the core wants done. The driver applies routes first,
// does the rest, and calls Reset. Payloads are valid until then.
type Actions struct {
	Routes    []Route
	Frames    []Frame
	Packets   [][]byte     // for the TUN
	Claims    []wire.Claim // for the ledger
	Datagrams []Datagram   // for the ledger
	Notices   []Notice
	Changed   Change

	Counters Counters // never reset
	arena    []byte
}

// Reset empties the lists, and keeps their memory.
func (a *Actions) Reset() {
	clear(a.Frames)
	clear(a.Packets)
	a.Routes, a.Frames, a.Packets, a.Notices = a.Routes[:0], a.Frames[:0], a.Packets[:0], nil
	a.Claims, a.Datagrams = nil, nil
	a.Changed, a.arena = 0, a.arena[:0]
}

const largestArena = 256 << 10

// Buffer returns an empty slice with room for size bytes, valid until Reset.
func (a *Actions) Buffer(size int) []byte {
	if cap(a.arena)-len(a.arena) < size {
		a.arena = make([]byte, 0, max(size, min(2*cap(a.arena)+2048, largestArena)))
	}
	start := len(a.arena)
	a.arena = a.arena[:start+size]
	return a.arena[start : start : start+size]
}

// Send queues a frame whose payload came from Buffer.
func (a *Actions) Send(to Station, etherType wire.EtherType, payload []byte) {
	a.Frames = append(a.Frames, Frame{to, etherType, payload})
}

// SendCopy queues a frame whose payload the caller keeps.
func (a *Actions) SendCopy(to Station, etherType wire.EtherType, payload []byte) {
	a.Send(to, etherType, append(a.Buffer(len(payload)), payload...))
}

// Deliver queues a copy of a packet for the TUN.
func (a *Actions) Deliver(packet []byte) {
	a.Packets = append(a.Packets, append(a.Buffer(len(packet)), packet...))
}

// Log queues a notice.
func (a *Actions) Log(level slog.Level, message string, attrs ...slog.Attr) {
	a.Notices = append(a.Notices, Notice{level, message, attrs})
}

// Drop counts a frame or packet that goes no further.
func (a *Actions) Drop(why Reason) { a.Counters.Dropped[why]++ }

// Count counts an event.
func (a *Actions) Count(what Event) { a.Counters.Events[what]++ }

// Node is the attribute under which a notice names a node.
func Node(key string, id wire.NodeID) slog.Attr { return slog.String(key, id.String()) }
