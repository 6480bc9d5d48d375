package daemon

import (
	"context"
	"errors"
)

const mailboxSize = 16

var errStopping = errors.New("it is stopping")

// mailbox carries work from other goroutines to the loop.
type mailbox struct {
	work   chan func()
	closed chan struct{}
	wake   func()
}

func newMailbox(wake func()) *mailbox {
	return &mailbox{work: make(chan func(), mailboxSize), closed: make(chan struct{}), wake: wake}
}

// post has the loop run f, unless it ends first. The loop itself must not call it.
func (m *mailbox) post(f func()) {
	select {
	case m.work <- f:
		m.wake()
	case <-m.closed:
	}
}

// call is post, and waits for f. After an error f may yet run.
func (m *mailbox) call(ctx context.Context, f func()) error {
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
			return errStopping
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// deliver runs what has been posted so far.
func (m *mailbox) deliver() {
	for range len(m.work) {
		(<-m.work)()
	}
}

func (m *mailbox) close() { close(m.closed) }
