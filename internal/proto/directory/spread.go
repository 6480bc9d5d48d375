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
	recordWait = 5 * time.Millisecond
	answerWait = 500 * time.Millisecond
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

// part is one of the things that spread about a node.
type part int

const (
	recordPart part = iota
	listPart
	answerPart
)

// waits is how long each part waits for others to share its frame, and up to as long again. A sender of multicast waits for records.
var waits = [...]time.Duration{recordPart: recordWait, listPart: 200 * time.Millisecond, answerPart: answerWait}

type itemKey struct {
	entry *entry
	part  part
}

// item is a part that waits to be passed on.
type item struct {
	itemKey
	sources []source
}

// outbox is the items for one interface. It has each part of a node once at most, so it is as bounded as the directory.
type outbox struct {
	items  []*item
	byKey  map[itemKey]*item
	timer  *clock.Timer
	frames clock.Bucket

	digests [2]wire.Digest // as they were at the last hello
	hellos  int            // since they changed
}

func (d *Directory) outbox(on *link.Neighborhood) *outbox {
	if d.outboxes[on] == nil {
		maps.DeleteFunc(d.outboxes, func(old *link.Neighborhood, _ *outbox) bool { return !slices.Contains(d.links.Neighborhoods(), old) })
		d.outboxes[on] = &outbox{byKey: map[itemKey]*item{}, timer: d.env.Clock.NewTimer(func() { d.flush(on) })}
	}
	return d.outboxes[on]
}

func (b *outbox) remove(e *entry) {
	b.items = slices.DeleteFunc(b.items, func(it *item) bool { return it.entry == e })
	for part := range part(len(waits)) {
		delete(b.byKey, itemKey{e, part})
	}
}

func (d *Directory) onNews(from *link.Link, m *wire.News) {
	current := d.join(m.Round)
	teller := source{link: from}
	for _, r := range m.Records {
		teller.fetched = d.fetch.brought(from, r.Statement.Key.ID())
		d.learn(r, teller)
	}
	for _, list := range m.Lists {
		d.learnList(list, teller)
	}
	for _, short := range m.Present {
		for _, e := range d.byShort[short] {
			if current && e.Record != nil && d.hasRoom(e.ID) {
				d.answered(e, source{link: from})
				d.heardOf(e, 0)
			}
		}
	}
}

// queue has a part of a node passed on.
func (d *Directory) queue(e *entry, from source, part part) {
	for _, on := range d.links.Neighborhoods() {
		if len(on.Links()) == 0 {
			continue
		}
		box, key := d.outbox(on), itemKey{e, part}
		if box.byKey[key] == nil {
			box.byKey[key] = &item{itemKey: key}
			box.items = append(box.items, box.byKey[key])
		}
		box.byKey[key].sources = []source{from}
		box.timer.Within(waits[part] + d.env.Jitter(max(waits[part], medium.Jitter(len(on.Links())))))
	}
}

// overheard notes that another neighbour has passed on what this node was about to.
func (d *Directory) overheard(e *entry, from source, part part) {
	for _, on := range d.links.Neighborhoods() {
		if it := d.outbox(on).byKey[itemKey{e, part}]; it != nil && !slices.Contains(it.sources, from) {
			it.sources = append(it.sources, from)
		}
	}
}

// lacks reports whether a neighbour has probably not had an item.
func (d *Directory) lacks(l *link.Link, it *item) bool {
	n := d.neighbors[l]
	if n == nil || !l.Up() || l.Fading() || l.ID == it.entry.ID {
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
	news, full := d.newBatch(len(on.Links())), false
	rate := changeRate.Times(len(d.links.Neighborhoods()))
	box.items = slices.DeleteFunc(box.items, func(it *item) bool {
		changes := &it.entry.changes[it.part]
		switch {
		case !slices.ContainsFunc(on.Links(), func(l *link.Link) bool { return d.lacks(l, it) }):
		case !changes.Ready(now, rate):
			return false
		case !news.add(it.entry, it.part):
			full = true
			return false
		default:
			changes.Allow(now, rate)
		}
		delete(box.byKey, it.itemKey)
		return true
	})
	if !news.empty() {
		box.frames.Allow(now, frameRate)
		d.links.BroadcastOn(on, &news.News)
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
		d.links.Broadcast(&wire.News{Round: d.presence.round, Records: []wire.Record{{Statement: d.own.Record, Hearsay: d.hearsay(d.own)}}})
	}
}
