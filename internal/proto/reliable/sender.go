package reliable

import (
	"math"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// MaxBackups is the most backup paths that a class may keep.
const MaxBackups = 7

const (
	// window is how many packets may wait for their acknowledgement. The receiver
	// remembers as many, so it recognises every duplicate.
	window = identity.WindowSize
	// A packet is given up after this long, or this many transmissions.
	lifetime  = 8 * time.Second
	mostTries = 32

	shortestTimeout = 20 * time.Millisecond
	longestTimeout  = time.Second
	// On a radio, what is lost is mostly lost to congestion, which retransmissions
	// would feed. So they are earned: one by a timeout, and more by packets that get through.
	creditPerAck = 2
	mostCredit   = 64

	// failedHoldDown is how long a path that stopped acknowledging ranks behind the others.
	failedHoldDown = 5 * time.Second
)

// Sender is the source's side of section 2.8.
type Sender struct {
	*Strategy
	peer    strategy.Peer
	params  Params
	minimum wire.Percent
	policy  route.Policy
	out     *stream.Out

	paths  []*route.Path // the primary, then the backups
	failed []failure

	slots       []slot // by number, modulo its length, which is a power of two
	floor, next uint32 // packets numbered from floor to next-1 may still await acknowledgement
	timer       *clock.Timer
	rtt, spread time.Duration
	timeouts    int // in a row, with no acknowledgement at all
	credit      int // how many retransmissions are allowed, where the medium rations them
}

type slot struct {
	packet      []byte
	waiting     bool
	tries       int
	first, last time.Time
}

type failure struct {
	path *route.Path
	at   time.Time
}

// NewSender returns a sender that uses no path below the minimum trust.
func (s *Strategy) NewSender(peer strategy.Peer, params Params, minimum wire.Percent) *Sender {
	sender := &Sender{Strategy: s, peer: peer, params: params, minimum: minimum, slots: make([]slot, 8), credit: creditPerAck}
	sender.timer = s.Clock.NewTimer(sender.timeout)
	sender.open()
	return sender
}

func (s *Sender) open() {
	s.out, s.floor, s.next = s.Port.Open(s.peer.Key), 1, 1
	s.senders[s.out.ID()] = s
}

// Close implements strategy.Sender.
func (s *Sender) Close() {
	s.timer.Stop()
	for ; s.floor < s.next; s.floor++ {
		s.giveUp(s.slot(s.floor))
	}
	delete(s.senders, s.out.ID())
}

// Steer implements strategy.Sender. The primary is kept while it is sound: its
// relays' factors grow as it is used, so comparing again would only add noise.
func (s *Sender) Steer(policy route.Policy) {
	s.policy = policy
	s.failed = slices.DeleteFunc(s.failed, func(f failure) bool { return s.Clock.Since(f.at) > failedHoldDown })
	paths := slices.DeleteFunc(slices.Clone(s.peer.Paths), func(p *route.Path) bool {
		_, lowest := Reliability(p.Path)
		return !p.Usable() || lowest < s.params.MinFactor || policy.Trust(p.Path) < s.minimum
	})
	rank(paths, policy, func(p *route.Path) wire.Path { return p.Path })
	var primary *route.Path
	if len(s.paths) > 0 {
		primary = s.paths[0]
	}
	if i := slices.Index(paths, primary); i > 0 && s.Clock.Since(paths[0].Found) > settling &&
		flawsOf(policy, primary.Path) <= flawsOf(policy, paths[0].Path)+2*tolerance {
		paths = slices.Insert(slices.Delete(paths, i, i+1), 0, primary)
	}
	for _, f := range s.failed { // oldest first, so the latest to fail ends up last
		if i := slices.Index(paths, f.path); i >= 0 {
			paths = append(slices.Delete(paths, i, i+1), f.path)
		}
	}
	s.paths = paths[:min(len(paths), s.params.BackupPaths+1)]
	if len(s.paths) > 0 && s.paths[0] != primary {
		s.timeouts = 0
		primaryLost := primary == nil || !primary.Usable() || !slices.Contains(s.peer.Paths, primary)
		if primaryLost && s.floor < s.next {
			s.resend(s.Clock.Now())
		}
	}
}

// settling is how long a newly found path can displace the primary on its PRF alone.
const settling = time.Second

// Readiness implements strategy.Sender.
func (s *Sender) Readiness() strategy.Readiness { return strategy.ReadinessOf(s.peer, len(s.paths)) }

// Paths implements strategy.Sender.
func (s *Sender) Paths() ([]*route.Path, int) { return s.paths, min(len(s.paths), 1) }

// Waiting returns how many packets may still need to be sent again.
func (s *Sender) Waiting() int { return int(s.next - s.floor) }

func (s *Sender) medium() *medium.Profile {
	if len(s.paths) > 0 {
		return s.paths[0].Via.Medium()
	}
	return s.Links.ScarcestMedium()
}

func (s *Sender) slot(number uint32) *slot { return &s.slots[number&uint32(len(s.slots)-1)] }

// Send implements strategy.Sender.
func (s *Sender) Send(p *ip.Packet) int {
	if s.next > math.MaxUint32/mostTries/4 && s.floor == s.next { // well before the stream runs out of frame numbers
		delete(s.senders, s.out.ID())
		s.open()
	}
	if s.Waiting() == window {
		s.Out.Drop(output.WindowFull)
		return 0
	}
	if s.Waiting() == len(s.slots) {
		old := s.slots
		s.slots = make([]slot, 2*len(old))
		for number := s.floor; number < s.next; number++ {
			*s.slot(number) = old[number&uint32(len(old)-1)]
		}
	}
	t := s.slot(s.next)
	*t = slot{packet: append(t.packet[:0], p.Raw...), waiting: true, first: s.Clock.Now()}
	s.next++
	if !s.timer.Pending() {
		s.timer.Set(s.retransmitTimeout())
	}
	return s.transmit(s.next - 1)
}

// SendContent implements strategy.Sender.
func (s *Sender) SendContent(c wire.Content) { s.out.Send(strategy.WayOf(s.paths[0]), c) }

func (s *Sender) transmit(number uint32) int {
	t, path := s.slot(number), s.paths[0]
	t.tries, t.last = t.tries+1, s.Clock.Now()
	if len(path.Hops) > 1 {
		s.Trust.Entrusted(path.Via.ID)
	}
	return s.out.Send(strategy.WayOf(path), wire.Content{Packet: t.packet, Sequence: wire.Sequence{Number: number, Floor: s.floor}})
}

// resend sends again every waiting packet that was last sent before a moment.
func (s *Sender) resend(before time.Time) {
	for number := s.floor; number < s.next; number++ {
		switch t := s.slot(number); {
		case !t.waiting || t.last.After(before):
		case t.tries >= mostTries || s.Clock.Since(t.first) > lifetime:
			s.giveUp(t)
		case len(s.paths) > 0 && (s.credit > 0 || !s.medium().RationRetransmissions):
			s.credit = max(0, s.credit-1)
			s.Out.Count(output.Retransmissions)
			s.transmit(number)
		}
	}
	s.advance()
}

func (s *Sender) giveUp(t *slot) {
	if t.waiting {
		t.waiting = false
		s.Out.Drop(output.GivenUp)
	}
}

func (s *Sender) advance() {
	for s.floor < s.next && !s.slot(s.floor).waiting {
		s.floor++
	}
}

// retransmitTimeout is ACK_REC_TOT. It grows while nothing is acknowledged.
func (s *Sender) retransmitTimeout() time.Duration {
	base := s.params.AckTimeout
	if s.rtt > 0 {
		base = max(s.rtt+4*s.spread+ackDelay, shortestTimeout)
	}
	base = max(base, s.medium().LeastRetransmitTimeout)
	return min(base+base*time.Duration(s.timeouts)/2, max(base, longestTimeout))
}

// timeout retransmits, and after too many rounds goes on to a backup path, or to a new discovery.
func (s *Sender) timeout() {
	before := s.Clock.Now().Add(-s.retransmitTimeout() / 2)
	s.credit = max(s.credit>>min(s.timeouts, 1), 1)
	if s.timeouts++; len(s.paths) == 0 {
		s.Rediscover(s.peer.ID, s)
	} else if s.timeouts%(s.params.Retransmissions+1) == 0 {
		primary := s.paths[0]
		s.Out.Count(output.PathFailures)
		s.failed = append(slices.DeleteFunc(s.failed, func(f failure) bool { return f.path == primary }), failure{primary, s.Clock.Now()})
		if len(s.failed) >= len(s.paths) {
			s.Rediscover(s.peer.ID, s)
		}
		s.Changed(s.peer.ID)
	}
	if s.resend(before); s.floor < s.next {
		s.timer.Set(s.retransmitTimeout())
	}
}

// Acknowledged takes a peer's progress on one of this node's streams. via is the neighbour that brought it.
func (s *Strategy) Acknowledged(peer, via wire.NodeID, p wire.Progress) {
	if sender := s.senders[p.Stream]; sender != nil && sender.peer.ID == peer {
		sender.acknowledged(p)
		s.Trust.Acknowledged(s.Clock.Now(), via, int(p.Newly))
	}
}

func (s *Sender) acknowledged(p wire.Progress) {
	var newest *slot // the newest acknowledged packet that was sent only once, and so gives a round-trip time
	end := min(uint64(s.next), uint64(p.Next)+8*uint64(len(p.Beyond)))
	for number := s.floor; uint64(number) < end; number++ {
		i := number - p.Next
		if t := s.slot(number); t.waiting && (number < p.Next || p.Beyond[i/8]>>(i%8)&1 == 1) {
			s.credit = min(s.credit+creditPerAck, mostCredit)
			if t.waiting = false; t.tries == 1 {
				newest = t
			}
		}
	}
	s.timeouts = 0
	s.advance()
	if newest != nil {
		s.sampleRTT(s.Clock.Since(newest.last))
		if len(p.Beyond) > 0 { // there is a gap, so packets sent well before the newest are taken as lost
			s.resend(newest.last.Add(-s.rtt/4 - time.Microsecond))
		}
	}
	if s.timer.Stop(); s.floor < s.next {
		s.timer.Set(max(s.retransmitTimeout()-s.Clock.Since(s.slot(s.floor).last), ackDelay))
	}
}

func (s *Sender) sampleRTT(sample time.Duration) {
	if s.rtt == 0 {
		s.rtt, s.spread = max(sample, 1), sample/2
		return
	}
	s.spread += ((sample - s.rtt).Abs() - s.spread) / 4
	s.rtt += (sample - s.rtt) / 8
}
