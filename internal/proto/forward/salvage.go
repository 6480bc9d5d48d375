package forward

import (
	"hash/crc32"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	// salvagePause lets the interference pass, or the link be found dead and the route move.
	salvagePause = 60 * time.Millisecond
	mostSalvages = 3 // of one packet

	// A fast flow loses more at a break than is kept, and sends it again by itself. For a slow one, these are enough.
	mostKept    = 64
	longestKept = 5 * time.Second
	// resendGap keeps the packets that are sent again from colliding with each other on their way.
	resendGap = 20 * time.Millisecond
)

// salvageRate keeps salvage from adding to the load that caused the loss.
var salvageRate = clock.Rate{PerSecond: 5, Burst: 10}

// Salvager is step 4a of AOTDV's section 4.3: a packet that did not get across a link is sent again.
// A radio that gives up on a frame hands it back. Few drivers can be relied on for that, so the node also keeps
// the plain packets that it has lately sent, as in DSR's maintenance buffer (RFC 4728), and the link's probes ask after them.
type Salvager struct {
	forwarder *Forwarder
	bucket    clock.Bucket
	latest    [32]uint32 // checksums of the frames salvaged
	turn      int
	kept      []keptPacket // oldest first
}

type keptPacket struct {
	via          *link.Link
	at           time.Time
	sum          uint32
	acknowledged bool   // by a driver that had yet to prove itself
	packet       []byte // nil once it has been sent again
}

// NewSalvager returns a salvager that gives plain packets back to a forwarder.
func NewSalvager(f *Forwarder) *Salvager { return &Salvager{forwarder: f} }

// IsData reports whether a frame carries a packet, plain or wrapped.
func IsData(frame *wire.Envelope) bool {
	kind, _, _ := wire.Open(frame.Payload)
	return frame.Type != wire.EtherMesh || kind == wire.KindData
}

// Acknowledged takes a frame of data that the driver says has crossed.
func (s *Salvager) Acknowledged(l *link.Link, frame *wire.Envelope) {
	if l.Driver.Believed() {
		s.settle(l, frame)
	} else if i := s.find(l, frame); i >= 0 {
		s.kept[i].acknowledged = true
	}
}

func (s *Salvager) find(l *link.Link, frame *wire.Envelope) int {
	if frame.Type == wire.EtherMesh {
		return -1
	}
	sum := crc32.ChecksumIEEE(frame.Payload)
	return slices.IndexFunc(s.kept, func(k keptPacket) bool { return k.via == l && k.sum == sum })
}

// settle drops the copy of a frame whose fate is known, and reports whether it has been sent again already.
func (s *Salvager) settle(l *link.Link, frame *wire.Envelope) (repeated bool) {
	if i := s.find(l, frame); i >= 0 {
		l.Driver.Settle(s.kept[i].sum)
		repeated = s.kept[i].packet == nil
		s.kept = slices.Delete(s.kept, i, i+1)
	}
	return repeated
}

// Failed takes a frame of data that the radio gave up on.
func (s *Salvager) Failed(l *link.Link, frame *wire.Envelope) {
	env := s.forwarder.env
	if repeated := s.settle(l, frame); repeated || !s.mayRepeat(frame.Payload) || !s.bucket.Allow(env.Clock.Now(), salvageRate) {
		return
	}
	payload, plain := slices.Clone(frame.Payload), frame.Type != wire.EtherMesh
	env.Clock.After(salvagePause+env.Jitter(salvagePause), func() {
		if plain {
			s.resend(payload)
		} else if l.Up() { // a source route is not a relay's to change
			env.Out.SendCopy(l.Station, wire.EtherMesh, payload)
		}
	})
}

// Sent takes a plain packet that a tap saw leave.
func (s *Salvager) Sent(via *link.Link, p *ip.Packet) {
	if !via.Medium().LinkRetries || !via.Up() || len(p.Raw) > MTU || !p.Intact() {
		return
	}
	s.prune()
	if len(s.kept) == mostKept {
		s.kept = slices.Delete(s.kept, 0, 1)
	}
	sum := crc32.ChecksumIEEE(p.Raw)
	s.kept = append(s.kept, keptPacket{via: via, at: s.forwarder.env.Clock.Now(), sum: sum, packet: slices.Clone(p.Raw)})
	via.Driver.Doubt(sum)
}

func (s *Salvager) prune() {
	s.kept = slices.DeleteFunc(s.kept, func(k keptPacket) bool {
		return s.forwarder.env.Clock.Since(k.at) > longestKept
	})
}

// Lost sends again what a link that has failed may not have delivered. The first of those packets may then arrive twice.
func (s *Salvager) Lost(l *link.Link) {
	// An acknowledgement is doubted only where a break is slow to be noticed, and so would cost many packets.
	doubted := l.Driver.Flatters() && l.Medium().ProbePause > 0
	s.repeat(func(k keptPacket) bool {
		return k.via == l && !k.at.Before(l.SignOfLife()) && (!k.acknowledged || doubted)
	})
}

// Missing sends again the packets that a neighbour says it did not get.
func (s *Salvager) Missing(from *link.Link, m *wire.Missing) {
	s.repeat(func(k keptPacket) bool {
		return k.via == from && slices.Contains(m.Packets, k.sum) && !from.Driver.Doubts(k.sum) && s.bucket.Allow(s.forwarder.env.Clock.Now(), salvageRate)
	})
}

func (s *Salvager) repeat(lost func(keptPacket) bool) {
	s.prune()
	var wait time.Duration
	for i, k := range s.kept {
		if k.packet != nil && lost(k) && s.mayRepeat(k.packet) {
			s.forwarder.env.Clock.After(wait, func() { s.resend(k.packet) })
			s.kept[i].packet, wait = nil, wait+resendGap
		}
	}
}

// mayRepeat counts one more salvage of a frame, unless it has had its share.
func (s *Salvager) mayRepeat(payload []byte) bool {
	sum, before := crc32.ChecksumIEEE(payload), 0
	for _, old := range s.latest {
		if old == sum {
			before++
		}
	}
	if before < mostSalvages {
		s.latest[s.turn], s.turn = sum, (s.turn+1)%len(s.latest)
	}
	return before < mostSalvages
}

func (s *Salvager) resend(packet []byte) {
	if p, ok := ip.Parse(packet); ok && p.Whole() && len(p.Raw) <= MTU {
		s.forwarder.current = p
		s.forwarder.send(0)
	}
}
