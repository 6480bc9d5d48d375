package worker

import (
	"sync"

	"meshd/internal/daemon/eventlog"
)

// Group owns the goroutines that work for the loop.
type Group struct {
	mailbox *Mailbox
	log     *eventlog.Log
	running sync.WaitGroup
}

// NewGroup returns a Group whose results go to mailbox.
func NewGroup(mailbox *Mailbox, log *eventlog.Log) *Group { return &Group{mailbox: mailbox, log: log} }

// Go runs work in a goroutine, which must end soon after the mailbox closes.
func (g *Group) Go(work func()) { g.running.Go(work) }

// Offload runs work in a goroutine, and then has the loop run the function that work returns.
func (g *Group) Offload(work func() (onLoop func())) {
	g.running.Go(func() { g.mailbox.Post(work()) })
}

// CloseLater spares the loop the tens of milliseconds that closing a packet socket takes.
func (g *Group) CloseLater(closeSocket func() error) {
	g.running.Go(func() { g.log.Failure("cannot close a socket", closeSocket()) })
}

// Wait waits for every goroutine. Close the mailbox first, or one may wait for the loop for ever.
func (g *Group) Wait() { g.running.Wait() }
