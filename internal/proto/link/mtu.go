package link

import (
	"log/slog"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	// sizeLifetime is how long a link's MTU is believed while it carries data.
	sizeLifetime = 5 * time.Minute
	// remeasurePause is the least time between two searches.
	remeasurePause = 5 * time.Second
	// sizeStep is how close to the true MTU a search gets.
	sizeStep = 8
)

// size finds the largest frame that really crosses the link. A tunnel or a
// bridge below us may lose large frames in silence, while probes pass.
type size struct {
	ceiling int // the smaller of the two interfaces' MTUs
	mtu     int
	sized   time.Time

	passes, fails int // bounds of the search in progress
	trying        int
	attempt       *unacknowledged
	sizing        *clock.Timer
}

// MTU returns the size of the largest payload that the link carries.
func (l *Link) MTU() int { return l.mtu }

func (l *Link) verifySize() {
	if l.table.Clock.Since(l.sized) >= sizeLifetime {
		l.RemeasureMTU()
	}
}

// RemeasureMTU measures the link's MTU again, because packets were lost on it.
// It does nothing on a radio whose reports are reliable, since that would have
// reported the large frames as failed.
func (l *Link) RemeasureMTU() {
	underWayOrRecent := l.sizing.Pending() || l.table.Clock.Since(l.sized) < remeasurePause
	if l.closed || l.Driver.Reliable() || underWayOrRecent {
		return
	}
	l.sized, l.passes, l.fails = l.table.Clock.Now(), wire.MinMTU, l.ceiling+1
	l.probeSize(l.ceiling)
}

func (l *Link) probeSize(size int) {
	padding := wire.AppendPadding(nil, size-wire.ControlOverhead-ackWantedSize)
	l.trying = size
	l.attempt = l.numbered(wire.KindUnicast, padding, func() {
		if l.trying == size {
			l.passes = size
			l.narrow()
		}
	})
	l.trySize()
}

func (l *Link) trySize() {
	switch {
	case l.stalled: // small frames fail too, so the search is abandoned
		l.sized, l.trying = time.Time{}, 0
	case l.attempt.tries < 2*l.tries():
		if l.attempt.tries > 0 {
			l.Probe()
		}
		l.try(l.attempt)
		l.sizing.Set(l.RoundTrip.timeout())
	default:
		l.fails = l.trying
		l.narrow()
	}
}

func (l *Link) narrow() {
	if l.fails-l.passes > sizeStep {
		l.probeSize((l.passes + l.fails) / 2)
		return
	}
	l.sizing.Stop()
	l.trying = 0
	if l.mtu == l.passes {
		return
	}
	l.mtu = l.passes
	if l.mtu < l.ceiling {
		l.table.Out.Log(slog.LevelWarn, "a link loses large frames, so routes over it get a smaller MTU",
			output.Node("neighbor", l.ID), slog.String("interface", l.iface.Name), slog.Int("mtu", l.mtu))
	}
	l.table.handler.LinkChanged(l)
}
