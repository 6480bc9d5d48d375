package multicast

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/wire"
)

// The medium table gives the ration of one origin. The others are multiples of it, each
// larger than the one before, so that what one origin or one neighbour takes leaves room for the rest.
const (
	originShare    = 1
	relayedShare   = 1.5 // of one origin's, sent on one interface; the extra is for repairs
	neighborShare  = 2.5 // taken from one neighbour
	interfaceShare = 3   // sent on one interface, and also taken on one
)

// forgeryRate is how many bad signatures a neighbour may bring before its packets go unchecked and are dropped.
var forgeryRate = clock.Rate{PerSecond: 5, Burst: 20}

// meter counts packets and bytes against a share of a ration.
type meter struct{ packets, bytes clock.Bucket }

// charge is a meter with the share that it allows.
type charge struct {
	*meter
	share float64
}

// take charges a packet to all the meters if each has room for it, and otherwise to none.
func take(now time.Time, ration medium.Ration, size int, charges ...charge) bool {
	scaled := func(r clock.Rate, share float64) clock.Rate {
		return clock.Rate{PerSecond: r.PerSecond * share, Burst: int(float64(r.Burst) * share)}
	}
	for _, c := range charges {
		if !c.packets.Ready(now, scaled(ration.Packets, c.share)) || !c.bytes.Ready(now, scaled(ration.Bytes, c.share)) {
			return false
		}
	}
	for _, c := range charges {
		c.packets.Spend(now, scaled(ration.Packets, c.share), 1)
		c.bytes.Spend(now, scaled(ration.Bytes, c.share), size)
	}
	return true
}

type originOn struct {
	origin wire.NodeID
	on     *link.Neighborhood
}

type rations struct {
	own         meter
	origins     clock.Keyed[originOn, meter]
	neighbors   clock.Keyed[*link.Link, meter]
	sent, taken clock.Keyed[*link.Neighborhood, meter]
	forgeries   clock.Buckets[*link.Link]
	interests   clock.Bucket
}

func (r *rations) mayOriginate(now time.Time, ration medium.Ration, size int) bool {
	return take(now, ration, size, charge{&r.own, originShare})
}

func (r *rations) maySend(now time.Time, on *link.Neighborhood, origin wire.NodeID, size int) bool {
	return take(now, on.Medium().Multicast, size, charge{r.origins.At(originOn{origin, on}), relayedShare}, charge{r.sent.At(on), interfaceShare})
}

// mayCheck reports whether a new packet from a neighbour may cost a signature check.
func (r *rations) mayCheck(now time.Time, from *link.Link, size int) bool {
	return r.forgeries.At(from).Ready(now, forgeryRate) &&
		take(now, from.Medium().Multicast, size, charge{r.neighbors.At(from), neighborShare}, charge{r.taken.At(from.Neighborhood()), interfaceShare})
}

func (r *rations) forged(now time.Time, from *link.Link) { r.forgeries.Allow(now, from, forgeryRate) }
