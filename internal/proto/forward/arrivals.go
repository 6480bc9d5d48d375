package forward

import (
	"hash/crc32"
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// arrivals are the checksums of the latest plain packets that came over a radio.
// A flow that outruns them is sampled thinly too, and then nothing is asked for again.
type arrivals struct {
	sums []uint32
	turn int
}

const mostArrivals = 1024

func (a *arrivals) add(packet []byte) {
	if sum := crc32.ChecksumIEEE(packet); len(a.sums) < mostArrivals {
		a.sums = append(a.sums, sum)
	} else {
		a.sums[a.turn], a.turn = sum, (a.turn+1)%mostArrivals
	}
}

// Missing returns those of a neighbour's packets that did not come, or nil if there are none or the taps may have missed some.
func (o *Observer) Missing(from *link.Link, m *wire.Manifest) *wire.Missing {
	missing := slices.DeleteFunc(slices.Clone(m.Packets), func(sum uint32) bool { return slices.Contains(o.arrivals.sums, sum) })
	if len(missing) == 0 || !from.Medium().LinkRetries || !o.below.Witness.SawAll(longestKept) {
		return nil
	}
	return &wire.Missing{Packets: missing}
}
