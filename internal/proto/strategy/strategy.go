// Package strategy is the seam between the node and its strategies. They share
// one flood, one routing table and one wrapped data path. A strategy says how
// the copies of its requests are ranked and answered, and how its source sends.
package strategy

import (
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/proto/stream"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// Name is a strategy's name in the config.
type Name string

// Env is what a strategy works with.
type Env struct {
	link.Env
	Links *link.Table
	Trust *trust.Table
	Port  *stream.Port
	Host
}

// Host is the node, as its strategies see it.
type Host interface {
	// Rate returns the node's opinion of a neighbour as a next hop.
	Rate(*link.Link) wire.Rating
	// Policy returns how the node ranks paths.
	Policy() route.Policy
	// Flood starts a flood, and returns it; or nil if the node floods too much.
	Flood(*wire.Ask) *Flood
	// FloodOf returns a flood that has lately passed this node, or nil.
	FloodOf(origin wire.NodeID, seq wire.SeqNo) *Flood
	// Reply completes and sends this node's answer to a request for it.
	Reply(to *link.Link, r *wire.Reply)
	// Changed says that a sender may have a path now, or have lost it.
	Changed(peer wire.NodeID)
	// Busy reports whether a neighbour has asked to be gone round.
	Busy(wire.NodeID) bool
	// Rediscover asks for new paths for a sender, or with nil for those of split
	// paths, with a back-off of the node's choosing.
	Rediscover(peer wire.NodeID, s Sender)
}

// Flood is a request, as far as strategies care.
type Flood struct {
	Origin    wire.NodeID
	Statement *wire.Statement // the origin's; it holds the Ask
	Policy    route.Policy    // the origin's
	// Discovery is nil for AOTDV's requests, and the rest is then zero.
	Discovery Discovery
	// Exhaustive says that every node must pass the request on, even where its neighbours have heard others do so.
	Exhaustive bool
	// UniqueCopies says that one neighbour's copy cannot stand in for another's, as when each has a price of its own.
	UniqueCopies bool
	// MostCopies, if not zero, is how often a node may pass the request on as better copies arrive.
	MostCopies int
}

// Copy is one copy of a request that reached this node.
type Copy struct {
	From    *link.Link
	Request *wire.Request
	Path    wire.Path // from the origin to this node
	Score   wire.Cost // under the origin's policy
	Weight  wire.Money
}

// Answer returns the reply to a copy.
func (f *Flood) Answer(c Copy) *wire.Reply {
	return &wire.Reply{Answers: f.Statement.Seq, Path: c.Path}
}

// Discovery is one strategy's part in one flood at one node.
type Discovery interface {
	// Admit may complete a copy, and reports whether it counts.
	Admit(*Copy) bool
	// Compare orders copies, the better first. If it is not zero, a copy is
	// passed on whenever it beats all before. If it is, AOTDV's rule decides.
	Compare(a, b *Copy) int
	// Extend completes the request that passes a copy on. It reports whether to send it.
	Extend(*Copy, *wire.Request) bool
	// Gather is how long the target waits for better copies, and Answer then gets them all.
	// Both happen again if more copies come.
	Gather() time.Duration
	Answer([]Copy)
}

// Peer is a destination.
type Peer struct {
	ID  wire.NodeID
	Key wire.PublicKey
	*route.Entry
}

// Sender carries one class's packets to one peer.
type Sender interface {
	// Steer chooses among the peer's paths again.
	Steer(route.Policy)
	Readiness() Readiness
	// Send is only called when the sender is Ready. If the packet had to be
	// halved, it returns the size that would have fitted.
	Send(*ip.Packet) (fits int)
	// SendContent sends a message for the peer's daemon itself, once and free of charge. The sender must be Ready.
	SendContent(wire.Content)
	// Paths returns the paths that the sender keeps, the one in use first, and how many are in use.
	Paths() (kept []*route.Path, inUse int)
	Close()
}

// Readiness is whether a sender can send.
type Readiness int

// The degrees of readiness.
const (
	NoPath    Readiness = iota
	Refused             // paths are known, and none meets the class's terms
	Repairing           // its path is being repaired, so packets should wait and nothing be flooded
	Ready
)

// ReadinessOf is the readiness of a sender that picks from the table, and has picked that many paths.
func ReadinessOf(peer Peer, picked int) Readiness {
	if picked > 0 {
		return Ready
	}
	for _, p := range peer.Paths {
		if p.Usable() {
			return Refused
		}
	}
	return NoPath
}

// WayOf returns the way along a path of the table.
func WayOf(p *route.Path) stream.Way { return stream.Way{Via: p.Via, Path: &p.Path} }
