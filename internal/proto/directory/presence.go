package directory

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// This file finds out which nodes have gone. Any node may begin a round. Each node that
// hears of it answers with four bytes, which spread like records, and one whose answer
// does not come is marked. Nobody is accused, so a liar can only keep a dead node listed.

const (
	// Rounds are this far apart while nothing happens. The pause grows with the mesh, so the cost to each node does not.
	shortestPeriod = 5 * time.Minute
	periodPerNode  = 4 * time.Second

	// lostFor is how long a neighbour must stay lost to cause a round. By then the other neighbours' hellos have dropped it too.
	lostFor = 10 * time.Second
	// A round closes when no answer has come for closeAfter, which is time for a few hellos to repair a loss.
	closeAfter = 15 * time.Second
)

var (
	joinRate = clock.Rate{PerSecond: 0.1, Burst: 4}
	// lossRate keeps one flapping link from causing round after round.
	lossRate = clock.Rate{PerSecond: 1 / shortestPeriod.Seconds(), Burst: 3}
)

// presence is the current round.
type presence struct {
	round    wire.Round
	began    time.Time
	answered time.Time   // when the latest answer came
	count    int         // of the nodes that are present
	sum      wire.Digest // of their shares

	next, closing *clock.Timer
	joins, losses clock.Bucket
}

func (p *presence) set(e *entry, present bool) {
	switch {
	case present && !e.present:
		p.count, p.sum = p.count+1, p.sum+e.share
	case !present && e.present:
		p.count, p.sum = p.count-1, p.sum-e.share
	}
	e.present = present
}

func shareOf(id wire.NodeID, seq wire.SeqNo) wire.Digest {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(id[:], uint64(seq)))
	return wire.Digest(binary.BigEndian.Uint32(sum[:]))
}

// digest sums up the round and the records of all who are present in it. It is never zero.
func (d *Directory) digest() wire.Digest { return max(d.presence.sum+wire.Digest(d.presence.round), 1) }

func (d *Directory) period() time.Duration {
	return max(shortestPeriod, periodPerNode*time.Duration(d.presence.count))
}

func (d *Directory) callRound() { d.begin(d.presence.round + 1) }

// join moves to a neighbour's round if that is later, and reports whether the two are then in the same.
func (d *Directory) join(round wire.Round) bool {
	if p := &d.presence; round.After(p.round) && p.joins.Allow(d.env.Clock.Now(), joinRate) {
		d.begin(round)
	}
	return round == d.presence.round
}

func (d *Directory) begin(round wire.Round) {
	p := &d.presence
	p.round, p.began = round, d.env.Clock.Now()
	p.next.Stop()
	d.awaitRound()
	for _, e := range d.entries {
		p.set(e, false)
	}
	p.closing.Set(closeAfter)
	d.answered(d.own, source{})
}

// awaitRound plans the next round. Of all the nodes' timers, the first to fire resets the others.
func (d *Directory) awaitRound() {
	if !d.presence.next.Pending() {
		d.presence.next.Set(d.period() + d.env.Jitter(d.period()/2))
	}
}

// answered notes that a node is present in the current round, and passes that on.
func (d *Directory) answered(e *entry, from source) {
	if e.present {
		d.overheard(e, from, answerPart)
		return
	}
	d.presence.set(e, true)
	d.presence.answered = d.env.Clock.Now()
	d.queue(e, from, answerPart)
	if d.presence.closing.Pending() && d.env.Clock.Since(d.presence.began) < d.period()/2 {
		d.presence.closing.Set(closeAfter)
	}
}

func (d *Directory) closeRound() {
	for _, e := range d.entries {
		// Older nodes answer no round, and nor does one that is known only through them.
		asked := e != d.own && e.Record != nil && e.peer.Can(wire.KeepsDirectory)
		if asked && !e.present && d.lastAlive(e).Before(d.presence.began) {
			d.mark(e, true)
		}
	}
}

// heardOf notes that a node was alive that long ago.
func (d *Directory) heardOf(e *entry, ago time.Duration) {
	if at := d.env.Clock.Now().Add(-ago); at.After(e.alive) {
		e.alive = at
	}
	d.mark(e, e.left())
}

func (d *Directory) mark(e *entry, gone bool) {
	if e.Gone != gone && e != d.own {
		e.Gone = gone
		e.peer.MarkGone(gone)
		d.changed()
	}
}

// left reports whether the node's last word was that it stopped.
func (e *entry) left() bool {
	return e.peer != nil && e.Record != nil && e.Record.Details.Leaving && e.Record.Seq >= e.peer.Statement.Seq
}

func (d *Directory) lastAlive(e *entry) time.Time {
	if e == d.own {
		return d.env.Clock.Now()
	}
	return e.alive
}

// LinkDown begins a round if a neighbour stays lost, and no other neighbour hears it.
func (d *Directory) LinkDown(l *link.Link) {
	if d.LinkChanged(); d.neighbors[l] == nil {
		return
	}
	delete(d.neighbors, l)
	lost, pause := d.env.Clock.Now(), l.Medium().RoundPause
	d.env.Clock.After(lostFor, func() {
		p, e := &d.presence, d.byID[l.ID]
		heard := slices.ContainsFunc(d.links.All(), func(other *link.Link) bool { return other.ID == l.ID || other.Up() && other.Hears(l.ID) > 0 })
		if e != nil && !heard && !e.Gone && p.began.Before(lost) && p.losses.Allow(d.env.Clock.Now(), lossRate) {
			p.next.Within(max(0, max(pause, d.period()/10)-d.env.Clock.Since(p.began)))
		}
	})
}
