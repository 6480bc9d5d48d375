// Package worker keeps slow work off the daemon's loop, and carries the results back to it.
package worker

import (
	"context"
	"errors"
)

const mailboxSize = 16

// ErrStopping means that the loop has ended.
var ErrStopping = errors.New("it is stopping")

// Mailbox carries work from other goroutines to the loop.
type Mailbox struct {
	work   chan func()
	closed chan struct{}
	wake   func()
}

// NewMailbox returns a Mailbox that calls wake when there is work to Deliver.
func NewMailbox(wake func()) *Mailbox {
	return &Mailbox{work: make(chan func(), mailboxSize), closed: make(chan struct{}), wake: wake}
}

// Post has the loop run f, unless it ends first. The loop itself must not call it.
func (m *Mailbox) Post(f func()) {
	select {
	case m.work <- f:
		m.wake()
	case <-m.closed:
	}
}

// Call is Post, and waits for f. After an error f may yet run.
func (m *Mailbox) Call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	work := m.work
	for {
		select {
		case work <- func() { f(); close(done) }:
			work = nil
			m.wake()
		case <-done:
			return nil
		case <-m.closed:
			return ErrStopping
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Deliver runs what has been posted so far.
func (m *Mailbox) Deliver() {
	for range len(m.work) {
		(<-m.work)()
	}
}

// Close releases all who wait for the loop. Work that was not delivered is dropped.
func (m *Mailbox) Close() { close(m.closed) }

// Closed returns a channel that Close closes.
func (m *Mailbox) Closed() <-chan struct{} { return m.closed }
