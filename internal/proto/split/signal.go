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
func (p *pathPair) signal(g *segment, along wire.Path, m wire.Signal) {
	via := p.Links.To(along.Node(1))
	if via == nil || g.key.ID() != g.peer {
		return
	}
	p.serial++
	m.Route, m.Pair, m.Sender, m.Serial = along.Route(), p.id, p.Keys.Public(), p.serial
	if tagger := p.tagger(g.key, m.Sender); tagger != nil {
		m.Tag = tagger.Tag(identity.Hash(m.Covered()))
		via.Deliver(&m)
	}
}

// Signal passes a signal on, or acts on it if it is from this segment's other manager.
func (s *Strategy) Signal(from *link.Link, m *wire.Signal) {
	if !s.Links.Pass(from, m.Route, output.NotInSegment, func(via *link.Link) { via.Deliver(m) }) {
		return
	}
	p := s.byID[m.Pair]
	g := p.towards(m.Sender.ID())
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
	case m.Kind == wire.PairError:
		p.fail(g, m.Avoid)
	case m.Kind == wire.PairBusy && g == p.down:
		p.relieve()
	case g == p.up:
		p.fromUpstream(m)
	default:
		p.fromDownstream(m)
	}
}

// towards returns the segment whose other manager is peer, or nil. p may be nil.
func (p *pathPair) towards(peer wire.NodeID) *segment {
	switch {
	case p == nil:
	case p.up != nil && p.up.peer == peer:
		return p.up
	case p.down != nil && p.down.peer == peer:
		return p.down
	}
	return nil
}

// joins reports whether a path can serve as a segment between two managers.
func (p *pathPair) joins(path wire.Path, from, to wire.NodeID) bool {
	return path.From == from && p.reaches(path, to)
}

// reaches reports whether a path ends at a manager, and is fit to be a segment.
func (p *pathPair) reaches(path wire.Path, manager wire.NodeID) bool {
	return path.End() == manager && p.fits(path)
}

func (p *pathPair) fromUpstream(m *wire.Signal) {
	g, self := p.up, p.Keys.ID()
	offered := p.joins(m.Path, self, g.peer) && !overlap(g.forward, m.Path)
	switch {
	case m.Kind == wire.ReplyAck && p.joins(m.Path, g.peer, self):
		if g.setForward(m.Path); !g.disjoint() {
			p.repair(g, false)
		}
		p.report()
	case m.Kind == wire.PairInfo && offered && g.searching:
		p.signal(g, m.Path, wire.Signal{Kind: wire.PairInfo, Path: m.Path})
	case m.Kind == wire.PairAck && offered && g.searching:
		if g.broken {
			p.Out.Count(output.ReturnRepairs)
		}
		p.useReturn(m.Path)
	case m.Kind == wire.ReturnError:
		p.repair(g, true)
	}
}

func (p *pathPair) fromDownstream(m *wire.Signal) {
	g := p.down
	if !p.joins(m.Path, g.peer, p.Keys.ID()) {
		return
	}
	switch m.Kind {
	case wire.PairInfo:
		p.signal(g, g.forward, wire.Signal{Kind: wire.PairAck, Path: m.Path})
	case wire.PairAck, wire.KeepAlive:
		changed := !g.back.SameNodes(m.Path) || m.Outline != nil
		g.back, g.heard = m.Path, p.Clock.Now()
		if m.Outline != nil {
			p.outline = *m.Outline
		}
		if changed {
			p.report()
		}
	}
}

// whole returns the outline of all that lies between this manager and the target.
func (p *pathPair) whole() wire.Outline {
	if p.down == nil {
		return wire.Outline{Disjoint: true}
	}
	forward := slices.Concat(p.down.forward.Route()[1:], p.outline.Forward)
	back := slices.Concat(p.outline.Return, p.down.back.Route()[:len(p.down.back.Hops)])
	return wire.Outline{
		Forward: forward[:min(len(forward), wire.MaxOutline)], Return: back[max(0, len(back)-wire.MaxOutline):],
		Disjoint: p.down.disjoint() && p.outline.Disjoint,
	}
}

// report tells the manager upstream which return path is in use, and through it
// the source what the whole path pair looks like.
func (p *pathPair) report() {
	if g := p.up; g != nil && !g.broken {
		outline := p.whole()
		p.signal(g, g.back, wire.Signal{Kind: wire.PairAck, Path: g.back, Outline: &outline})
	}
}

// fail ends the path pair, and tells the managers on every side but the one that the news came from.
func (p *pathPair) fail(from *segment, avoid []wire.Avoid) {
	if g := p.up; g != nil && g != from {
		// The forward path still brings data here, so it is the surer way back.
		p.signal(g, g.forward.Reversed(), wire.Signal{Kind: wire.PairError, Avoid: avoid})
	}
	if g := p.down; g != nil && g != from {
		p.signal(g, g.forward, wire.Signal{Kind: wire.PairError})
	}
	if p.up == nil {
		for _, a := range avoid {
			if !a.To.IsZero() {
				p.Trust.Blame(p.Clock.Now(), trust.Blame{From: a.From, To: a.To, Delivery: trust.FromPercent(a.Trust), Excused: true})
			}
		}
	}
	p.close()
}
