package stream

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

const (
	maxDoubts        = 256
	maxHeld          = 1024
	maxHeldPerStream = 256

	// A challenge is repeated after a pause that grows by one step each time, which makes 2.8 s in all.
	challengeStep  = 100 * time.Millisecond
	mostChallenges = 7
)

// Receiver is what the port needs from the layer that gives it frames.
type Receiver interface {
	// Release hands back a frame that was held, to be given to Accept again.
	Release(from *link.Link, data *wire.Data)
	// WayTo returns the node's own way to an origin. If there is none, one is sought.
	WayTo(origin wire.NodeID) (Way, bool)
	// FetchStatement asks the node at the end of a way for its newest statement.
	FetchStatement(Way)
	// SendBack sends a content to an origin by a way of the node's own. If there is none, one is sought.
	SendBack(origin *peers.Peer, c wire.Content)
}

// doubt is a stream whose frames may be a recording. They wait while its origin is challenged.
type doubt struct {
	in     *In
	origin *peers.Peer
	held   []heldFrame

	epoch wire.Epoch
	since time.Time // no frame of the stream that was accepted after this has been forgotten
	out   *Out      // carries the challenges, and nothing else
	tries int
	timer *clock.Timer
}

type heldFrame struct {
	from *link.Link
	data wire.Data
}

type doubts struct {
	byStream map[streamKey]*doubt
	all      []*doubt // oldest first
	held     int
}

// screen takes a genuine frame of a stream that is not established, and reports whether its number is proved fresh.
func (p *Port) screen(in *In, origin *peers.Peer, from *link.Link, data *wire.Data, content []byte) bool {
	c, err := wire.ParseContent(content)
	if err != nil {
		p.Out.Drop(output.Unreadable(err))
		return false
	}
	if c.Challenge.Epoch != 0 {
		// It needs no proof itself, or two nodes that doubt each other would never get any further.
		p.answerChallenge(origin.ID, c.Challenge)
		return false
	}
	d := in.doubt
	answered := d != nil && c.Proof.Epoch == d.epoch
	if answered || c.Proof.Epoch == p.self.Statement().Epoch {
		in.first = min(in.first, uint64(c.Proof.First))
		if d != nil {
			p.release(d, answered)
		}
	}
	switch {
	case uint64(data.Number) >= in.first:
		return true
	case in.open:
		p.Out.Drop(output.Replayed)
	default:
		p.hold(in, origin, from, data)
	}
	return false
}

func (p *Port) hold(in *In, origin *peers.Peer, from *link.Link, data *wire.Data) {
	p.cameBy(in, from, data)
	if in.doubt == nil {
		p.raiseDoubt(in, origin)
	}
	switch d := in.doubt; {
	case slices.ContainsFunc(d.held, func(h heldFrame) bool { return h.data.Number == data.Number }):
		p.Out.Drop(output.Replayed)
	case len(d.held) == maxHeldPerStream || p.doubts.held == maxHeld:
		p.Out.Drop(output.HoldFull)
	default:
		d.held = append(d.held, heldFrame{from, data.Clone()})
		p.doubts.held++
	}
}

// raiseDoubt makes room by giving up the oldest doubt: an honest origin answers
// within a round trip, so recordings cannot keep it out by filling the table.
func (p *Port) raiseDoubt(in *In, origin *peers.Peer) {
	if len(p.doubts.all) == maxDoubts {
		p.Out.Drop(output.TableFull)
		p.abandon(p.doubts.all[0])
	}
	d := &doubt{in: in, origin: origin, epoch: wire.NewEpoch(p.Rand), since: p.memory.since, out: p.Open(in.key)}
	d.timer = p.Clock.NewTimer(func() { p.challenge(d) })
	in.doubt, p.doubts.byStream[streamKey{in.Origin, in.id}] = d, d
	p.doubts.all = append(p.doubts.all, d)
	p.challenge(d)
}

// challenge asks the origin for a proof, or ends a doubt that none will settle.
func (p *Port) challenge(d *doubt) {
	if d.tries == mostChallenges || d.origin.Forgotten() {
		p.abandon(d)
		return
	}
	if !d.origin.Can(wire.ProvesFreshness) { // it has gone back to a version that cannot answer
		for _, h := range p.endDoubt(d) {
			p.Receiver.Release(h.from, &h.data)
		}
		return
	}
	d.tries++
	d.timer.Set(time.Duration(d.tries) * challengeStep)

	// The frames' own way may be one-way, or made up by whoever replays them, so later tries take turns with a route.
	way, ok := d.in.wayBack()
	if ok && d.tries%2 == 0 {
		p.Receiver.FetchStatement(way)
	}
	if !ok || d.tries > 2 && d.tries%2 == 1 {
		if routed, found := p.Receiver.WayTo(d.in.Origin); found {
			way, ok = routed, true
		}
	}
	if ok {
		way.Unaudited = true
		p.Out.Count(output.StreamChallenges)
		d.out.frame(&way, wire.Content{Challenge: wire.Challenge{Stream: d.in.id, Epoch: d.epoch, Age: p.Clock.Since(d.since)}}, nil)
	}
}

// release hands back the held frames that are proved fresh. Earlier ones wait for the challenge's answer, unless this is it.
func (p *Port) release(d *doubt, answered bool) {
	var fresh, rest []heldFrame
	for _, h := range d.held {
		if uint64(h.data.Number) >= d.in.first {
			fresh = append(fresh, h)
		} else {
			rest = append(rest, h)
		}
	}
	d.held, p.doubts.held = rest, p.doubts.held-len(fresh)
	for i := range fresh {
		p.Receiver.Release(fresh[i].from, &fresh[i].data)
	}
	if d.in.doubt == d && (answered || len(d.held) == 0) {
		p.abandon(d)
	}
}

// abandon ends a doubt, and drops the frames that it still holds.
func (p *Port) abandon(d *doubt) {
	for range p.endDoubt(d) {
		p.Out.Drop(output.Replayed)
	}
}

func (p *Port) endDoubt(d *doubt) []heldFrame {
	d.timer.Stop()
	d.in.doubt = nil
	delete(p.doubts.byStream, streamKey{d.in.Origin, d.in.id})
	p.doubts.all = slices.DeleteFunc(p.doubts.all, func(other *doubt) bool { return other == d })
	p.doubts.held -= len(d.held)
	return d.held
}
