package rogue

import (
	"net/netip"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// impersonator answers requests in the names of made-up nodes.
type impersonator struct {
	self    wire.NodeID
	claimed netip.Prefix
	madeUp  map[netip.Addr]*wire.Statement
}

func hopTo(id wire.NodeID) wire.Hop {
	clean := wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust}
	return wire.Hop{To: id, Out: clean, Back: clean, MTU: mtu}
}

func (i *impersonator) Message(from *link.Link, m wire.Message) {
	request, ok := m.(*wire.Request)
	if !ok || request.Origin.Ask == nil || !i.claimed.Contains(request.Origin.Ask.Address) {
		return
	}
	addr := request.Origin.Ask.Address
	if i.madeUp[addr] == nil {
		i.madeUp[addr] = newKey().State(wire.Statement{Seq: 1, Settled: true, Addresses: []netip.Addr{addr}})
	}
	target := i.madeUp[addr]
	from.Deliver(&wire.Reply{
		Answers: request.Origin.Seq, Target: target, Taken: true, Distance: wire.Distance{Seq: target.Seq, Hops: 1},
		Path: request.Path.Then(hopTo(i.self), hopTo(target.Key.ID())),
	})
}

func (*impersonator) Introduce(*link.Neighborhood, *wire.Hello) wire.Message { return nil }
func (*impersonator) Reputation(*link.Link) wire.Percent                     { return wire.FullTrust }
func (*impersonator) Cloned(output.Station)                                  {}
func (*impersonator) LinkUp(*link.Link)                                      {}
func (*impersonator) LinkDown(*link.Link)                                    {}
func (*impersonator) LinkChanged(*link.Link)                                 {}
