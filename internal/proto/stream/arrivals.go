package stream

import (
	"slices"
	"time"

	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

const (
	// The record of arrivals starts with leastWords, and doubles up to mostWords while half of it fills within arrivalMemory.
	leastWords    = 8
	mostWords     = 4096
	arrivalMemory = 2 * time.Second
)

// arrivals records which of a stream's latest frames have come, for as long as receipts are asked for.
type arrivals struct {
	ring  []uint64 // a bit for each number; the length is a power of two
	first uint32   // the lowest word that the ring holds

	count int // of frames, since
	since time.Time
}

func (a *arrivals) add(now time.Time, number uint32) {
	if a.count++; a.count > 64*len(a.ring)/2 {
		if a.ring == nil || now.Sub(a.since) < arrivalMemory && len(a.ring) < mostWords {
			a.grow()
		}
		a.count, a.since = 0, now
	}
	word, size := number/64, uint32(len(a.ring))
	if word >= a.first+2*size {
		clear(a.ring)
		a.first = word - size + 1
	}
	for ; word >= a.first+size; a.first++ {
		a.ring[a.first%size] = 0
	}
	if word >= a.first {
		a.ring[word%size] |= 1 << (number % 64)
	}
}

func (a *arrivals) grow() {
	ring := make([]uint64, max(2*len(a.ring), leastWords))
	for i := range uint32(len(a.ring)) {
		word := a.first + i
		ring[word%uint32(len(ring))] = a.ring[word%uint32(len(a.ring))]
	}
	a.ring = ring
}

// has reports whether a frame has come, if that is still known.
func (a *arrivals) has(number uint32) (arrived, known bool) {
	word, size := number/64, uint32(len(a.ring))
	if word < a.first || word >= a.first+size {
		return false, word >= a.first
	}
	return a.ring[word%size]>>(number%64)&1 == 1, true
}

// Receipt says exactly which of the frames in a question have come, and been found genuine. It
// reports false if the question is about none of the streams. b may be nil.
func (b *Inbox) Receipt(q wire.Question) (r wire.ReceiptBitmap, ok bool) {
	if b == nil {
		return r, false
	}
	i := slices.IndexFunc(b.streams, func(in *In) bool { return sample.FlowOfStream(in.id) == q.Flow })
	if i < 0 {
		return r, false
	}
	for n, digest := range q.Digests {
		switch arrived, known := b.streams[i].arrivals.has(digest.ID); {
		case arrived:
			r.Seen |= 1 << n
		case !known || uint64(digest.ID) < b.streams[i].first:
			r.Level = wire.Blind
		}
	}
	return r, true
}
