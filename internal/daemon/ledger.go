package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"

	"meshd/internal/control"
	"meshd/internal/ledger"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	ledgerFile = "ledger.db"
	// outboxSize is how many of the ledger's datagrams can wait for the loop. It sends again what is lost.
	outboxSize = 256
)

// books is the ledger, which is not opened until the node has a use for it.
type books struct {
	ledgerPath string
	ledger     *ledger.Service // nil until then, and after ledgerErr
	ledgerErr  error
}

type letter struct {
	to      wire.NodeID
	payload []byte
}

// startLedger reads any file before the loop starts, since a large one takes a while.
func (d *daemon) startLedger(path string) error {
	d.ledgerPath = path
	d.atExit(func() error {
		if d.ledger != nil {
			d.log.failure("the last claims for payment were not saved", d.ledger.Close())
		}
		return nil
	})
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) && !d.banks() {
		return nil
	}
	if d.openLedger(); d.ledgerErr != nil && d.config.ServeBank {
		return fmt.Errorf("this node is a bank, and cannot start without its ledger: %w", d.ledgerErr)
	}
	d.warnOfLedger()
	return nil
}

// banks reports whether the node is a bank or has one.
func (d *daemon) banks() bool { return d.config.ServeBank || !d.config.Node.Priced.Bank.IsZero() }

func (d *daemon) openLedger() {
	if d.ledger != nil || d.ledgerErr != nil {
		return
	}
	outbox := make(chan letter, outboxSize)
	d.ledger, d.ledgerErr = ledger.Open(ledger.Config{
		Path: d.ledgerPath, Self: d.node.Self(d.now).ID, Bank: d.config.Node.Priced.Bank, Serve: d.config.ServeBank,
		Log: slog.New(logHandler{book: d.log}),
		Send: func(to wire.NodeID, payload []byte) {
			select {
			case outbox <- letter{to, payload}:
			default:
			}
		},
	})
	if d.ledgerErr == nil {
		d.helpers.Go(func() { d.carryLetters(outbox) })
	}
}

// carryLetters waits for the loop, which the ledger must not.
func (d *daemon) carryLetters(outbox <-chan letter) {
	for {
		select {
		case l := <-outbox:
			d.mailbox.post(func() { d.node.SendDatagram(d.now, l.to, l.payload) })
		case <-d.mailbox.closed:
			return
		}
	}
}

func (d *daemon) warnOfLedger() {
	if d.ledgerErr != nil {
		d.warn(aboutLedger, "until meshd restarts, this node routes without a ledger, so it is no bank and reports no payments: "+d.ledgerErr.Error())
	}
}

func (d *daemon) reconfigureLedger() {
	if d.ledger != nil {
		d.ledger.Reconfigure(d.config.Node.Priced.Bank, d.config.ServeBank)
	} else if d.banks() {
		d.openLedger()
		d.warnOfLedger()
	}
}

func (d *daemon) feedLedger(actions *output.Actions) {
	if d.openLedger(); d.ledger == nil {
		d.warnOfLedger()
		return
	}
	for _, claim := range actions.Claims {
		d.ledger.Claim(claim)
	}
	for _, datagram := range actions.Datagrams {
		d.ledger.Receive(datagram.From, datagram.Payload)
	}
}

// readBooks waits for the ledger, so the loop must not call it.
func (d *daemon) readBooks(ctx context.Context) (ledger.View, error) {
	var b books
	var bank wire.NodeID
	if err := d.takeTurn(ctx, func() { b, bank = d.books, d.config.Node.Priced.Bank }); err != nil {
		return ledger.View{}, err
	}
	if b.ledger == nil {
		return ledger.View{Bank: bank, DiskError: b.ledgerErr}, nil
	}
	return b.ledger.View(ctx)
}

func (d *daemon) countLedger(withBalance bool) control.LedgerCounters {
	if d.ledger == nil {
		return control.DescribeLedgerCounters(ledger.Counters{})
	}
	counters := control.DescribeLedgerCounters(d.ledger.Counters())
	if withBalance {
		if balance := d.ledger.Balance(); balance.Known {
			counters.Balance = &balance.Amount
		}
	}
	return counters
}

// logHandler lets the ledger write to the logbook. It has no use for groups.
type logHandler struct {
	book  *logbook
	attrs []slog.Attr
}

func (logHandler) Enabled(context.Context, slog.Level) bool { return true }

func (h logHandler) Handle(_ context.Context, r slog.Record) error {
	h.book.write(r.Level, r.Message, slices.AppendSeq(slices.Clone(h.attrs), r.Attrs)...)
	return nil
}

func (h logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return logHandler{h.book, slices.Concat(h.attrs, attrs)}
}

func (h logHandler) WithGroup(string) slog.Handler { return h }
