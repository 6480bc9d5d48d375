package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
)

// Most of a control message is ids, keys and the unchanging parts of statements, all of which the
// directory holds. An abridged record cites them instead: it is LZ77, with the directory as its dictionary.

// The types below abridgeable have an abridged form, whose type also has the bit mustUnderstand.
const abridgeable RecordType = 64

// ErrUnknownCitation says that an abridged record cites a node that the reader does not know.
var ErrUnknownCitation = errors.New("frame cites a node that is not in the directory")

// An abridged value is a series of steps. The top three bits of a step say what it adds, and the others are a count less one.
type step uint8

const (
	stepLiteral step = iota << 5 // the bytes that follow
	stepZeros
	stepCopy  // earlier bytes; the next byte says how far back, less one
	stepAgain // more from the last copy or key, in line with the bytes added since
	// In these, the other bits and the next byte are a citation.
	stepShort
	stepID
	stepKey // the start of the node's record

	stepArgument = 1<<5 - 1
	longestStep  = stepArgument + 1
	farthestCopy = 256
)

// source is where stepAgain finds the byte for position i: at i+shift of a record's body, or of the value itself if that is nil.
type source struct {
	body  []byte
	shift int
}

// verbatim returns how many bytes at the start of a value are never abridged, since capture filters read them.
func (t RecordType) verbatim() int {
	if t.watched() {
		return 4
	}
	return 0
}

// Abridge appends well-formed records to b, each in its abridged form if that is shorter.
func (g *Glossary) Abridge(b, records []byte) []byte {
	for len(records) > 0 {
		t, value, rest, _ := nextRecord(records)
		start := len(b)
		if t != typePadding && t < abridgeable { // padding is there for its size
			c := coder{buf: b}
			c.record(t|mustUnderstand, func(c *coder) { c.buf = g.abridge(c.buf, value, t.verbatim()) })
			b = c.buf
		}
		if size := len(b) - start; size == 0 || size >= recordHead+len(value) {
			b = append(b[:start], records[:recordHead+len(value)]...)
		}
		records = rest
	}
	return b
}

// match is a step that could stand for the next bytes of a value.
type match struct {
	code       [2]byte
	size, adds int
	source     source
}

func (m match) saves() int { return m.adds - m.size }

func (g *Glossary) abridge(b, value []byte, verbatim int) []byte {
	b = append(b, value[:verbatim]...)
	var from source
	literal := verbatim // where the bytes begin that no step has stood for
	flush := func(end int) {
		for ; literal < end; literal = min(literal+longestStep, end) {
			run := value[literal:min(literal+longestStep, end)]
			b = append(append(b, byte(stepLiteral)|byte(len(run)-1)), run...)
		}
	}
	for i := verbatim; i < len(value); {
		m := g.bestMatch(value, i, from)
		if m.saves() < 1 {
			i++
			continue
		}
		flush(i)
		b = append(b, m.code[:m.size]...)
		i += m.adds
		literal, from = i, m.source
	}
	flush(len(value))
	return b
}

func (g *Glossary) bestMatch(value []byte, i int, from source) (best match) {
	rest := value[i:]
	offer := func(m match) {
		if m.saves() > best.saves() {
			best = m
		}
	}
	run := func(s step, like []byte) match {
		n := 0
		for n < min(len(rest), len(like), longestStep) && rest[n] == like[n] {
			n++
		}
		return match{code: [2]byte{byte(s) | byte(n-1)&stepArgument}, size: 1, adds: n, source: from}
	}
	cite := func(s step, t *Term, text []byte, then source) {
		if c := citationOf(t.ID[:]); bytes.HasPrefix(rest, text) {
			offer(match{code: [2]byte{byte(s) | byte(c>>8), byte(c)}, size: 2, adds: len(text), source: then})
		}
	}
	offer(run(stepAgain, from.at(value, i)))
	offer(run(stepZeros, make([]byte, longestStep)))
	if len(rest) < len(ShortID{}) {
		return best
	}
	if t := g.citable(citationOf(rest)); t != nil {
		cite(stepShort, t, t.ID[:len(ShortID{})], from)
		cite(stepID, t, t.ID[:], from)
	}
	if t := g.byKey[[4]byte(rest)]; t != nil && g.citable(citationOf(t.ID[:])) == t {
		cite(stepKey, t, t.Record.Key[:], source{t.Record.Body, -i})
	}
	const shortestCopy = 3
	window := max(0, i-farthestCopy)
	if at := bytes.LastIndex(value[window:i+shortestCopy-1], rest[:shortestCopy]); at >= 0 {
		m, back := run(stepCopy, value[window+at:]), i-window-at
		m.code[1], m.size, m.source = byte(back-1), 2, source{shift: -back}
		offer(m)
	}
	return best
}

// at returns the source from the byte for position i of a value on. It is empty if there is none.
func (s source) at(value []byte, i int) []byte {
	switch {
	case s.body != nil:
		return s.body[min(i+s.shift, len(s.body)):]
	case s.shift != 0:
		return value[i+s.shift:]
	}
	return nil
}

// Expand returns records with each abridged one in full, as long as they then take at most limit bytes.
// It returns the same slice if none is abridged.
func (g *Glossary) Expand(records []byte, limit int) ([]byte, error) {
	var whole []byte
	copied := 0 // how much of records is in whole
	for rest := records; len(rest) > 0; {
		start := len(records) - len(rest)
		t, value, after, err := nextRecord(rest)
		if err != nil {
			return nil, err
		}
		if rest = after; t&mustUnderstand == 0 || t&^mustUnderstand >= abridgeable {
			continue
		}
		t &^= mustUnderstand
		whole = append(whole, records[copied:start]...)
		if value, err = g.expand(value, t.verbatim(), limit-len(whole)-recordHead); err != nil {
			return nil, err
		}
		whole = append(binary.BigEndian.AppendUint16(append(whole, byte(t)), uint16(len(value))), value...)
		copied = len(records) - len(rest)
	}
	if copied == 0 {
		return records, nil
	}
	return append(whole, records[copied:]...), nil
}

// Read is ParseMessages after Expand.
func (g *Glossary) Read(records []byte, limit int) ([]Message, error) {
	records, err := g.Expand(records, limit)
	if err != nil {
		return nil, err
	}
	return ParseMessages(records)
}

func (g *Glossary) expand(steps []byte, verbatim, limit int) ([]byte, error) {
	c := coder{buf: steps, reading: true}
	value := make([]byte, verbatim, verbatim+4*len(steps))
	c.fixed(value)
	var from source
	for len(c.buf) > 0 {
		var first, second uint8
		u8(&c, &first)
		s, count := step(first)&^stepArgument, int(first&stepArgument)+1
		if s == stepCopy || s >= stepShort {
			u8(&c, &second)
		}
		switch s {
		case stepLiteral:
			value = append(value, make([]byte, count)...)
			c.fixed(value[len(value)-count:])
		case stepZeros:
			value = append(value, make([]byte, count)...)
		case stepCopy, stepAgain:
			if s == stepCopy {
				from = source{shift: -1 - int(second)}
			}
			for range count { // byte by byte, since a copy may overlap itself
				if len(value)+from.shift < 0 || len(from.at(value, len(value))) == 0 {
					return nil, ErrMalformed
				}
				value = append(value, from.at(value, len(value))[0])
			}
		case stepShort, stepID, stepKey:
			switch t := g.cited(citation(count-1)<<8 | citation(second)); {
			case t == nil:
				c.fail(ErrUnknownCitation)
			case s == stepShort:
				value = append(value, t.ID[:len(ShortID{})]...)
			case s == stepID:
				value = append(value, t.ID[:]...)
			default:
				from, value = source{t.Record.Body, -len(value)}, append(value, t.Record.Key[:]...)
			}
		default:
			c.fail(ErrUnsupported)
		}
		c.require(len(value) <= limit)
	}
	return value, c.err
}
