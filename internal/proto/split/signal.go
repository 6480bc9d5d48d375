package split

import (
	"slices"

	"meshd/internal/identity"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

func (s *Strategy) tagger(peer, sender wire.PublicKey) *identity.Tagger {
	secret, err := s.Keys.Shared(peer)
	if err != nil {
		return nil
	}
	return secret.Derive("meshd signal", sender[:]).Tagger()
}

// signal sends a signal to a segment's other manager, along a path that starts here.
func (l *loop) signal(g *segment, along wire.Path, m wire.Signal) {
	via := l.Links.To(along.Node(1))
	if via == nil || g.key.ID() != g.peer {
		return
	}
	l.serial++
	m.Route, m.Loop, m.Sender, m.Serial = along.Route(), l.id, l.Keys.Public(), l.serial
	if tagger := l.tagger(g.key, m.Sender); tagger != nil {
		m.Tag = tagger.Tag(identity.Hash(m.Covered()))
		via.Deliver(&m)
	}
}

// Signal passes a signal on, or acts on it if it is from this segment's other manager.
func (s *Strategy) Signal(from *link.Link, m *wire.Signal) {
	if !s.Links.Pass(from, m.Route, output.NotInSegment, func(via *link.Link) { via.Deliver(m) }) {
		return
	}
	l := s.byID[m.Loop]
	g := l.towards(m.Sender.ID())
	if g == nil || m.Route[0] != g.peer {
		s.Out.Drop(output.NotInSegment)
		return
	}
	if tagger := s.tagger(m.Sender, m.Sender); tagger == nil || !tagger.Check(identity.Hash(m.Covered()), m.Tag) {
		s.Out.Drop(output.Forged)
		return
	}
	if !g.serials.Accept(uint64(m.Serial)) {
		s.Out.Drop(output.Replayed)
		return
	}
	switch g.key = m.Sender; {
	case m.Kind == wire.LoopError:
		l.fail(g, m.Avoid)
	case m.Kind == wire.LoopBusy && g == l.down:
		l.relieve()
	case g == l.up:
		l.fromUpstream(m)
	default:
		l.fromDownstream(m)
	}
}

// towards returns the segment whose other manager is peer, or nil. l may be nil.
func (l *loop) towards(peer wire.NodeID) *segment {
	switch {
	case l == nil:
	case l.up != nil && l.up.peer == peer:
		return l.up
	case l.down != nil && l.down.peer == peer:
		return l.down
	}
	return nil
}

func (l *loop) joins(p wire.Path, from, to wire.NodeID) bool {
	return p.From == from && p.End() == to && l.fits(p)
}

func (l *loop) fromUpstream(m *wire.Signal) {
	g, self := l.up, l.Keys.ID()
	offered := l.joins(m.Path, self, g.peer) && !overlap(g.forward, m.Path)
	switch {
	case m.Kind == wire.ReplyAck && l.joins(m.Path, g.peer, self):
		if g.setForward(m.Path); !g.disjoint() {
			l.mend(g, false)
		}
		l.report()
	case m.Kind == wire.LoopInfo && offered && g.searching:
		l.signal(g, m.Path, wire.Signal{Kind: wire.LoopInfo, Path: m.Path})
	case m.Kind == wire.LoopAck && offered && g.searching:
		if g.broken {
			l.Out.Count(output.ReturnRepairs)
		}
		l.useReturn(m.Path)
	case m.Kind == wire.ReturnError:
		l.mend(g, true)
	}
}

func (l *loop) fromDownstream(m *wire.Signal) {
	g := l.down
	if !l.joins(m.Path, g.peer, l.Keys.ID()) {
		return
	}
	switch m.Kind {
	case wire.LoopInfo:
		l.signal(g, g.forward, wire.Signal{Kind: wire.LoopAck, Path: m.Path})
	case wire.LoopAck, wire.KeepAlive:
		changed := !g.back.SameNodes(m.Path) || m.Outline != nil
		g.back, g.heard = m.Path, l.Clock.Now()
		if m.Outline != nil {
			l.outline = *m.Outline
		}
		if changed {
			l.report()
		}
	}
}

// whole returns the outline of all that lies between this manager and the target.
func (l *loop) whole() wire.Outline {
	if l.down == nil {
		return wire.Outline{Disjoint: true}
	}
	forward := slices.Concat(l.down.forward.Route()[1:], l.outline.Forward)
	back := slices.Concat(l.outline.Return, l.down.back.Route()[:len(l.down.back.Hops)])
	return wire.Outline{
		Forward: forward[:min(len(forward), wire.MaxOutline)], Return: back[max(0, len(back)-wire.MaxOutline):],
		Disjoint: l.down.disjoint() && l.outline.Disjoint,
	}
}

// report tells the manager upstream which return path is in use, and through it
// the source what the whole loop looks like.
func (l *loop) report() {
	if g := l.up; g != nil && !g.broken {
		outline := l.whole()
		l.signal(g, g.back, wire.Signal{Kind: wire.LoopAck, Path: g.back, Outline: &outline})
	}
}

// fail ends the loop, and tells the managers on every side but the one that the news came from.
func (l *loop) fail(from *segment, avoid []wire.Avoid) {
	if g := l.up; g != nil && g != from {
		// The forward path still brings data here, so it is the surer way back.
		l.signal(g, g.forward.Reversed(), wire.Signal{Kind: wire.LoopError, Avoid: avoid})
	}
	if g := l.down; g != nil && g != from {
		l.signal(g, g.forward, wire.Signal{Kind: wire.LoopError})
	}
	if l.up == nil {
		for _, a := range avoid {
			if !a.To.IsZero() {
				l.Trust.Blame(l.Clock.Now(), trust.Blame{From: a.From, To: a.To, Delivery: trust.FromPercent(a.Trust), Excused: true})
			}
		}
	}
	l.close()
}
