package trial

import (
	"encoding/binary"
	"slices"
	"time"

	"meshd/internal/sim"
	"meshd/internal/wire"
)

// Ad hoc-VCG (Anderegg and Eidenbenz) is here for the cost of its discovery. A
// node repeats every request that tells it of a new edge, so that the
// destination learns the whole graph. The sizes are the least that could do,
// and nothing is authenticated or retried.
const (
	vcgHeader = 12 // kind, source, destination, sequence number
	vcgHop    = 10 // a node, its energy cost, and the power of the link to it
	vcgJitter = 10 * time.Millisecond
	vcgWait   = 200 * time.Millisecond // from the first request to the reply
)

type vcg struct {
	world    *sim.World
	stations []*sim.Radio
	sent     map[string]sim.Tally
	// messages holds what each frame says. The frame has only its index, and its size.
	messages []vcgMessage
}

type vcgMessage struct {
	purpose  string
	session  *vcgSession
	path     []int // of a request, so far; otherwise, still to go
	datagram int
}

type vcgSession struct {
	flow      *sim.Flow
	from, to  int
	size      int
	known     map[[3]int]bool // a node, and an edge that it knows of
	best      []int           // the shortest path that has reached the destination
	replied   bool
	route     []int // the source's
	forwarded int   // how many datagrams have left
}

func startVCG(w *sim.World, nodes int) (*vcg, []*sim.Radio) {
	v := &vcg{world: w, sent: map[string]sim.Tally{}}
	for n := range nodes {
		v.stations = append(v.stations, w.Station(wire.MAC{2, 0, 0, 0, byte(n >> 8), byte(n)}, func(frame wire.Envelope) {
			if frame.To.IsGroup() || frame.To == v.stations[n].MAC {
				v.receive(n, v.messages[binary.BigEndian.Uint32(frame.Payload[vcgHeader-4:])])
			}
		}))
	}
	return v, v.stations
}

func (v *vcg) Open(from, to, size int) *sim.Flow {
	s := &vcgSession{from: from, to: to, size: size, known: map[[3]int]bool{}}
	s.flow = v.world.ForeignFlow(func(_ *sim.Flow, index int) {
		if index == 0 {
			v.transmit(from, wire.Broadcast, vcgHop, vcgMessage{purpose: "request", session: s, path: []int{from}})
		}
		v.release(s)
	})
	return s.flow
}

func (v *vcg) measure(r *Result) { r.sent = v.sent }

func (v *vcg) transmit(from int, to wire.MAC, size int, m vcgMessage) {
	frame := wire.Envelope{From: v.stations[from].MAC, To: to, Type: wire.EtherMesh, Payload: make([]byte, vcgHeader+size)}
	binary.BigEndian.PutUint32(frame.Payload[vcgHeader-4:], uint32(len(v.messages)))
	v.messages, v.sent[m.purpose] = append(v.messages, m), v.sent[m.purpose].With(frame)
	v.stations[from].Transmit(frame)
}

func (v *vcg) receive(at int, m vcgMessage) {
	switch s := m.session; {
	case m.purpose == "request":
		v.onRequest(at, m)
	case len(m.path) > 0:
		v.pass(at, m)
	case m.purpose == "reply":
		s.route = s.best
		v.release(s)
	default:
		s.flow.Arrive(m.datagram, len(s.route)-1)
	}
}

func (v *vcg) onRequest(at int, m vcgMessage) {
	s := m.session
	if slices.Contains(m.path, at) {
		return
	}
	m.path = append(slices.Clip(m.path), at)
	if at == s.to {
		v.collect(s, m.path)
		return
	}
	news := false
	for i := 1; i < len(m.path); i++ {
		edge := [3]int{at, m.path[i-1], m.path[i]}
		news, s.known[edge] = news || !s.known[edge], true
	}
	if news {
		v.world.After(time.Duration(v.world.Rand().Int64N(int64(vcgJitter))), func() {
			v.transmit(at, wire.Broadcast, vcgHop*len(m.path), m)
		})
	}
}

// collect keeps the shortest path that arrives before the destination replies.
func (v *vcg) collect(s *vcgSession, path []int) {
	if s.best == nil {
		v.world.After(vcgWait, func() {
			back := slices.Clone(s.best)
			slices.Reverse(back)
			s.replied = true
			v.pass(s.to, vcgMessage{purpose: "reply", session: s, path: back[1:]})
		})
	}
	if s.best == nil || !s.replied && len(path) < len(s.best) {
		s.best = path
	}
}

func (v *vcg) release(s *vcgSession) {
	for ; s.route != nil && s.forwarded < len(s.flow.Datagrams); s.forwarded++ {
		v.pass(s.from, vcgMessage{purpose: "data", session: s, path: s.route[1:], datagram: s.forwarded})
	}
}

func (v *vcg) pass(at int, m vcgMessage) {
	const ipAndUDP = 28
	size := vcgHop * len(m.session.best)
	if m.purpose == "data" {
		size += ipAndUDP + m.session.size
	}
	next := m.path[0]
	m.path = m.path[1:]
	v.transmit(at, v.stations[next].MAC, size, m)
}
