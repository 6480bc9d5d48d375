package sim

import (
	"net/netip"
	"time"

	"meshd/internal/proto/clock"
)

// Linux's constants.
const (
	synTimeout     = time.Second
	leastTimeout   = 200 * time.Millisecond // added to the round-trip time
	longestTimeout = 120 * time.Second
	initialWindow  = 10
	// segmentSize fits into any path, wrapped or not, so that no MSS needs to be agreed.
	segmentSize = 1000
)

// socket is one end of a Connection: NewReno without delayed acknowledgements
// or a FIN. The SYN has sequence number 0, so the data begins at 1.
type socket struct {
	conn *Connection
	host *Host
	addr netip.AddrPort
	peer *socket
	sent *Flow

	written              uint32 // bytes that the program has given it to send
	acknowledged, next   uint32
	recovery             uint32 // a loss is being repaired until this is acknowledged
	window, threshold    float64
	limit                int // of window, in segments
	duplicates, timeouts int
	rtt                  time.Duration
	timed                uint32 // the acknowledgement that will measure rtt; 0 for none
	timedAt              time.Time
	timer                *clock.Timer

	expected uint32
	early    map[uint32]uint32 // from the start of each segment that came out of order to its end
}

func newSocket(c *Connection, h *Host, addr netip.AddrPort, limit int) *socket {
	s := &socket{
		conn: c, host: h, addr: addr, sent: &Flow{world: c.world, source: h}, early: map[uint32]uint32{},
		window: initialWindow, threshold: float64(limit), limit: limit,
	}
	s.timer = c.world.clock.NewTimer(s.expire)
	return s
}

func (s *socket) received() int { return max(0, int(s.expected)-1) }

func (s *socket) transmit(g segment) {
	if s.conn.stopped {
		return
	}
	if g.ack, g.serial = s.expected, uint32(len(s.sent.Datagrams)); s.expected > 0 {
		g.flags |= flagACK
	}
	s.sent.Datagrams = append(s.sent.Datagrams, Datagram{Sent: s.host.world.Now()})
	s.host.Send(g.packet(s.addr, s.peer.addr), 0)
}

// sendFrom sends the segment that starts at seq, and returns its end.
func (s *socket) sendFrom(seq uint32) uint32 {
	if seq == 0 {
		s.transmit(segment{flags: flagSYN})
		return 1
	}
	size := min(segmentSize, s.written+1-seq)
	g := segment{seq: seq, size: int(size)}
	if seq+size > s.written { // the end of what the program wrote
		g.flags = flagPSH
	}
	s.transmit(g)
	return seq + size
}

// push sends what the window allows.
func (s *socket) push() {
	room := func() bool { return int(s.next-s.acknowledged) < min(int(s.window), s.limit)*segmentSize }
	for s.next == 0 || s.acknowledged > 0 && s.next <= s.written && room() {
		if s.next = s.sendFrom(s.next); s.timed == 0 {
			s.timed, s.timedAt = s.next, s.host.world.Now()
		}
	}
	if s.acknowledged < s.next && !s.timer.Pending() {
		s.timer.Set(s.timeout())
	}
}

func (s *socket) timeout() time.Duration {
	base := leastTimeout + s.rtt
	if s.acknowledged == 0 {
		base = synTimeout
	}
	return min(base<<min(s.timeouts, 10), longestTimeout)
}

func (s *socket) expire() {
	if s.conn.stopped {
		return
	}
	s.timeouts++
	s.recover()
	s.window = 1
	s.timer.Set(s.timeout())
}

func (s *socket) recover() {
	s.threshold = max(2, float64(s.next-s.acknowledged)/segmentSize/2)
	s.window, s.recovery = s.threshold, s.next
	s.retransmit()
}

func (s *socket) retransmit() {
	s.timed = 0 // the answer to a repeated segment times nothing
	s.sendFrom(s.acknowledged)
}

func (s *socket) receive(g segment) {
	end := g.seq + uint32(g.size)
	if g.flags&flagSYN != 0 {
		end++
	}
	if end > g.seq && g.seq >= s.expected {
		s.early[g.seq] = end
	}
	for s.early[s.expected] != 0 {
		start := s.expected
		s.expected = s.early[start]
		delete(s.early, start)
		s.conn.advanced()
	}
	if g.flags&flagACK != 0 {
		s.acknowledge(g.ack, end == g.seq)
	}
	before := len(s.sent.Datagrams)
	s.push()
	switch {
	case end == g.seq, len(s.sent.Datagrams) > before:
	case s.acknowledged == 0: // the client has repeated its SYN
		s.retransmit()
	default:
		s.transmit(segment{seq: s.next})
	}
}

func (s *socket) acknowledge(ack uint32, bare bool) {
	if ack == s.acknowledged && bare && ack < s.next {
		if s.duplicates++; s.duplicates == 3 && ack >= s.recovery {
			s.recover()
		}
	}
	if ack <= s.acknowledged || ack > s.next {
		return
	}
	if s.timed != 0 && ack >= s.timed {
		s.rtt += (s.host.world.Now().Sub(s.timedAt) - s.rtt) / 4
		s.timed = 0
	}
	s.acknowledged, s.duplicates, s.timeouts = ack, 0, 0
	s.timer.Stop()
	if s.window < s.threshold {
		s.window++
	} else {
		s.window += 1 / s.window
	}
	if ack < s.recovery {
		s.retransmit()
	}
}
