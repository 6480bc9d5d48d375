package split

import (
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/witness"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// maxHeld is the paper's BUFFER-MAX-PACKET.
const maxHeld = 100

func (l *loop) outgoing(g *segment) *wire.Path {
	if g == l.down {
		return &g.forward
	}
	return &g.back
}

// via returns the link on which a segment's frames leave. If that is down, it starts a repair and returns nil.
func (l *loop) via(g *segment) *link.Link {
	if g.broken {
		return nil
	}
	via := l.Links.To(l.outgoing(g).Node(1))
	if via == nil || !via.Up() {
		l.mend(g, true)
		return nil
	}
	return via
}

func (l *loop) sending(g *segment) {
	now := l.Clock.Now()
	if now.Sub(g.sent) >= busy {
		g.busySince = now
	}
	g.sent, l.used = now, now
	if next := l.outgoing(g).Node(1); next != l.id.Source && next != l.found.End() && l.Busy(next) {
		l.relieve()
	}
}

// Arrived takes a frame at the end of its segment, and reports whether this
// node manages its loop. Unless this node is its target, it is passed on.
func (s *Strategy) Arrived(data *wire.Data, frame []byte) bool {
	source, target := data.Origin, data.Target
	if data.Return {
		source, target = target, source
	}
	l := s.byID[wire.LoopID{Source: source, Seq: data.Loop}]
	if l == nil || l.found.End() != target {
		return false
	}
	in, out := l.up, l.down
	if data.Return {
		in, out = out, in
	}
	if in == nil || in.peer != data.Node(0) {
		return false
	}
	in.heard, l.used = s.Clock.Now(), s.Clock.Now()
	if out == nil {
		l.adopt()
	} else {
		l.pass(out, data, frame)
	}
	return true
}

// pass sends a frame into the next segment, or holds it during a repair.
func (l *loop) pass(g *segment, data *wire.Data, frame []byte) {
	via := l.via(g)
	switch {
	case via == nil && len(g.held) == maxHeld:
		l.Out.Drop(output.HoldFull)
	case via == nil:
		g.held = append(g.held, slices.Clone(frame))
	default:
		path := l.outgoing(g)
		size := data.Overhead(len(path.Hops)) + len(data.Content)
		if size > via.MTU() {
			l.Out.Drop(output.Oversized)
			return
		}
		frame = append(wire.AppendData(l.Out.Buffer(size), data, path), data.Seal...)
		l.Out.Send(via.Station, wire.EtherMesh, frame)
		l.Out.Count(output.WrappedRelayed)
		l.sending(g)
		l.Port.Witness.Sent(witness.Packet{Data: data}, witness.Course{Via: via, Target: data.Target, Path: path})
	}
}

// Returns reports whether a peer has a split path to this node, on which all that this node sends it should go back.
func (s *Strategy) Returns(peer wire.NodeID) bool {
	l := s.ends[peer]
	return l != nil && l.down == nil
}

// Sender sends from either end of a split path.
type Sender struct {
	*Strategy
	peer    wire.NodeID
	minimum wire.Percent
	policy  route.Policy
	out     *stream.Out
}

// NewSender returns a sender that opens no path below the minimum trust.
func (s *Strategy) NewSender(peer strategy.Peer, minimum wire.Percent) *Sender {
	return &Sender{Strategy: s, peer: peer.ID, minimum: minimum, out: s.Port.Open(peer.Key)}
}

func (l *loop) exit() *segment {
	if l.down != nil {
		return l.down
	}
	return l.up
}

// Readiness implements strategy.Sender.
func (s *Sender) Readiness() strategy.Readiness {
	l := s.ends[s.peer]
	switch {
	case l == nil:
		return strategy.NoPath
	case s.minimum > 0 && l.up != nil && l.required < s.minimum: // the peer opened it, on weaker terms
		return strategy.NoPath
	case s.minimum > 0 && l.up == nil && s.policy.Trust(l.found) < s.minimum:
		return strategy.Refused
	case l.via(l.exit()) == nil:
		return strategy.Mending
	}
	return strategy.Ready
}

// Send implements strategy.Sender.
func (s *Sender) Send(p *ip.Packet) int {
	l := s.ends[s.peer]
	g := l.exit()
	way := stream.Way{Via: l.via(g), Path: l.outgoing(g), Segment: wire.Segment{Loop: l.id.Seq, Return: g == l.up}, Whole: &l.found}
	if way.Room = l.found.MTU() - way.Overhead(l.longest()); way.Return {
		way.Whole = &l.reversed
	}
	l.sending(g)
	return s.out.Send(way, wire.Content{Packet: p.Raw})
}

// Steer implements strategy.Sender. The managers choose the path.
func (s *Sender) Steer(policy route.Policy) { s.policy = policy }

// Paths implements strategy.Sender. A split path is not in the routing table: see Describe.
func (*Sender) Paths() ([]*route.Path, int) { return nil, 0 }

// Close implements strategy.Sender.
func (*Sender) Close() {}

// Loop describes a split path, as one of its ends knows it.
type Loop struct {
	Source   wire.NodeID
	Managers wire.Route // from the source to the target, both included
	// Forward and Return are whole at the source. The target knows only the last segment.
	Forward, Return wire.Route
	// Disjoint says that in each of those segments the two share only the managers.
	Disjoint bool
	Found    wire.Path // the path as it was first found, from this node on
}

// Describe returns the split path that this node uses with a peer, or nil.
func (s *Strategy) Describe(peer wire.NodeID) *Loop {
	l := s.ends[peer]
	if l == nil {
		return nil
	}
	v := &Loop{Source: l.id.Source, Found: l.found}
	for i, id := range l.found.Route() {
		if manages(len(l.found.Hops), i, l.interval) {
			v.Managers = append(v.Managers, id)
		}
	}
	if g := l.up; g != nil {
		v.Forward, v.Return, v.Disjoint, v.Found = g.forward.Route(), g.back.Route(), g.disjoint(), l.reversed
		return v
	}
	whole, self := l.whole(), wire.Route{s.Keys.ID()}
	v.Forward, v.Return, v.Disjoint = slices.Concat(self, whole.Forward), slices.Concat(whole.Return, self), whole.Disjoint
	return v
}
