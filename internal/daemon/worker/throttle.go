package worker

import (
	"context"
	"errors"
	"time"
)

// loopShare keeps a Throttle's calls to one part in so many of the loop's time.
const loopShare = 10

// ErrBusy means that the caller's time ran out before the loop got to it.
var ErrBusy = errors.New("it is too busy")

// Throttle lets clients run functions on the loop, one at a time, and within a
// fixed share of its time however often they ask. The loop itself must not use it.
type Throttle struct {
	mailbox *Mailbox
	// turn holds the time from which the next call may run. Taking it out locks the Throttle.
	turn chan time.Time
}

// NewThrottle returns a Throttle that reaches the loop through mailbox.
func NewThrottle(mailbox *Mailbox) *Throttle {
	t := &Throttle{mailbox: mailbox, turn: make(chan time.Time, 1)}
	t.turn <- time.Time{}
	return t
}

// Call has the loop run f, and waits for that. After an error f may yet run.
func (t *Throttle) Call(ctx context.Context, f func()) error {
	var next time.Time
	select {
	case next = <-t.turn:
		defer func() { t.turn <- next }()
	case <-ctx.Done():
		return ErrBusy
	}
	time.Sleep(min(time.Until(next), time.Second))
	var took time.Duration
	switch err := t.mailbox.Call(ctx, func() {
		began := time.Now()
		f()
		took = time.Since(began)
	}); {
	case errors.Is(err, ErrStopping):
		return err
	case err != nil:
		return ErrBusy
	}
	next = time.Now().Add((loopShare - 1) * took)
	return nil
}

// Poll has the loop run done again and again, until it returns true or ctx ends.
func (t *Throttle) Poll(ctx context.Context, done func() bool) error {
	const pause = 10 * time.Millisecond
	for {
		var finished bool
		if err := t.Call(ctx, func() { finished = done() }); err != nil || finished {
			return err
		}
		time.Sleep(pause)
	}
}
