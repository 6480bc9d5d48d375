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
	// questionReach is how far back a question may go, and still find the packets in other nodes' logs.
	questionReach = logLifetime - 2*time.Second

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
	onward uint32 // see Packet.onward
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
func (s *sampler) grain(q wire.Question) uint8 {
	start := s.Clock.Now().Add(-q.Window - lateness)
	level := s.fallback.thinnest(start)
	if f := s.flows[q.Flow]; f != nil {
		level = max(level, f.thinnest(start))
	}
	return level
}

// bitmap answers a question from the log. The question may have been on its way for as long as the asker's
// patience. destination says whether the asker is the flow's source and this node its end, so that the two share a
// key. onward, if not zero, is the rest of the source route that the packets must have had.
func (s *sampler) bitmap(q wire.Question, patience time.Duration, destination bool, onward uint32) (r wire.ReceiptBitmap) {
	var recut uint32
	s.log.since(s.Clock.Now().Add(-q.Window-patience), q.Flow, received, func(e *entry) {
		for i, asked := range q.Digests {
			switch {
			case !asked.Matches(e.digest) || onward != 0 && e.onward != onward:
			case destination && !asked.Proves(e.digest):
				recut |= 1 << i
			default:
				r.Seen |= 1 << i
			}
		}
	})
	f, start := s.flows[q.Flow], s.Clock.Now().Add(-q.Window-lateness)
	if f != nil {
		r.Level = f.thinnest(start)
	}
	keyed := f != nil && f.salt == q.Salt && !f.keyed.IsZero() && f.keyed.Before(start)
	missed := s.fallback.thinnest(start) > 0 || s.log.cut.After(start) || f != nil && f.merged.After(start)
	if ownSample := r.Level > 0 && (!destination || !keyed); ownSample || missed || recut&^r.Seen != 0 {
		r.Level = wire.Blind
	}
	return r
}
