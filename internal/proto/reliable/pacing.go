package reliable

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// This file is how a source sends where airtime is scarce. New packets and lost ones wait in one queue, oldest
// first, which the throttle drains. Acknowledgements are few, and a path that is silent gets only probes.

const (
	// calmPeriod is how long after the last loss a path counts as sound again.
	calmPeriod = 10 * time.Second
	// A flow is steady while its packets are at most steadyGap apart.
	steadyGap = wire.UnhurriedAck / 2
	// mostUnhurried is how many packets one acknowledgement may wait for.
	mostUnhurried = 16
)

// pacing is the part of a Sender that backs off.
type pacing struct {
	throttle   throttle
	pacer      *clock.Timer // for the throttle's next turn
	queued     int          // how many slots wait for theirs
	troubled   time.Time    // when a packet was last lost or overdue
	unanswered int          // unhurried packets in a row, since the last acknowledgement
	initiating clock.Backoff
}

func (s *Sender) paced() bool { return s.medium().SparseAcks }

// mayWait reports whether the acknowledgement of the packet that is being sent may wait for more packets to cover.
func (s *Sender) mayWait() bool {
	steady := s.paced() && s.timeouts == 0 && s.Clock.Since(s.throttle.offeredBefore) < steadyGap
	if s.unanswered++; !steady || s.unanswered == mostUnhurried {
		s.unanswered = 0
	}
	return s.unanswered > 0
}

// proven reports whether acknowledgements show all that receipts would.
func (s *Sender) proven() bool {
	return s.paced() && s.rtt > 0 && s.Clock.Since(s.troubled) > calmPeriod
}

func (s *Sender) enqueue(t *slot) {
	if !t.queued {
		t.queued, s.queued = true, s.queued+1
	}
}

func (s *Sender) dequeue(t *slot) {
	if t.queued {
		t.queued, s.queued = false, s.queued-1
	}
}

// offer sends a new packet, or queues it.
func (s *Sender) offer(number uint32) (fits int) {
	now := s.Clock.Now()
	if s.throttle.offer(now); s.queued == 0 && now.Sub(s.troubled) > calmPeriod {
		s.throttle.open()
	}
	if number == s.floor {
		s.timeouts = 0
		s.timer.Stop()
	}
	if s.queued == 0 && s.timeouts == 0 && !now.Before(s.throttle.turn) {
		return s.release(number)
	}
	s.enqueue(s.slot(number))
	s.drain()
	return 0
}

// release transmits a packet in its turn.
func (s *Sender) release(number uint32) (fits int) {
	fits = s.transmit(number)
	s.throttle.spend(s.Clock.Now())
	s.timer.Within(s.patience(s.slot(number)))
	return fits
}

// patience returns how long after it was sent a packet should have been acknowledged.
func (s *Sender) patience(t *slot) time.Duration {
	if t.unhurried {
		return s.retransmitTimeout() + wire.UnhurriedAck
	}
	return s.retransmitTimeout()
}

// drain sends the queued packets whose turn has come. Nothing but probes is sent on a path that is silent.
func (s *Sender) drain() {
	s.dropExpired()
	for number := s.floor; s.queued > 0 && s.timeouts == 0 && len(s.paths) > 0; number++ {
		if wait := s.throttle.turn.Sub(s.Clock.Now()); wait > 0 {
			s.pacer.Set(wait)
			return
		}
		if s.slot(number).queued {
			s.release(number)
		}
	}
	if s.floor < s.next && !s.timer.Pending() {
		s.timer.Set(s.retransmitTimeout())
	}
}

func (s *Sender) dropExpired() {
	for s.floor < s.next && s.expired(s.slot(s.floor)) {
		s.giveUp(s.slot(s.floor))
		s.advance()
	}
}

// probe sends one packet after a timeout. Its acknowledgement will show which of the others are lost.
func (s *Sender) probe() {
	s.backOff()
	if s.dropExpired(); len(s.paths) == 0 || s.floor == s.next {
		return
	}
	number := s.floor
	for s.queued > 0 && !s.slot(number).queued {
		number++
	}
	s.release(number)
}

// resume goes on along a new path, after a time without any or after silence on the old one.
func (s *Sender) resume(outage, silent bool) {
	s.initiating = clock.Backoff{}
	if outage && s.rtt > 0 { // held packets are about to come all at once
		s.backOff()
		s.throttle.resumed = s.Clock.Now()
	}
	if silent {
		s.probe()
	}
	s.drain()
}

func (s *Sender) backOff() {
	s.troubled = s.Clock.Now()
	s.throttle.close()
}

// repace follows an acknowledgement of that many packets. Those that were sent before the latest of them, and still wait, are lost.
func (s *Sender) repace(arrived int, latest *slot) {
	s.timer.Stop()
	s.unanswered = 0
	lost := 0
	for number := s.floor; number < s.next; number++ {
		switch t := s.slot(number); {
		case !t.waiting || t.queued:
		case latest != nil && t.last.Before(latest.last):
			s.enqueue(t)
			lost, s.troubled = lost+1, s.Clock.Now()
		default:
			s.timer.Within(max(s.patience(t)-s.Clock.Since(t.last), ackDelay))
		}
	}
	if latest != nil && len(s.paths) > 0 {
		s.throttle.timed(s.Clock.Since(latest.last), len(s.paths[0].Hops), latest.tries > 1)
	}
	s.throttle.count(s.Clock.Now(), arrived, lost, s.queued > lost || s.throttle.idle() && lost > 0)
	s.drain()
}
