package ns3

import (
	"context"

	"meshd/internal/sim"
)

// Baseline is one of ns-3's own routing protocols on the same radios. The
// world lends it a clock, and has no hosts. Its Run replaces the world's.
type Baseline struct {
	process
	sent []sentDatagram // by number, from 1
}

type sentDatagram struct {
	flow  *sim.Flow
	index int
}

// StartBaseline runs "aodv" or "olsr" on nodes that behave as given.
func StartBaseline(ctx context.Context, w *sim.World, protocol string, conducts []sim.Conduct, c Config) (*Baseline, error) {
	b := new(Baseline)
	b.world, b.handle = w, b.record
	return b, b.start(ctx, c, protocol, conducts)
}

// Open returns a flow of UDP datagrams with that many bytes of payload.
func (b *Baseline) Open(from, to, size int) *sim.Flow {
	return b.world.ForeignFlow(func(f *sim.Flow, index int) {
		b.sent = append(b.sent, sentDatagram{f, index})
		b.send(from, to, len(b.sent), size, false)
	})
}

// Sent returns, after Close, what the protocol handed to the radios, by kind of message.
func (b *Baseline) Sent() map[string]sim.Tally { return b.totals }

func (b *Baseline) record(e event) {
	if e.number == 0 {
		return // one of the protocol's own packets
	}
	sent := b.sent[e.number-1]
	if e.name == "arrived" {
		sent.flow.Arrive(sent.index, e.value)
		return
	}
	sent.flow.Datagrams[sent.index].Lose(map[string]sim.Loss{
		"dropped": sim.Dropped, "altered": sim.Altered, "failed": sim.Unacknowledged, "overflowed": sim.Overflowed,
	}[e.name])
}
