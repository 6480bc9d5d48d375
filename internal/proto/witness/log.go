package witness

import (
	"math"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

const (
	logLifetime = 10 * time.Second
	logSize     = 8192

	// lateness widens a window in saying how the packets were sampled, since a
	// question and its packets do not take quite the same time on their way.
	lateness = 50 * time.Millisecond
)

type role uint8

const (
	sent role = iota
	received
	overheard
)

type entry struct {
	at     time.Time
	flow   wire.Flow
	digest wire.PacketDigest
	from   *link.Link // or for a packet sent, its next hop
	role   role
	level  uint8
}

// log is the recent samples, oldest first. It is searched from its end, and
// only as far back as a question reaches.
type log struct {
	entries []entry
	first   int       // entries before it are gone
	cut     time.Time // entries up to then were pushed out early
}

func (l *log) add(e entry) {
	if len(l.entries)-l.first == logSize {
		l.cut = l.entries[l.first].at
		l.first++
	}
	if len(l.entries) == cap(l.entries) && l.first > len(l.entries)/8 {
		l.entries, l.first = l.entries[:copy(l.entries, l.entries[l.first:])], 0
	}
	l.entries = append(l.entries, e)
}

func (l *log) expire(now time.Time) {
	for l.first < len(l.entries) && now.Sub(l.entries[l.first].at) > logLifetime {
		l.first++
	}
	if l.first == len(l.entries) {
		l.entries, l.first = nil, 0
	}
}

// since calls visit for a flow's entries in one role, back to start.
func (l *log) since(start time.Time, flow wire.Flow, as role, visit func(*entry)) {
	for i := len(l.entries) - 1; i >= l.first && !l.entries[i].at.Before(start); i-- {
		if e := &l.entries[i]; e.flow == flow && e.role == as {
			visit(e)
		}
	}
}

// count estimates how many packets or marks the samples since start stand for.
func (l *log) count(start time.Time, flow wire.Flow, as role) uint32 {
	var total uint64
	l.since(start, flow, as, func(e *entry) { total += 1 << e.level })
	return uint32(min(total, math.MaxUint32))
}

// grain returns the highest level at which a flow was sampled within a question's window.
func (w *Witness) grain(q wire.Question) uint8 {
	start := w.Clock.Now().Add(-q.Window - lateness)
	level := w.fallback.thinnest(start)
	if f := w.flows[q.Flow]; f != nil {
		level = max(level, f.thinnest(start))
	}
	return level
}

// receiptBitmap answers a question from the log. destination says whether the asker is
// the flow's source and this node its end, so that the two share a key. On a path of
// that many hops, the question may have been on its way for as long as the asker waits.
func (w *Witness) receiptBitmap(q wire.Question, from *link.Link, destination bool, hops int) wire.ReceiptBitmap {
	start := w.Clock.Now().Add(-q.Window - patience(from, hops))
	var s wire.ReceiptBitmap
	w.log.since(start, q.Flow, received, func(e *entry) {
		for i, asked := range q.Digests {
			if asked.Matches(e.digest) {
				s.Seen |= 1 << i
			}
		}
	})
	f := w.flows[q.Flow]
	start = w.Clock.Now().Add(-q.Window - lateness)
	if f != nil {
		s.Level = f.thinnest(start)
	}
	shared := destination && f != nil && f.salt == q.Salt && !f.keyed.IsZero() && f.keyed.Before(start)
	if s.Level > 0 && !shared || w.fallback.thinnest(start) > 0 || w.log.cut.After(start) ||
		f != nil && f.merged.After(start) {
		s.Level = wire.Blind
	}
	return s
}

// gapWithin reports whether the capture lost frames within a question's window.
func (w *Witness) gapWithin(q wire.Question) bool {
	return w.TapsPaused() || w.Clock.Since(w.gapAt) <= q.Window
}
