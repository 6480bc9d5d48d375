package stream

import (
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

// A target accepts no frame twice, because of one invariant: every frame that it
// has accepted since its epoch began is in an open stream's window, or below a
// closed stream's number in its memory. Of a stream that is in neither, it
// accepts only the frames that the origin proves to have sent since then.

const (
	// closedPerGeneration is how many closed streams are remembered at the least; twice as many at the most.
	closedPerGeneration = 8192
	// unproved is above every frame's number.
	unproved = 1 << 32
)

type streamKey struct {
	origin wire.NodeID
	id     wire.StreamID
}

// memory holds, for each closed stream, the lowest number from which on none of its frames was accepted.
type memory struct {
	young, old map[streamKey]uint64
	youngSince time.Time
	// since is when the streams that are no longer remembered were last open, or when the node started.
	since time.Time
}

func (m *memory) recall(k streamKey) (next uint64, ok bool) {
	if next, ok = m.young[k]; !ok {
		next, ok = m.old[k]
	}
	return next, ok
}

// Close closes all the streams from an origin. The Inbox must not be used again.
func (p *Port) Close(b *Inbox) {
	for _, in := range b.streams {
		p.close(in)
	}
}

func (p *Port) close(in *In) {
	if in.doubt != nil {
		p.abandon(in.doubt)
	}
	m := &p.memory
	if len(m.young) == closedPerGeneration {
		if m.old != nil {
			m.since = m.youngSince
			p.self.RenewEpoch()
		}
		m.young, m.old, m.youngSince = nil, m.young, p.Clock.Now()
	}
	if m.young == nil {
		m.young = map[streamKey]uint64{}
	}
	m.young[streamKey{in.Origin, in.id}] = max(in.numbers.Next(), in.first)
}

// unopened returns the receiving end for a stream that is in no Inbox.
func (p *Port) unopened(origin *peers.Peer, id wire.StreamID) *In {
	k := streamKey{origin.ID, id}
	if d := p.doubts.byStream[k]; d != nil {
		return d.in
	}
	in := &In{Origin: origin.ID, key: origin.Statement.Key}
	in.sealer, _ = newSealer(p.Env, in.key, origin.ID, id)
	if next, ok := p.memory.recall(k); ok {
		in.numbers = identity.WindowFrom(next) // and not first, which a proof may lower
	} else if origin.Can(wire.ProvesFreshness) {
		in.first = unproved
	}
	return in
}
