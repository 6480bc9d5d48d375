package daemon

import (
	"io"
	"log/slog"
	"testing"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/proto/clock"
)

// fakeLoop is what a side job needs of the loop, in virtual time.
type fakeLoop struct {
	clock    *clock.Clock
	log      *eventlog.Log
	warnings *warnings
	mailbox  *worker.Mailbox
	workers  *worker.Group
}

func newFakeLoop(t *testing.T) *fakeLoop {
	l := &fakeLoop{clock: clock.New(time.Unix(1, 0)), log: eventlog.New(io.Discard, slog.LevelInfo), mailbox: worker.NewMailbox(func() {})}
	l.warnings, l.workers = &warnings{log: l.log}, worker.NewGroup(l.mailbox, l.log)
	t.Cleanup(func() { must(t, l.log.Close()) })
	return l
}

// pass moves the clock, and fires the timers that are then due.
func (l *fakeLoop) pass(d time.Duration) {
	l.clock.Advance(l.clock.Now().Add(d))
	l.clock.Fire()
}

// settle waits for the workers, and handles their results.
func (l *fakeLoop) settle() {
	l.workers.Wait()
	l.mailbox.Deliver()
}
