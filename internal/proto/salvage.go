package proto

import (
	"hash/crc32"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// This file is step 4a of AOTDV's section 4.3. The node keeps no copy of what it
// sends, but a radio that gives up on a frame hands it back.

const (
	// salvagePause lets the interference pass, or the link be found dead and the route move.
	salvagePause = 60 * time.Millisecond
	mostSalvages = 3 // of one packet
)

// salvageRate keeps salvage from adding to the load that caused the loss.
var salvageRate = clock.Rate{PerSecond: 5, Burst: 10}

type salvaging struct {
	salvages clock.Bucket
	salvaged [32]uint32 // checksums of the latest
	turn     int
}

func (n *Node) salvage(l *link.Link, frame *wire.Envelope) {
	sum, before := crc32.ChecksumIEEE(frame.Payload), 0
	for _, old := range n.salvaged {
		if old == sum {
			before++
		}
	}
	kind, _, _ := wire.Open(frame.Payload)
	if frame.Type == wire.EtherMesh && kind != wire.KindData || before >= mostSalvages || !n.salvages.Allow(n.clock.Now(), salvageRate) {
		return
	}
	n.salvaged[n.turn], n.turn = sum, (n.turn+1)%len(n.salvaged)
	payload := slices.Clone(frame.Payload)
	plain := frame.Type != wire.EtherMesh
	n.clock.After(salvagePause+n.env.Jitter(salvagePause), func() {
		if p, ok := ip.Parse(payload); plain && ok && p.Whole() {
			n.Packet(n.clock.Now(), p.Raw)
		} else if !plain && l.Up() { // its route is not ours to change
			n.out.SendCopy(l.Station, wire.EtherMesh, payload)
		}
	})
}
