// Package strategies is the registry of the strategies, and the only part of
// the core that names any of them. Every node relays for all of them, whatever
// its own classes are. A new strategy is a package of its own, and a case here.
package strategies

import (
	"meshd/internal/proto/link"
	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/trusted"
	"meshd/internal/wire"
)

// mostBids is how often a node passes on a priced request, whose result must be exact.
const mostBids = 32

// Settings are the node's own, as against those of a class.
type Settings = priced.Settings

// DefaultSettings are those of a node whose config says nothing.
func DefaultSettings() Settings { return Settings{EnergyCost: 1} }

// Registry is one node's part in every strategy.
type Registry struct {
	port     *stream.Port
	reliable *reliable.Strategy
	priced   *priced.Strategy
	split    *split.Strategy
}

// New starts the strategies.
func New(env strategy.Env, settings Settings) *Registry {
	r := &Registry{port: env.Port, reliable: reliable.New(env), priced: priced.New(env, settings), split: split.New(env)}
	r.port.Piggyback = r.reliable.Piggyback
	return r
}

// Configure takes new settings.
func (r *Registry) Configure(settings Settings) { r.priced.Settings = settings }

// Forget drops what the strategies keep about a node.
func (r *Registry) Forget(peer wire.NodeID) { r.priced.Forget(peer) }

// Flush hands over what must not be lost when the node stops.
func (r *Registry) Flush() { r.priced.Flush() }

// Join gives a new flood its strategy's part in it. target says whether the request is for this node.
func (r *Registry) Join(f *strategy.Flood, target bool) {
	switch ask := f.Statement.Ask; {
	case ask.Reliable != nil:
		f.Discovery, f.Exhaustive = r.reliable.Discovery(f, target), true
	case ask.Priced != nil:
		f.Discovery, f.Exhaustive = r.priced.Discovery(f), true
		f.MostCopies, f.UniqueCopies = mostBids, len(ask.Priced.Excluded) == 0
	case ask.Split != nil:
		f.Discovery, f.Exhaustive = r.split.Discovery(f), len(ask.Exclude) > 0
	}
}

// Meets reports whether the rest of a path meets the terms of a request's strategy, so that a relay may answer with it.
func Meets(ask *wire.Ask, rest wire.Path) bool {
	_, lowest := reliable.Reliability(rest)
	return ask.Reliable == nil || lowest >= ask.Reliable.MinFactor
}

// Replied lets a flood's strategy see a reply that passes or ends here. p is the rest of its path.
func (r *Registry) Replied(f *strategy.Flood, reply *wire.Reply, p *route.Path) {
	switch ask := f.Statement.Ask; {
	case ask == nil:
	case ask.Priced != nil:
		r.priced.Replied(f, reply, p)
	case ask.Split != nil:
		r.split.Replied(f, reply)
	}
}

// Handle acts on a message, and reports whether it was a strategy's own.
func (r *Registry) Handle(from *link.Link, m wire.Message) bool {
	switch m := m.(type) {
	case *wire.Found:
		r.priced.Found(from, m)
	case *wire.Signal:
		r.split.Signal(from, m)
	default:
		return false
	}
	return true
}

// Broken takes the news that a source route has failed, and reports whether a strategy's own path was concerned.
func (r *Registry) Broken(from *link.Link, b *wire.Broken) bool { return r.split.Broken(from.ID, b) }

// Blamed says that a link loses this node's packets on a strategy's own path to a peer.
func (r *Registry) Blamed(peer wire.NodeID) { r.split.Blamed(peer) }

// Failed says that a strategy's own path to a peer does not deliver this node's packets.
func (r *Registry) Failed(peer wire.NodeID) { r.split.Failed(peer) }

// Returns reports whether a peer has opened a path to this node on which all that this node sends it should go back.
func (r *Registry) Returns(peer wire.NodeID) bool { return r.split.Returns(peer) }

// NewSender returns a sender for one class and peer. paths is the most that it may spread its packets over.
func (r *Registry) NewSender(peer strategy.Peer, p ForwardingPolicy, paths int) strategy.Sender {
	minimum := p.MinTrust.Percent()
	switch p.Strategy {
	case Reliable:
		return r.reliable.NewSender(peer, p.Reliable, minimum)
	case Priced:
		return r.priced.NewSender(peer, p.Priced, minimum)
	case Split:
		return r.split.NewSender(peer, minimum)
	}
	if !p.Spread {
		paths = 1
	}
	return trusted.NewSender(r.port, peer, minimum, paths)
}

// Relayed shows the strategies a data frame that this node passes on.
func (r *Registry) Relayed(data *wire.Data, from, next wire.NodeID) {
	r.reliable.Relayed(data, from, next)
}

// SegmentEnds takes a frame at the end of one segment of its path, and reports whether this node manages that path.
func (r *Registry) SegmentEnds(data *wire.Data, frame []byte) bool {
	return r.split.Arrived(data, frame)
}

// Received hands each strategy its signalling from a content, which came through the neighbour via.
func (r *Registry) Received(in *stream.In, via wire.NodeID, c *wire.Content) {
	if c.Progress.Next != 0 {
		r.reliable.Acknowledged(in.Origin, via, c.Progress)
	}
	if len(c.Consent) > 0 {
		r.priced.Confirmed(in, c.Consent)
	}
	if c.Accepted.Consent != 0 {
		r.priced.Accepted(in.Origin, c.Accepted)
	}
}

// Deliver accounts for the packet that a content completes, and reports false if the kernel has had it already.
func (r *Registry) Deliver(in *stream.In, c *wire.Content) bool {
	if c.Sequence.Number != 0 && !r.reliable.Arrived(in, c.Sequence) {
		return false
	}
	if c.Coin.Index != 0 {
		r.priced.Delivered(in, c.Coin)
	}
	return true
}
