package ledger

import (
	"errors"
	"log/slog"
	"time"

	"meshd/internal/wire"
)

// writePause is the least time between two transactions, for the sake of SD cards.
const writePause = time.Second

// outbox takes what the reporter and the bank have to say and to count.
type outbox struct {
	queued   []addressed
	counters Counters
}

// addressed is a message, and the node that it is for.
type addressed struct {
	to wire.NodeID
	message
}

func (o *outbox) post(to wire.NodeID, m message) { o.queued = append(o.queued, addressed{to, m}) }
func (o *outbox) count(e Event)                  { o.counters.Events[e]++ }

// ledger is all of a node's logic. It has no clock and no goroutine: after each
// run of inputs, and at its deadline, its owner calls tick.
type ledger struct {
	outbox
	self  wire.NodeID
	serve bool
	send  func(to wire.NodeID, payload []byte)
	log   *slog.Logger

	reporter reporter
	bank     bank
	inquiry  inquiry

	store     *store
	nextWrite time.Time
	diskErr   error // of the last write
}

func newLedger(now time.Time, c Config) (*ledger, error) {
	l := &ledger{self: c.Self, send: c.Send, log: c.Log, store: &store{path: c.Path}, nextWrite: now}
	if l.log == nil {
		l.log = slog.New(slog.DiscardHandler)
	}
	l.bank = bank{outbox: &l.outbox, self: c.Self, caps: defaultCaps}
	l.reporter = reporter{outbox: &l.outbox, log: l.log, byKey: map[consentKey]*unsettled{}, ended: map[consentKey]bool{}}
	l.reconfigure(now, c.Bank, c.Serve)
	err := l.store.read(func(t *tables) {
		t.eachReport(func(u *unsettled) { l.reporter.enqueue(now, u) })
	})
	if err != nil {
		return nil, errors.Join(err, l.store.close())
	}
	return l, nil
}

func (l *ledger) reconfigure(now time.Time, bank wire.NodeID, serve bool) {
	if serve && bank.IsZero() {
		bank = l.self
	}
	if l.serve = serve; !serve {
		l.bank.discard()
	}
	if bank != l.reporter.bank {
		l.reporter.redirect(now, bank)
		l.inquiry = inquiry{}
	}
}

func (l *ledger) receive(now time.Time, from wire.NodeID, datagram []byte) {
	switch m, err := decode(datagram); {
	case errors.Is(err, errUnsupported):
		l.count(Unsupported)
	case err != nil:
		l.count(Malformed)
	default:
		l.handle(now, from, m)
	}
}

func (l *ledger) handle(now time.Time, from wire.NodeID, m message) {
	switch m := m.(type) {
	case report:
		if l.serves(now, from) {
			l.bank.take(from, m)
		}
	case backlogged:
		if l.serves(now, from) {
			l.bank.enqueue(from, batchedReport{report: m.report, backlog: true})
		}
	case query:
		var amount int64
		if l.serves(now, from) && l.read(func(t *tables) { amount, _ = t.balance(from) }) == nil {
			l.post(from, balance{m.nonce, amount})
		}
	case ack:
		l.reporter.acknowledged(now, from, m)
	case refusal:
		l.reporter.refused(now, from, m)
	case balance:
		if from == l.reporter.bank {
			l.inquiry.answered(now, m)
		}
	}
}

// serves reports whether to answer as a bank. A node that is none keeps silent
// rather than refuse, so that reports wait until its owner has set bank.serve.
func (l *ledger) serves(now time.Time, from wire.NodeID) bool {
	if !l.serve {
		l.count(NotServed)
		return false
	}
	return l.bank.admit(now, from)
}

func (l *ledger) wantBalance(now time.Time) {
	if !l.reporter.bank.IsZero() {
		l.inquiry.begin(now)
	}
}

// deadline returns when tick is next due, or the zero time while there is nothing to do.
func (l *ledger) deadline() time.Time {
	return sooner(sooner(l.reporter.sendBy, l.inquiry.due), l.writeBy())
}

func (l *ledger) writeBy() time.Time {
	switch {
	case len(l.bank.batch) > 0:
		return l.nextWrite
	case l.reporter.saveBy.IsZero():
		return time.Time{}
	}
	return later(l.reporter.saveBy, l.nextWrite)
}

func (l *ledger) tick(now time.Time) {
	l.reporter.send(now)
	l.inquiry.send(now, l.reporter.bank, &l.outbox)
	l.deliver(now)
	if reached(now, l.writeBy()) {
		l.write(now, reached(now, l.reporter.saveBy))
	}
}

// deliver empties the outbox. What is for this node needs no datagram.
func (l *ledger) deliver(now time.Time) {
	for i := 0; i < len(l.queued); i++ { // handling a message may queue more
		if next := l.queued[i]; next.to == l.self {
			l.handle(now, l.self, next.message)
		} else {
			l.send(next.to, encode(next.message))
		}
	}
	l.queued = nil
}

// write settles the bank's batch, and if asked saves the reporter's queue in the same transaction.
func (l *ledger) write(now time.Time, save bool) {
	wrote, err := l.store.update(func(t *tables) {
		if l.bank.settle(t); save {
			l.reporter.save(t)
		}
	})
	switch {
	case err != nil && l.diskErr == nil:
		l.log.Error("the ledger cannot be written; reports wait, and nothing is acknowledged", "error", err)
	case err == nil && l.diskErr != nil:
		l.log.Info("the ledger can be written again")
	}
	if l.nextWrite, l.diskErr = now.Add(writePause), err; err != nil {
		l.count(DiskErrors)
		l.bank.discard()
		return
	}
	if wrote {
		l.count(Writes)
	}
	if save {
		l.reporter.saved()
	}
	l.bank.committed()
	l.deliver(now)
}

func (l *ledger) read(look func(*tables)) error {
	err := l.store.read(look)
	if err != nil {
		l.count(DiskErrors)
	}
	return err
}

// close writes whatever is still in memory.
func (l *ledger) close(now time.Time) (err error) {
	l.reporter.send(now)
	l.deliver(now)
	if len(l.bank.batch) > 0 {
		l.write(now, false)
		err = l.diskErr
	}
	if l.reporter.unsaved() {
		l.write(now, true)
		err = l.diskErr
	}
	return errors.Join(err, l.store.close())
}
