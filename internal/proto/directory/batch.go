package directory

import "meshd/internal/wire"

// newsRoom is what a frame of the smallest MTU has for News, beside one tag.
const newsRoom = 1200

// batch is News that is filled up to one frame.
type batch struct {
	wire.News
	directory *Directory
	room      int
}

// newBatch returns an empty batch for a frame with that many further tags.
func (d *Directory) newBatch(tags int) *batch {
	return &batch{News: wire.News{Round: d.presence.round}, directory: d, room: newsRoom - wire.TagSize*tags}
}

func (b *batch) empty() bool { return len(b.Records)+len(b.Lists)+len(b.Present) == 0 }

// take reports whether that many bytes fit, and counts them if so. The first part always fits.
func (b *batch) take(size int) bool {
	if size > b.room && !b.empty() {
		return false
	}
	b.room -= size
	return true
}

// add puts in a part of a node, if it has that. It returns false if there is no room.
func (b *batch) add(e *entry, part part) bool {
	switch list, listed := b.directory.chart.List(e.ID); {
	case part == recordPart:
		record := wire.Record{Statement: e.Record, Hearsay: b.directory.hearsay(e)}
		if !b.take(record.Size()) {
			return false
		}
		b.Records = append(b.Records, record)
	case part == listPart && listed:
		if !b.take(list.Size()) {
			return false
		}
		b.Lists = append(b.Lists, list)
	case part == answerPart && e.present:
		if len(b.Present) == wire.MaxPresent || !b.take(len(wire.ShortID{})) {
			return false
		}
		b.Present = append(b.Present, e.ID.Short())
	}
	return true
}
