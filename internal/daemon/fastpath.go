package daemon

import (
	"log/slog"
	"slices"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/clock"
	"meshd/internal/wire/sample"
)

const (
	// fastLevel is how thinly a flow of a few hundred Mbit/s is sampled. A slower one leaves the processor time to spare.
	fastLevel = 9
	// fastPathHold is the least time for which the fast path stays.
	fastPathHold = time.Minute
)

// fastPath asks for the kernel's fast path while very fast flows pass. The taps' policy shows them at no extra cost.
type fastPath struct {
	log      *eventlog.Log
	sampling func() sample.Policy
	set      func(wanted bool) (obstacle error)

	hold *clock.Timer // is pending while the fast path is wanted
	busy bool         // a fast flow has been seen during this hold
}

func newFastPath(c *clock.Clock, log *eventlog.Log, sampling func() sample.Policy, set func(bool) error) *fastPath {
	f := &fastPath{log: log, sampling: sampling, set: set}
	f.hold = c.NewTimer(f.review)
	return f
}

func (f *fastPath) needed() bool {
	policy := f.sampling()
	return policy.Paused || slices.ContainsFunc(policy.Rules, func(r sample.Rule) bool { return r.Level >= fastLevel })
}

// follow is called when the policy has changed.
func (f *fastPath) follow() {
	if f.busy = f.busy || f.needed(); !f.busy || f.hold.Pending() {
		return
	}
	f.hold.Set(fastPathHold)
	if obstacle := f.set(true); obstacle != nil {
		f.log.Write(slog.LevelDebug, "not using the fast path", slog.String("reason", obstacle.Error()))
	} else {
		f.log.Write(slog.LevelDebug, "using the fast path")
	}
}

func (f *fastPath) review() {
	if f.busy || f.needed() {
		f.busy = false
		f.hold.Set(fastPathHold)
		return
	}
	_ = f.set(false) // nothing stands in the way of that
}
