package directory

import (
	"maps"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file broadcasts what is new, once, and only where some neighbour probably lacks it. sync.go repairs what is lost.

const (
	// Records go soon, since a sender of multicast waits for them. Answers to a round wait longer, to share a frame.
	recordWait = 5 * time.Millisecond
	answerWait = 500 * time.Millisecond
	// newsRoom is what a frame of the smallest MTU has for News, beside one tag.
	newsRoom = 1200
	// likelyMissed is the chance from which a neighbour counts as not having heard something.
	likelyMissed = 0.2
)

var (
	frameRate  = clock.Rate{PerSecond: 4, Burst: 48}
	changeRate = clock.Rate{PerSecond: 0.5, Burst: 8} // of one node's record
)

// source is a neighbour that has told this node something. The zero source is the node itself.
type source struct {
	link *link.Link
	// fetched says that the node asked for it, so the other neighbours did not hear it.
	fetched bool
}

// item is a record or an answer that waits to be passed on.
type item struct {
	entry   *entry
	record  bool
	sources []source
}

// outbox is the items for one interface. Each node has at most one, so it is as bounded as the directory.
type outbox struct {
	items   []*item
	byEntry map[*entry]*item
	timer   *clock.Timer
	frames  clock.Bucket

	digest wire.Digest // as it was at the last hello
	hellos int         // since that changed
}

func (d *Directory) outbox(on *link.Neighborhood) *outbox {
	if d.outboxes[on] == nil {
		maps.DeleteFunc(d.outboxes, func(old *link.Neighborhood, _ *outbox) bool { return !slices.Contains(d.links.Neighborhoods(), old) })
		d.outboxes[on] = &outbox{byEntry: map[*entry]*item{}, timer: d.env.Clock.NewTimer(func() { d.flush(on) })}
	}
	return d.outboxes[on]
}

func (b *outbox) remove(e *entry) {
	if it := b.byEntry[e]; it != nil {
		b.items = slices.DeleteFunc(b.items, func(other *item) bool { return other == it })
		delete(b.byEntry, e)
	}
}

func (d *Directory) onNews(from *link.Link, m *wire.News) {
	current := d.join(m.Round)
	for _, r := range m.Records {
		d.learn(r, source{link: from, fetched: d.fetch.brought(from, r.Statement.Key.ID())})
	}
	for _, short := range m.Present {
		for _, e := range d.byShort[short] {
			if current && e.record != nil && d.hasRoom(e.id) {
				d.answered(e, source{link: from})
				d.heardOf(e, 0)
			}
		}
	}
}

// queue has a node's record, or else its answer to the round, passed on.
func (d *Directory) queue(e *entry, from source, record bool) {
	for _, on := range d.links.Neighborhoods() {
		if len(on.Links()) == 0 {
			continue
		}
		box := d.outbox(on)
		it := box.byEntry[e]
		if it == nil {
			it = &item{entry: e}
			box.items, box.byEntry[e] = append(box.items, it), it
		}
		it.record, it.sources = it.record || record, []source{from}
		if record {
			box.timer.Within(recordWait + d.env.Jitter(medium.Jitter(len(on.Links()))))
		} else {
			box.timer.Within(answerWait + d.env.Jitter(answerWait))
		}
	}
}

// overheard notes that another neighbour has passed on what this node was about to.
func (d *Directory) overheard(e *entry, from source, record bool) {
	for _, on := range d.links.Neighborhoods() {
		it := d.outbox(on).byEntry[e]
		if it != nil && (record || !it.record) && !slices.Contains(it.sources, from) {
			it.sources = append(it.sources, from)
		}
	}
}

// lacks reports whether a neighbour has probably not had an item.
func (d *Directory) lacks(l *link.Link, it *item) bool {
	n := d.neighbors[l]
	if n == nil || !l.Up() || l.ID == it.entry.id {
		return false
	}
	missed := 1.0
	for _, s := range it.sources {
		switch teller := d.neighbors[s.link]; {
		case s.link == nil:
		case s.link.ID == l.ID, s.fetched && teller != nil && teller.digest == n.digest:
			return false
		case !s.fetched:
			missed *= 1 - l.Hears(s.link.ID)
		}
	}
	return missed > likelyMissed
}

// flush sends one frame's worth of an interface's items.
func (d *Directory) flush(on *link.Neighborhood) {
	box, now := d.outboxes[on], d.env.Clock.Now()
	if box == nil { // the interface has gone
		return
	}
	if !box.frames.Ready(now, frameRate) {
		box.timer.Set(answerWait / 2)
		return
	}
	news, room, full := &wire.News{Round: d.presence.round}, newsRoom-wire.TagSize*len(on.Links()), false
	box.items = slices.DeleteFunc(box.items, func(it *item) bool {
		e, empty := it.entry, len(news.Records)+len(news.Present) == 0
		switch record := (wire.Record{Statement: e.record, Hearsay: d.hearsay(e)}); {
		case !it.record && !e.present, !slices.ContainsFunc(on.Links(), func(l *link.Link) bool { return d.lacks(l, it) }):
		case !empty && (room < record.Size() || len(news.Present) == wire.MaxPresent):
			full = true
			return false
		case !it.record:
			news.Present, room = append(news.Present, e.id.Short()), room-len(wire.ShortID{})
		case !e.changes.Allow(now, changeRate.Times(len(d.links.Neighborhoods()))):
			return false
		default:
			news.Records, room = append(news.Records, record), room-record.Size()
		}
		delete(box.byEntry, e)
		return true
	})
	if len(news.Records)+len(news.Present) > 0 {
		box.frames.Allow(now, frameRate)
		d.links.BroadcastOn(on, news)
		d.env.Out.Count(output.DirectoryNews)
	}
	switch {
	case full:
		box.timer.Set(4*recordWait + d.env.Jitter(medium.Jitter(len(on.Links()))))
	case len(box.items) > 0:
		box.timer.Set(answerWait)
	}
}

// Leave sends this node's record, which says that it is stopping, without delay.
func (d *Directory) Leave() {
	if len(d.neighbors) > 0 {
		d.links.Broadcast(&wire.News{Round: d.presence.round, Records: []wire.Record{{Statement: d.own.record, Hearsay: d.hearsay(d.own)}}})
	}
}
