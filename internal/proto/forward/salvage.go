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
)

// salvageRate keeps salvage from adding to the load that caused the loss.
var salvageRate = clock.Rate{PerSecond: 5, Burst: 10}

// Salvager is step 4a of AOTDV's section 4.3. The node keeps no copy of what it
// sends, but a radio that gives up on a frame hands it back.
type Salvager struct {
	forwarder *Forwarder
	bucket    clock.Bucket
	latest    [32]uint32 // checksums of the frames salvaged
	turn      int
}

// NewSalvager returns a salvager that gives plain packets back to a forwarder.
func NewSalvager(f *Forwarder) *Salvager { return &Salvager{forwarder: f} }

// Salvage sends a frame of data again that did not get across a link.
func (s *Salvager) Salvage(l *link.Link, frame *wire.Envelope) {
	env, plain := s.forwarder.env, frame.Type != wire.EtherMesh
	if kind, _, _ := wire.Open(frame.Payload); !plain && kind != wire.KindData {
		return
	}
	sum, before := crc32.ChecksumIEEE(frame.Payload), 0
	for _, old := range s.latest {
		if old == sum {
			before++
		}
	}
	if before >= mostSalvages || !s.bucket.Allow(env.Clock.Now(), salvageRate) {
		return
	}
	s.latest[s.turn], s.turn = sum, (s.turn+1)%len(s.latest)
	payload := slices.Clone(frame.Payload)
	env.Clock.After(salvagePause+env.Jitter(salvagePause), func() {
		if p, ok := ip.Parse(payload); plain && ok && p.Whole() && len(p.Raw) <= MTU {
			s.forwarder.current = p
			s.forwarder.send(0)
		} else if !plain && l.Up() { // a source route is not a relay's to change
			env.Out.SendCopy(l.Station, wire.EtherMesh, payload)
		}
	})
}
