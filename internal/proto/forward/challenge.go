package forward

import (
	"meshd/internal/proto/link"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

// portEvents implements stream.Receiver.
type portEvents struct{ *Receiver }

func (r portEvents) Release(from *link.Link, data *wire.Data) { r.unwrap(from, data) }

func (r portEvents) WayTo(origin wire.NodeID) (stream.Way, bool) {
	s := r.forwarder.datagramSender(origin)
	if s == nil {
		return stream.Way{}, false
	}
	paths, _ := s.Paths()
	return strategy.WayOf(paths[0]), true
}

func (r portEvents) SendBack(origin *peers.Peer, c wire.Content) { r.forwarder.sendBack(origin, c) }

func (r portEvents) FetchStatement(back stream.Way) {
	r.below.Routes.Fetch(back.Via, wire.Fetch{Route: back.Path.Route()})
}
