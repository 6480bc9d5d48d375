package reliable

import (
	"math"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

const (
	// An acknowledgement waits this long for a packet to ride on, or for this many more to cover.
	ackDelay = 4 * time.Millisecond
	ackEvery = 64
	// An unhurried one leaves with a packet that arrives up to earlyAck before it is due.
	earlyAck = 300 * time.Millisecond

	maxReceivers = 1024
	// receiverLifetime outlasts every retransmission.
	receiverLifetime = pacedLifetime + 12*time.Second
)

// receiver is the destination's side of section 2.8. It hands packets on as they
// come, as IP may: holding them back for order would delay all for one.
type receiver struct {
	in      *stream.In
	arrived identity.Window
	next    uint32 // the lowest number that is still awaited
	newly   int
	unacked int
	heard   time.Time
	due     time.Time // of an unhurried acknowledgement
	chooses bool      // the source says which packets may wait, so the others may not
	ack     *clock.Timer
	beyond  [window / 8]byte
}

// Arrived takes a reliable packet, and reports whether it is new.
func (s *Strategy) Arrived(in *stream.In, sequence wire.Sequence) bool {
	r := s.receiverFor(in)
	if r == nil {
		s.Out.Drop(output.TableFull)
		return false
	}
	opensGap := uint64(sequence.Number) > max(r.arrived.Next(), 1)
	fresh := sequence.Number >= r.next && r.arrived.Accept(uint64(sequence.Number))
	if fresh {
		r.newly++
	} else {
		s.Out.Drop(output.Duplicate)
	}
	highest := r.arrived.Next()
	r.next = max(r.next, min(sequence.Floor, sequence.Number), uint32(max(highest, window)-window))
	for r.next < math.MaxUint32 && !r.arrived.Fresh(uint64(r.next)) {
		r.next++
	}
	r.heard, r.chooses = s.Clock.Now(), r.chooses || sequence.Unhurried
	if r.unacked++; r.unacked == 1 {
		s.owing = append(s.owing, r)
	}
	switch {
	case r.unacked >= ackEvery:
		s.acknowledge(r)
	case sequence.Unhurried && !opensGap && fresh:
		s.acknowledgeBy(r, wire.UnhurriedAck)
	case sequence.Unhurried && in.Via().Medium().InOrderAckDelay > ackDelay: // losses come in runs, and one acknowledgement can report them all
		s.acknowledgeBy(r, wire.UnhurriedAck/2)
	case fresh && uint64(r.next) == highest && !r.chooses:
		r.ack.Within(in.Via().Medium().InOrderAckDelay)
	default:
		r.ack.Within(ackDelay)
	}
	return fresh
}

func (s *Strategy) receiverFor(in *stream.In) *receiver {
	r := s.receivers[in]
	if r != nil || len(s.receivers) == maxReceivers {
		return r
	}
	r = &receiver{in: in, next: 1}
	r.ack = s.Clock.NewTimer(func() { s.acknowledge(r) })
	var expiry *clock.Timer
	expiry = s.Clock.After(receiverLifetime, func() {
		if s.Clock.Since(r.heard) < receiverLifetime {
			expiry.Set(receiverLifetime)
		} else {
			delete(s.receivers, in)
		}
	})
	s.receivers[in] = r
	return r
}

// acknowledgeBy lets an acknowledgement wait. If it can, it leaves as a packet arrives, which shows the source the true round trip.
func (s *Strategy) acknowledgeBy(r *receiver, wait time.Duration) {
	now := s.Clock.Now()
	if r.due.IsZero() || r.due.Sub(now) > wait {
		r.due = now.Add(wait)
	}
	if r.ack.Within(wait); r.due.Sub(now) < earlyAck {
		s.acknowledge(r)
	}
}

func (s *Strategy) acknowledge(r *receiver) {
	progress := r.progress()
	s.settle(r)
	s.Port.Answer(r.in, wire.Content{Progress: progress})
}

// Piggyback lets an acknowledgement that is owed to a peer ride on a frame, if there is room.
func (s *Strategy) Piggyback(peer wire.NodeID, c *wire.Content, room int) {
	for _, r := range s.owing {
		if r.in.Origin != peer || c.Progress.Next != 0 {
			continue
		}
		if alone := (wire.Content{Progress: r.progress()}); alone.Size() <= room {
			c.Progress = alone.Progress
			s.Out.Count(output.PiggybackedAcks)
			s.settle(r)
		}
		return
	}
}

func (s *Strategy) settle(r *receiver) {
	r.newly, r.unacked, r.due = 0, 0, time.Time{}
	r.ack.Stop()
	s.owing = slices.DeleteFunc(s.owing, func(other *receiver) bool { return other == r })
}

// progress is cumulative, and also lists what has arrived beyond a gap.
func (r *receiver) progress() wire.Progress {
	span := int(max(r.arrived.Next(), uint64(r.next)) - uint64(r.next))
	beyond := r.beyond[:(span+7)/8]
	clear(beyond)
	for i := range span {
		if !r.arrived.Fresh(uint64(r.next) + uint64(i)) {
			beyond[i/8] |= 1 << (i % 8)
		}
	}
	return wire.Progress{Stream: r.in.ID(), Next: r.next, Newly: uint16(r.newly), Beyond: beyond}
}
