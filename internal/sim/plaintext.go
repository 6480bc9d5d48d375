package sim

import "meshd/internal/wire"

// plaintextsKept is how many encrypted frames can be on their way at once, and still be followed.
const plaintextsKept = 1 << 13

type frameID struct {
	stream wire.StreamID
	number uint32
}

type plaintext struct {
	of      frameID
	content []byte
}

// plaintexts is a ring of what the hosts have lately encrypted. Once it is full, it allocates nothing.
type plaintexts struct {
	ring  [plaintextsKept]plaintext
	next  int
	index map[frameID]*plaintext
}

func (p *plaintexts) add(stream wire.StreamID, number uint32, exposed, hidden []byte) {
	if p.index == nil {
		p.index = map[frameID]*plaintext{}
	}
	slot := &p.ring[p.next]
	delete(p.index, slot.of)
	slot.of, slot.content = frameID{stream, number}, append(append(slot.content[:0], exposed...), hidden...)
	p.index[slot.of], p.next = slot, (p.next+1)%plaintextsKept
}

// Plaintext returns a data frame's content as it was before any encryption. The caller must neither change nor keep it.
func (w *World) Plaintext(data *wire.Data) []byte {
	if _, encrypted := data.Encrypted(); encrypted {
		if p := w.plaintexts.index[frameID{data.Stream, data.Number}]; p != nil {
			return p.content
		}
	}
	return data.Content
}
