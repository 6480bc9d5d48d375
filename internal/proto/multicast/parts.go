package multicast

import (
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// A full-size packet, its signature and a tag for each neighbour do not fit into one frame.
// Each hop cuts the record to suit its own interface, and the next puts it together again.

// maxUnfinished is how many records one link may have in parts at a time.
const maxUnfinished = 4

// split returns a message as it is if its record fits into room, and otherwise in parts.
func (r *Router) split(m *wire.Multicast, room int) []wire.Message {
	record := wire.AppendMessage(nil, m)
	if len(record) <= room {
		return []wire.Message{m}
	}
	r.serial++
	pieces := slices.Collect(slices.Chunk(record, room-wire.PartOverhead))
	parts := make([]wire.Message, len(pieces))
	for i, piece := range pieces {
		parts[i] = &wire.Part{Serial: r.serial, Index: uint8(i), Count: uint8(len(pieces)), Bytes: piece}
	}
	return parts
}

// reassembly holds each link's unfinished records, oldest first.
type reassembly map[*link.Link][]*unfinished

type unfinished struct {
	serial uint16
	pieces [][]byte
}

// add takes a part, and returns its message if that is now whole.
func (a reassembly) add(from *link.Link, part *wire.Part, out *output.Actions) *wire.Multicast {
	i := slices.IndexFunc(a[from], func(u *unfinished) bool { return u.serial == part.Serial && len(u.pieces) == int(part.Count) })
	if i < 0 {
		if len(a[from]) == maxUnfinished {
			out.Drop(output.HalfLost)
			a[from] = slices.Delete(a[from], 0, 1)
		}
		i, a[from] = len(a[from]), append(a[from], &unfinished{part.Serial, make([][]byte, part.Count)})
	}
	pieces := a[from][i].pieces
	if pieces[part.Index] = part.Bytes; slices.ContainsFunc(pieces, func(piece []byte) bool { return piece == nil }) {
		return nil
	}
	a[from] = slices.Delete(a[from], i, i+1)
	messages, err := wire.ParseMessages(slices.Concat(pieces...))
	if len(messages) == 1 {
		if m, ok := messages[0].(*wire.Multicast); ok {
			return m
		}
	}
	out.Drop(output.Unreadable(err))
	return nil
}
