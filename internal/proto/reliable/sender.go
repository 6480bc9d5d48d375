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
	// pacedLifetime replaces lifetime where a packet may have to wait for a full channel to clear.
	pacedLifetime = 20 * time.Second

	shortestTimeout = 20 * time.Millisecond
	longestTimeout  = time.Second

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
	broke  time.Time // when the last path broke beyond its first hop

	slots       []slot // by number, modulo its length, which is a power of two
	floor, next uint32 // packets numbered from floor to next-1 may still await acknowledgement
	timer       *clock.Timer
	rtt, spread time.Duration
	timeouts    int // in a row, with no acknowledgement at all
	pacing
}

type slot struct {
	packet      []byte
	waiting     bool
	queued      bool // it waits for the pacer, to be sent or sent again
	unhurried   bool // its acknowledgement may be held back
	tries       int
	first, last time.Time
}

type failure struct {
	path *route.Path
	at   time.Time
}

// NewSender returns a sender that uses no path below the minimum trust.
func (s *Strategy) NewSender(peer strategy.Peer, params Params, minimum wire.Percent) *Sender {
	sender := &Sender{Strategy: s, peer: peer, params: params, minimum: minimum, slots: make([]slot, 8)}
	sender.timer = s.Clock.NewTimer(sender.timeout)
	sender.pacer = s.Clock.NewTimer(sender.drain)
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
	s.pacer.Stop()
	for ; s.floor < s.next; s.floor++ {
		s.giveUp(s.slot(s.floor))
	}
	delete(s.senders, s.out.ID())
}

// Steer implements strategy.Sender. Paths that have lately stopped acknowledging come last.
func (s *Sender) Steer(policy route.Policy) {
	s.policy = policy
	holdDown := failedHoldDown
	if s.shares() {
		holdDown = sharedHoldDown
	}
	s.failed = slices.DeleteFunc(s.failed, func(f failure) bool { return s.Clock.Since(f.at) > holdDown })
	paths := slices.DeleteFunc(slices.Clone(s.peer.Paths), func(p *route.Path) bool {
		_, lowest := Reliability(p.Path)
		return !p.Usable() || lowest < s.params.MinFactor || policy.Trust(p.Path) < s.minimum
	})
	var primary *route.Path
	if len(s.paths) > 0 {
		primary = s.paths[0]
	}
	if s.shares() {
		paths = s.sharedFirst(paths, primary)
	} else {
		paths = s.mostReliableFirst(paths, primary)
	}
	for _, f := range s.failed { // oldest first, so the latest to fail ends up last
		if i := slices.Index(paths, f.path); i >= 0 {
			paths = append(slices.Delete(paths, i, i+1), f.path)
		}
	}
	s.paths = paths[:min(len(paths), s.params.BackupPaths+1)]
	switch {
	case len(s.paths) > 0 && s.paths[0] != primary:
		s.moved(primary)
	case len(s.paths) == 0 && primary != nil && primary.Via.Up():
		s.broke = s.Clock.Now()
	}
}

// mostReliableFirst keeps the primary while it is sound: its relays' factors grow as it is used, so comparing again would only add noise.
func (s *Sender) mostReliableFirst(paths []*route.Path, primary *route.Path) []*route.Path {
	rank(paths, s.policy, func(p *route.Path) wire.Path { return p.Path })
	if i := slices.Index(paths, primary); i > 0 && s.Clock.Since(paths[0].Found) > settling &&
		flawsOf(s.policy, primary.Path) <= flawsOf(s.policy, paths[0].Path)+2*tolerance {
		return toFront(paths, i)
	}
	return paths
}

// moved follows a change of the primary. old is nil if there was none.
func (s *Sender) moved(old *route.Path) {
	silent := s.timeouts > 0
	s.timeouts = 0
	switch lost := old == nil || !old.Usable() || !slices.Contains(s.peer.Paths, old); {
	case s.paced():
		s.resume(old == nil, silent)
	case lost && s.floor < s.next:
		s.resend(s.Clock.Now())
	}
}

// settling is how long a newly found path can displace the primary on its PRF alone.
const settling = time.Second

// Readiness implements strategy.Sender.
func (s *Sender) Readiness() strategy.Readiness {
	switch {
	case len(s.paths) > 0 || !s.shares():
	case s.Clock.Since(s.broke) < repairTime:
		return strategy.Repairing
	case s.peer.Active == nil:
		return strategy.NoPath
	}
	return strategy.ReadinessOf(s.peer, len(s.paths))
}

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
	if s.paced() {
		return s.offer(s.next - 1)
	}
	if !s.timer.Pending() {
		s.timer.Set(s.retransmitTimeout())
	}
	return s.transmit(s.next - 1)
}

// SendContent implements strategy.Sender.
func (s *Sender) SendContent(c wire.Content) {
	// On a full channel a response is slow to come, and each repeat would make it slower.
	if len(c.Initiation) > 0 && s.paced() && !s.initiating.Try(s.Clock.Now(), longestTimeout/2, longestTimeout) {
		return
	}
	s.out.Send(strategy.WayOf(s.paths[0]), c)
}

func (s *Sender) transmit(number uint32) int {
	t, path := s.slot(number), s.paths[0]
	if s.dequeue(t); t.tries > 0 {
		s.Out.Count(output.Retransmissions)
	}
	t.tries, t.last, t.unhurried = t.tries+1, s.Clock.Now(), s.mayWait()
	if len(path.Hops) > 1 {
		s.Trust.Entrusted(path.Via.ID)
	}
	// After a timeout the relays' upkeep is not relied on, so a broken link is reported.
	routed := s.shares() && path == s.peer.Active && s.timeouts == 0
	way := strategy.WayOf(path)
	way.Unaudited = s.proven()
	return s.out.Send(way, wire.Content{
		Packet: t.packet, Sequence: wire.Sequence{Number: number, Floor: s.floor, Unhurried: t.unhurried, Routed: routed},
	})
}

// resend sends again every waiting packet that was last sent before a moment.
func (s *Sender) resend(before time.Time) {
	for number := s.floor; number < s.next; number++ {
		switch t := s.slot(number); {
		case !t.waiting || t.last.After(before):
		case s.expired(t):
			s.giveUp(t)
		case len(s.paths) > 0:
			s.transmit(number)
		}
	}
	s.advance()
}

func (s *Sender) expired(t *slot) bool {
	longest := lifetime
	if s.paced() {
		longest = pacedLifetime
	}
	return t.tries >= mostTries || s.Clock.Since(t.first) > longest
}

func (s *Sender) giveUp(t *slot) {
	if s.dequeue(t); t.waiting {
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

// rounds returns after how many timeouts in a row a path has failed.
func (s *Sender) rounds() int {
	if s.shares() && s.throttle.idle() { // the relays chose it, and a full channel does not explain its silence
		return min(s.params.Retransmissions, 1) + 1
	}
	return s.params.Retransmissions + 1
}

// timeout retransmits, and after too many rounds goes on to a backup path, or to a new discovery.
func (s *Sender) timeout() {
	before := s.Clock.Now().Add(-s.retransmitTimeout() / 2)
	if s.timeouts++; len(s.paths) == 0 {
		if !s.shares() || s.Clock.Since(s.throttle.offered) > longestTimeout && s.Readiness() != strategy.Repairing {
			s.Rediscover(s.peer.ID, s)
		}
	} else if s.timeouts%s.rounds() == 0 {
		primary := s.paths[0]
		s.Out.Count(output.PathFailures)
		s.failed = append(slices.DeleteFunc(s.failed, func(f failure) bool { return f.path == primary }), failure{primary, s.Clock.Now()})
		if len(s.failed) >= len(s.paths) {
			s.Rediscover(s.peer.ID, s)
		}
		s.Changed(s.peer.ID)
	}
	if s.paced() {
		s.probe()
	} else {
		s.resend(before)
	}
	if s.floor < s.next {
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
	var latest *slot // the one that was sent last, of those that were not taken for lost
	arrived, end := 0, min(uint64(s.next), uint64(p.Next)+8*uint64(len(p.Beyond)))
	for number := s.floor; uint64(number) < end; number++ {
		i, t := number-p.Next, s.slot(number)
		if covered := number < p.Next || p.Beyond[i/8]>>(i%8)&1 == 1; !t.waiting || !covered {
			continue
		}
		if t.waiting, arrived = false, arrived+1; t.tries == 1 {
			newest = t
		}
		if !t.queued && (latest == nil || t.last.After(latest.last)) {
			latest = t
		}
		s.dequeue(t)
	}
	s.timeouts = 0
	s.advance()
	if newest != nil {
		s.sampleRTT(newest)
	}
	if s.paced() {
		s.repace(arrived, latest)
		return
	}
	if newest != nil && len(p.Beyond) > 0 { // there is a gap, so packets sent well before the newest are taken as lost
		s.resend(newest.last.Add(-s.rtt/4 - time.Microsecond))
	}
	if s.timer.Stop(); s.floor < s.next {
		s.timer.Set(max(s.retransmitTimeout()-s.Clock.Since(s.slot(s.floor).last), ackDelay))
	}
}

func (s *Sender) sampleRTT(t *slot) {
	sample := s.Clock.Since(t.last)
	if t.unhurried && s.rtt > 0 && sample > s.retransmitTimeout() { // the destination has probably held the acknowledgement back
		return
	}
	if s.rtt == 0 {
		s.rtt, s.spread = max(sample, 1), sample/2
		return
	}
	s.spread += ((sample - s.rtt).Abs() - s.spread) / 4
	s.rtt += (sample - s.rtt) / 8
}
