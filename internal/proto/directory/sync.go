package directory

import (
	"encoding/binary"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is anti-entropy. Hellos have their sender's digest. A node whose own differs
// compares the two directories, and fetches what it lacks. A newcomer gets all records that way.

const (
	nodesPerBucket = 6
	// fetchPause spaces out a node's Wants, so that it checks fewer signatures than one neighbour may cause.
	fetchPause = 200 * time.Millisecond
	// comparePause is the least time between two comparisons, with any neighbours.
	comparePause = 300 * time.Millisecond
	// Comparisons that teach nothing are ever further apart, up to slowestCompare.
	firstCompare   = time.Second
	slowestCompare = 2 * time.Minute

	// The digest is in the next few hellos after any change or difference, and otherwise in one of several.
	digestRepeats = 4
	digestEvery   = 8
)

// answerRate bounds the frames that one neighbour can ask for.
var answerRate = clock.Rate{PerSecond: 40, Burst: 120}

// neighbor is one that keeps a directory.
type neighbor struct {
	digest   wire.Digest // in its last hello
	compares clock.Backoff
	compared time.Time
	answers  clock.Bucket
}

// fetch is the records that the node is getting from one neighbour.
type fetch struct {
	from     *link.Link
	wanted   []wire.NodeID
	pending  []wire.NodeID // of the last Want
	timer    *clock.Timer
	compared time.Time
}

// brought reports whether a record is the answer to the last Want. It does so once.
func (f *fetch) brought(from *link.Link, id wire.NodeID) bool {
	i := slices.Index(f.pending, id)
	if f.from != from || i < 0 {
		return false
	}
	f.pending = slices.Delete(f.pending, i, i+1)
	return true
}

// Complete adds the digests to a hello, if they are due.
func (d *Directory) Complete(on *link.Neighborhood, hello *wire.Hello) {
	box := d.outbox(on)
	digests := [...]wire.Digest{d.digest(), 0}
	if on.Medium().Mobile {
		digests[1] = d.GlossaryDigest()
	}
	if box.digests != digests {
		box.digests, box.hellos = digests, 0
	}
	if box.hellos < digestRepeats || box.hellos%digestEvery == 0 {
		hello.Directory, hello.Glossary = digests[0], digests[1]
	}
	box.hellos++
}

// LinkUp has the next hellos tell a new neighbour the digest.
func (d *Directory) LinkUp(l *link.Link) {
	d.outbox(l.Neighborhood()).hellos = 0
	d.lister.gained = d.env.Clock.Now()
	d.LinkChanged()
}

// Hear takes a neighbour's hello.
func (d *Directory) Hear(from *link.Link, hello *wire.Hello) {
	now := d.env.Clock.Now()
	if e := d.byID[from.ID]; e != nil {
		d.heardOf(e, 0)
	}
	if hello.Directory == 0 {
		return
	}
	n := d.neighbor(from)
	if n.digest = hello.Directory; n.digest == d.digest() {
		n.compares = clock.Backoff{}
		return
	}
	d.outbox(from.Neighborhood()).hellos = 0 // it may be the neighbour that lacks something
	busy := d.fetch.timer.Pending() || now.Sub(d.fetch.compared) < comparePause
	spreading := now.Sub(d.presence.answered) < 4*answerWait && d.byID[from.ID] != nil && d.presence.closing.Pending()
	if !busy && !spreading && !from.Neighborhood().Congested(now) && n.compares.Try(now, firstCompare, slowestCompare) {
		d.fetch.compared, n.compared = now, now
		d.env.Out.Count(output.DirectoryComparisons)
		from.Offer(&wire.Compare{Round: d.presence.round, Buckets: d.buckets(min(1+d.presence.count/nodesPerBucket, wire.MaxBuckets))})
	}
}

func (d *Directory) neighbor(l *link.Link) *neighbor {
	if d.neighbors[l] == nil {
		d.neighbors[l] = new(neighbor)
		d.awaitRound()
		d.names.meet()
	}
	return d.neighbors[l]
}

func bucketOf(id wire.NodeID, buckets int) int { return int(binary.BigEndian.Uint16(id[:])) % buckets }

func (d *Directory) buckets(count int) []wire.Digest {
	sums := make([]wire.Digest, count)
	for _, e := range d.entries {
		if e.present {
			sums[bucketOf(e.ID, count)] += e.share
		}
	}
	return sums
}

// answer sends a neighbour what it has asked for, unless it has asked too much.
func (d *Directory) answer(to *link.Link, m wire.Message) {
	if d.neighbor(to).answers.Allow(d.env.Clock.Now(), answerRate) {
		to.Offer(m)
	} else {
		d.env.Out.Drop(output.RateLimited)
	}
}

// onCompare lists nodes oldest first, so that a newcomer gives a contested address to the key that this node did.
func (d *Directory) onCompare(from *link.Link, m *wire.Compare) {
	if !d.neighbor(from).answers.Allow(d.env.Clock.Now(), answerRate) {
		d.env.Out.Drop(output.RateLimited)
		return
	}
	current, own := d.join(m.Round), d.buckets(len(m.Buckets))
	var differing []wire.Listed
	for _, e := range d.entries {
		if i := bucketOf(e.ID, len(own)); e.present && (!current || own[i] != m.Buckets[i]) {
			differing = append(differing, wire.Listed{ID: e.ID, Seq: e.Record.Seq, Hearsay: d.hearsay(e)})
		}
	}
	for nodes := range slices.Chunk(differing, wire.MaxListed) {
		d.answer(from, &wire.Inventory{Round: d.presence.round, Nodes: nodes})
	}
}

func (d *Directory) onInventory(from *link.Link, m *wire.Inventory) {
	n, f := d.neighbors[from], &d.fetch
	if n == nil || n.compared.IsZero() || f.timer.Pending() && f.from != from {
		return
	}
	current := d.join(m.Round)
	for _, listed := range m.Nodes {
		switch e := d.byID[listed.ID]; {
		case !d.hasRoom(listed.ID) && listed.ID != from.ID:
		case e == nil || e.Record == nil || listed.Seq > e.Record.Seq:
			if len(f.wanted) < maxPresent {
				f.wanted = append(f.wanted, listed.ID)
			}
		case current:
			if !e.present {
				n.compares = clock.Backoff{}
			}
			d.answered(e, source{link: from, fetched: true})
			d.believe(e, listed.Hearsay)
		}
	}
	if len(f.wanted) > 0 && !f.timer.Pending() {
		f.from = from
		d.fetchMore()
	}
}

func (d *Directory) fetchMore() {
	f := &d.fetch
	if len(f.wanted) == 0 || !f.from.Up() {
		f.wanted = nil
		return
	}
	count := min(len(f.wanted), wire.MaxWanted)
	f.pending, f.wanted = f.wanted[:count], f.wanted[count:]
	f.from.Offer(&wire.Want{Nodes: f.pending})
	f.timer.Set(fetchPause * time.Duration(count) / wire.MaxWanted)
}

func (d *Directory) onWant(from *link.Link, m *wire.Want) {
	news := d.newBatch(0)
	for _, id := range m.Nodes {
		e := d.byID[id]
		if e == nil || e.Record == nil {
			continue
		}
		for _, part := range [...]part{recordPart, listPart} {
			if !news.add(e, part) {
				d.answer(from, &news.News)
				news = d.newBatch(0)
				news.add(e, part)
			}
		}
	}
	if !news.empty() {
		d.answer(from, &news.News)
	}
}
