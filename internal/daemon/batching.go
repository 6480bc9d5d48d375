package daemon

import (
	"log/slog"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/clock"
)

const (
	batchingPeriod = 100 * time.Millisecond
	// torrent is the packets in one period from which the daemon is a batch job, until they fall to half: about 60 Mbit/s.
	torrent = 500
)

// batching lets a torrent of wrapped packets pile up. A daemon that interrupts whoever shares its core
// for each few packets spends a fifth of the time on switching. At other times, it answers at once.
type batching struct {
	log *eventlog.Log
	set func(on bool) (moved bool, err error)

	timer   *clock.Timer
	packets int
	on      bool
	barred  bool // by a sandbox, or because the operator has chosen a policy
}

func newBatching(c *clock.Clock, log *eventlog.Log, set func(bool) (bool, error)) *batching {
	b := &batching{log: log, set: set}
	b.timer = c.NewTimer(b.review)
	return b
}

// count takes the packets that the daemon has passed on. A lone one starts no period, so that an idle node stays asleep.
func (b *batching) count(packets int) {
	switch {
	case b.timer.Pending():
		b.packets += packets
	case packets > 1 && !b.barred:
		b.timer.Set(batchingPeriod)
	}
}

func (b *batching) review() {
	if on := b.packets >= torrent || b.on && b.packets >= torrent/2; on != b.on {
		moved, err := b.set(on)
		if err != nil {
			b.log.Write(slog.LevelDebug, "cannot change the scheduling policy", slog.String("error", err.Error()))
		}
		b.on, b.barred = on && moved, !moved
	}
	if b.packets = 0; b.on {
		b.timer.Set(batchingPeriod)
	}
}
