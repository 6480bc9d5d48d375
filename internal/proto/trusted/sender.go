// Package trusted is AOTDV for wrapped packets: traffic to and from announced
// prefixes, classes with a trust level of their own, and sources that must
// avoid a distant link. Plain packets need none of it, since the kernel
// follows the routing table's active path.
package trusted

import (
	"slices"

	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// Sender sends on the shortest path that is trusted enough (section 4.3).
type Sender struct {
	peer    strategy.Peer
	port    *stream.Port
	minimum wire.Percent
	lanes   []lane
	inUse   []*route.Path
}

// lane carries a fixed share of the flows, on a stream of its own so that each path is audited apart.
type lane struct {
	path *route.Path
	out  *stream.Out
}

// NewSender returns a sender that uses no path below the minimum trust, and
// spreads its flows over up to that many paths.
func NewSender(port *stream.Port, peer strategy.Peer, minimum wire.Percent, paths int) *Sender {
	return &Sender{peer: peer, port: port, minimum: minimum, lanes: make([]lane, paths)}
}

// Steer implements strategy.Sender. The first lane takes the best path. Each
// other takes a trusted path of its own if there is one, and else shares.
func (s *Sender) Steer(policy route.Policy) {
	s.inUse = s.inUse[:0]
	for i := range s.lanes {
		lane := &s.lanes[i]
		lane.path = s.peer.Best(policy, lane.path, func(p *route.Path) bool {
			trust := policy.Trust(p.Path)
			trustedAndUnused := trust >= policy.Required && !slices.Contains(s.inUse, p)
			return trust >= s.minimum && (i == 0 || trustedAndUnused)
		})
		if lane.path != nil {
			s.inUse = append(s.inUse, lane.path)
		} else if len(s.inUse) > 0 {
			lane.path = s.inUse[i%len(s.inUse)]
		}
	}
}

// Readiness implements strategy.Sender.
func (s *Sender) Readiness() strategy.Readiness { return strategy.ReadinessOf(s.peer, len(s.inUse)) }

// Send implements strategy.Sender. All packets of one connection take the same lane.
func (s *Sender) Send(p *ip.Packet) int {
	lane := 0
	if len(s.lanes) > 1 {
		hash := uint32(sample.FlowOf(p.Src, p.Dst))
		if src, dst, ok := p.Ports(); ok && !p.Fragment {
			hash ^= uint32(src)<<16 | uint32(dst)
		}
		hash *= 0x9e3779b1
		lane = int((hash ^ hash>>16) * 0x85ebca6b >> 16 % uint32(len(s.lanes)))
	}
	return s.send(lane, wire.Content{Packet: p.Raw})
}

// SendContent implements strategy.Sender.
func (s *Sender) SendContent(c wire.Content) { s.send(0, c) }

func (s *Sender) send(i int, c wire.Content) int {
	lane := &s.lanes[i]
	if lane.out == nil {
		lane.out = s.port.Open(s.peer.Key)
	}
	return lane.out.Send(strategy.WayOf(lane.path), c)
}

// Paths implements strategy.Sender.
func (s *Sender) Paths() ([]*route.Path, int) { return s.inUse, len(s.inUse) }

// Close implements strategy.Sender.
func (*Sender) Close() {}
