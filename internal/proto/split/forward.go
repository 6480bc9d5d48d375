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

func (p *pathPair) outgoing(g *segment) *wire.Path {
	if g == p.down {
		return &g.forward
	}
	return &g.back
}

// via returns the link on which a segment's frames leave. If that is down, it starts a repair and returns nil.
func (p *pathPair) via(g *segment) *link.Link {
	if g.broken {
		return nil
	}
	via := p.Links.To(p.outgoing(g).Node(1))
	if via == nil || !via.Up() {
		p.repair(g, true)
		return nil
	}
	return via
}

func (p *pathPair) sending(g *segment) {
	now := p.Clock.Now()
	if now.Sub(g.sent) >= busy {
		g.busySince = now
	}
	g.sent, p.used = now, now
	if next := p.outgoing(g).Node(1); next != p.id.Source && next != p.found.End() && p.Busy(next) {
		p.relieve()
	}
}

// Arrived takes a frame at the end of its segment, and reports whether this
// node manages its path pair. Unless this node is its target, it is passed on.
func (s *Strategy) Arrived(data *wire.Data, frame []byte) bool {
	source, target := data.Origin, data.Target
	if data.Return {
		source, target = target, source
	}
	p := s.byID[wire.PairID{Source: source, Seq: data.Pair}]
	if p == nil || p.found.End() != target {
		return false
	}
	in, out := p.up, p.down
	if data.Return {
		in, out = out, in
	}
	if in == nil || in.peer != data.Node(0) {
		return false
	}
	in.heard, p.used = s.Clock.Now(), s.Clock.Now()
	if out == nil {
		p.adopt()
	} else {
		p.pass(out, data, frame)
	}
	return true
}

// pass sends a frame into the next segment, or holds it during a repair.
func (p *pathPair) pass(g *segment, data *wire.Data, frame []byte) {
	via := p.via(g)
	switch {
	case via == nil && len(g.held) == maxHeld:
		p.Out.Drop(output.HoldFull)
	case via == nil:
		g.held = append(g.held, slices.Clone(frame))
	default:
		path := p.outgoing(g)
		size := data.Overhead(len(path.Hops)) + len(data.Content)
		if size > via.MTU() {
			p.Out.Drop(output.Oversized)
			return
		}
		frame = append(wire.AppendData(p.Out.Buffer(size), data, path), data.Seal...)
		p.Out.Send(via.Station, wire.EtherMesh, frame)
		p.Out.Count(output.WrappedRelayed)
		p.sending(g)
		p.Port.Witness.Sent(witness.Packet{Data: data}, witness.Course{Via: via, Target: data.Target, Path: path})
	}
}

// Returns reports whether a peer has a split path to this node, on which all that this node sends it should go back.
func (s *Strategy) Returns(peer wire.NodeID) bool {
	p := s.ends[peer]
	return p != nil && p.down == nil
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

func (p *pathPair) exit() *segment {
	if p.down != nil {
		return p.down
	}
	return p.up
}

// Readiness implements strategy.Sender.
func (s *Sender) Readiness() strategy.Readiness {
	p := s.ends[s.peer]
	switch {
	case p == nil:
		return strategy.NoPath
	case s.minimum > 0 && p.up != nil && p.required < s.minimum: // the peer opened the pair, and asked for less trust than this class needs
		return strategy.NoPath
	case s.minimum > 0 && p.up == nil && s.policy.Trust(p.found) < s.minimum:
		return strategy.Refused
	case p.via(p.exit()) == nil:
		return strategy.Repairing
	}
	return strategy.Ready
}

// Send implements strategy.Sender.
func (s *Sender) Send(packet *ip.Packet) int { return s.send(wire.Content{Packet: packet.Raw}) }

// SendContent implements strategy.Sender.
func (s *Sender) SendContent(c wire.Content) { s.send(c) }

func (s *Sender) send(c wire.Content) int {
	p := s.ends[s.peer]
	g := p.exit()
	way := stream.Way{Via: p.via(g), Path: p.outgoing(g), Segment: wire.Segment{Pair: p.id.Seq, Return: g == p.up}, Whole: &p.found}
	if way.Room = p.found.MTU() - way.Overhead(p.longest()); way.Return {
		way.Whole = &p.reversed
	}
	p.sending(g)
	return s.out.Send(way, c)
}

// Steer implements strategy.Sender. The managers choose the path.
func (s *Sender) Steer(policy route.Policy) { s.policy = policy }

// Paths implements strategy.Sender. A split path is not in the routing table: see Describe.
func (*Sender) Paths() ([]*route.Path, int) { return nil, 0 }

// Close implements strategy.Sender.
func (*Sender) Close() {}

// PathPair describes a split path, as one of its ends knows it.
type PathPair struct {
	Source   wire.NodeID
	Managers wire.Route // from the source to the target, both included
	// Forward and Return are whole at the source. The target knows only the last segment.
	Forward, Return wire.Route
	// Disjoint says that in each of those segments the two share only the managers.
	Disjoint bool
	Found    wire.Path // the path as it was first found, from this node on
}

// Describe returns the split path that this node uses with a peer, or nil.
func (s *Strategy) Describe(peer wire.NodeID) *PathPair {
	p := s.ends[peer]
	if p == nil {
		return nil
	}
	v := &PathPair{Source: p.id.Source, Found: p.found}
	for i, id := range p.found.Route() {
		if manages(len(p.found.Hops), i, p.interval) {
			v.Managers = append(v.Managers, id)
		}
	}
	if g := p.up; g != nil {
		v.Forward, v.Return, v.Disjoint, v.Found = g.forward.Route(), g.back.Route(), g.disjoint(), p.reversed
		return v
	}
	whole, self := p.whole(), wire.Route{s.Keys.ID()}
	v.Forward, v.Return, v.Disjoint = slices.Concat(self, whole.Forward), slices.Concat(whole.Return, self), whole.Disjoint
	return v
}
