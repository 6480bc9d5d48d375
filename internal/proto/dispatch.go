package proto

import (
	"log/slog"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// linkEvents implements link.Handler: it hands what happens on the links to the layers concerned.
type linkEvents struct{ node *Node }

func (e linkEvents) Message(from *link.Link, m wire.Message) {
	l, responder := &e.node.layers, e.node.responder
	switch m := m.(type) {
	case *wire.Hello:
		l.Rater.Hear(from, m)
		l.Directory.Hear(from, m)
	case *wire.SelfState:
		l.Service.Hear(from, m)

	case *wire.Missing:
		e.node.salvager.Missing(from, m)
	case *wire.Request:
		l.Floods.Receive(from, m)
		e.heard(from, m.Origin)
	case *wire.Reply:
		responder.Reply(from, m)
		e.heard(from, m.Target)
	case *wire.Fetch:
		responder.Fetch(from, m)
	case *wire.Update:
		l.Routes.Update(from, m)
	case *wire.Broken:
		e.broken(from, m)
	case *wire.Multicast, *wire.Part, *wire.Interest:
		l.Multicast.Handle(from, m)
	default:
		if !l.Directory.Handle(from, m) && !l.Strategies.Handle(from, m) {
			l.Witness.Handle(from, m)
		}
	}
}

// heard follows a message that has brought a statement.
func (e linkEvents) heard(from *link.Link, s *wire.Statement) {
	if s.Key == from.Key {
		e.node.prefixes.Heard(from)
	}
}

func (e linkEvents) broken(from *link.Link, b *wire.Broken) {
	l := &e.node.layers
	if !l.Links.Pass(from, b.Route, output.Misrouted, func(next *link.Link) { next.Deliver(b) }) {
		return
	}
	if own, routed := l.Strategies.Broken(from, b), l.Routes.Broken(from, b); !own && !routed {
		e.node.out.Drop(output.NotInSegment)
	}
}

func (e linkEvents) LinkUp(to *link.Link) {
	l := &e.node.layers
	e.log("neighbour found", to)
	if len(l.Links.All()) == 1 {
		l.Self.Rejoin()
		l.Seeker.SeekNetworks()
	}
	l.Self.Introduce()
	l.Rater.LinkUp(to)
	l.Service.LinkUp(to)
	l.Directory.LinkUp(to)
	e.node.prefixes.LinkUp(to)
	l.Floods.CatchUp(to)
}

func (e linkEvents) LinkChanged(to *link.Link) {
	e.node.prefixes.LinkChanged(to)
	e.node.layers.Routes.ReselectVia(to)
	e.node.layers.Multicast.LinkChanged(to)
	if !to.Up() {
		e.node.layers.Directory.LinkChanged()
		e.node.salvager.Lost(to)
	}
}

func (e linkEvents) LinkDown(to *link.Link) {
	l := &e.node.layers
	e.log("neighbour lost", to)
	l.Witness.LinkDown(to)
	l.Service.LinkDown(to)
	l.Multicast.LinkChanged(to)
	l.Directory.LinkDown(to)
	l.Routes.ReselectVia(to)
}

func (e linkEvents) log(message string, l *link.Link) {
	e.node.out.Log(slog.LevelInfo, message, output.Node("id", l.ID), slog.String("mac", l.MAC.String()), slog.String("interface", l.InterfaceName()))
}

func (e linkEvents) Cloned(s output.Station) {
	e.node.layers.Self.ReportClone(slog.String("mac", s.MAC.String()))
}

func (e linkEvents) Introduce(on *link.Neighborhood, hello *wire.Hello) wire.Message {
	e.node.layers.Rater.Complete(hello)
	if !e.node.noDirectory {
		e.node.layers.Directory.Complete(on, hello)
	}
	return e.node.layers.Service.ForHello(on.ID)
}

func (e linkEvents) Reputation(to *link.Link) wire.Percent { return e.node.layers.Rater.Reputation(to) }
