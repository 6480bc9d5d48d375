package stream

import (
	"maps"
	"math"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	// proofRepeats is how many frames carry a proof, so that a loss seldom costs a challenge.
	proofRepeats = 3

	// A stream notes when it sent a frame at most this often, and keeps enough notes to cover a challenge's tries.
	markSpacing = 100 * time.Millisecond
	maxMarks    = 32
	// activeFor is how long after its last frame a stream answers challenges, at the least.
	activeFor = 5 * time.Second
	// A challenge's age is cut by one part in driftParts, as two nodes' clocks do not run equally fast.
	driftParts = 64
)

// prover is the part of an Out that shows its target which frames are no recording.
type prover struct {
	proof    wire.Proof // for the epoch in the target's statement
	repeats  int        // how many more frames are to carry it
	remindAt uint32     // after how many frames since its first it is sent again

	way    Way            // of the last frame
	marks  [maxMarks]mark // a ring
	newest int
}

// mark says that the frames from a number on were sent no earlier than some time.
type mark struct {
	at     time.Time
	number uint32
}

// active is the streams that have lately sent, and so may be challenged.
type active struct {
	streams map[wire.StreamID]*Out
	sweep   *clock.Timer
}

// prove is called before a content is sent. It adds a proof while the stream or
// the target's epoch is new. A proof never makes a packet go in halves.
func (o *Out) prove(way *Way, c *wire.Content, room int) {
	v := &o.prover
	o.mark()
	rerouted := v.way.Path != way.Path
	v.way = *way
	v.way.session = nil
	if t := o.target(); t != nil && t.Can(wire.ProvesFreshness) && t.Standing().Epoch != v.proof.Epoch {
		v.proof, v.repeats = wire.Proof{Epoch: t.Standing().Epoch, First: o.number}, proofRepeats
	}
	// The path may have lost every proof so far, and may lose challenges too. So one goes along whenever
	// the stream moves to another path, and whenever it has sent twice as much as at the last.
	sent := o.number - v.proof.First
	reminder := v.proof != (wire.Proof{}) && (rerouted || sent >= v.remindAt)
	if v.repeats == 0 && !reminder {
		return
	}
	first := v.repeats == proofRepeats || v.repeats == 0
	v.repeats, v.remindAt = max(0, v.repeats-1), 2*min(sent+1, math.MaxInt32)
	if c.Proof = v.proof; c.Size() > room {
		if c.Proof = (wire.Proof{}); first {
			o.frame(way, wire.Content{Proof: v.proof}, nil)
		}
	}
}

func (o *Out) mark() {
	p, v := o.port, &o.prover
	if p.Clock.Since(v.marks[v.newest].at) < markSpacing {
		return
	}
	v.newest = (v.newest + 1) % maxMarks
	v.marks[v.newest] = mark{p.Clock.Now(), o.number}
	p.active.streams[o.id] = o
	p.active.sweep.Within(activeFor)
}

func (p *Port) sweepActive() {
	maps.DeleteFunc(p.active.streams, func(id wire.StreamID, o *Out) bool {
		return id != o.id || p.Clock.Since(o.prover.marks[o.prover.newest].at) > activeFor
	})
	if len(p.active.streams) > 0 {
		p.active.sweep.Set(activeFor)
	}
}

// Resume tells the port that the node has been suspended. Its clock may have
// stood still, so it can no longer say how long ago it sent a frame.
func (p *Port) Resume() {
	for _, o := range p.active.streams {
		clear(o.prover.marks[:])
	}
	clear(p.active.streams)
}

// answerChallenge proves the frames that were sent within the challenge's age. The
// time that the challenge took to come only makes those fewer, so delaying it gains nothing.
func (p *Port) answerChallenge(from wire.NodeID, c wire.Challenge) {
	o := p.active.streams[c.Stream]
	if o == nil || o.id != c.Stream || o.peer != from {
		p.Out.Drop(output.Replayed)
		return
	}
	if o.prover.way.Via.Closed() {
		p.Out.Drop(output.NoRoute)
		return
	}
	proof := wire.Proof{Epoch: c.Epoch, First: o.number}
	for _, m := range &o.prover.marks {
		if p.Clock.Since(m.at) < c.Age-c.Age/driftParts {
			proof.First = min(proof.First, m.number)
		}
	}
	o.frame(&o.prover.way, wire.Content{Proof: proof}, nil)
}
