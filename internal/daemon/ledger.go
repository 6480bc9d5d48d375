package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/ledger"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	ledgerFile = "ledger.db"
	// outboxSize is how many of the ledger's datagrams can wait for the loop. It sends again what is lost.
	outboxSize = 256
)

// bankRole is the part of the config that the ledger follows.
type bankRole struct {
	bank  wire.NodeID // zero if the node has none
	serve bool        // the node is a bank
}

func bankRoleOf(c config.Config) bankRole {
	return bankRole{bank: c.Node.Priced.Bank, serve: c.ServeBank}
}

func (r bankRole) needsLedger() bool { return r.serve || !r.bank.IsZero() }

// lazyLedger joins the ledger to the loop, and does not open it until the node has a use for it.
type lazyLedger struct {
	clock    *clock.Clock
	log      *eventlog.Log
	warnings *warnings
	mailbox  *worker.Mailbox
	workers  *worker.Group
	send     func(now time.Time, to wire.NodeID, payload []byte) // gives the node a datagram to send
	path     string
	self     wire.NodeID

	role    bankRole
	service *ledger.Service // nil until it is opened, and after err
	err     error
}

type outgoingDatagram struct {
	to      wire.NodeID
	payload []byte
}

// start opens a ledger that exists or is needed, before the loop runs, since reading a large one takes a while.
func (l *lazyLedger) start(role bankRole) error {
	l.role = role
	if _, err := os.Lstat(l.path); errors.Is(err, fs.ErrNotExist) && !role.needsLedger() {
		return nil
	}
	if l.open(); l.err != nil && role.serve {
		return fmt.Errorf("this node is a bank, and cannot start without its ledger: %w", l.err)
	}
	l.warn()
	return nil
}

func (l *lazyLedger) close() error {
	if l.service != nil {
		l.log.Failure("the last claims for payment were not saved", l.service.Close())
	}
	return nil
}

// open tries only once to open the ledger.
func (l *lazyLedger) open() {
	if l.service != nil || l.err != nil {
		return
	}
	outbox := make(chan outgoingDatagram, outboxSize)
	l.service, l.err = ledger.Open(ledger.Config{
		Path: l.path, Self: l.self, Bank: l.role.bank, Serve: l.role.serve, Log: l.log.Logger(),
		Send: func(to wire.NodeID, payload []byte) {
			select {
			case outbox <- outgoingDatagram{to, payload}:
			default:
			}
		},
	})
	if l.err == nil {
		l.workers.Go(func() { l.drainOutbox(outbox) })
	}
}

// drainOutbox passes the ledger's datagrams to the loop, so that the ledger itself never waits for it.
func (l *lazyLedger) drainOutbox(outbox <-chan outgoingDatagram) {
	for {
		select {
		case datagram := <-outbox:
			l.mailbox.Post(func() { l.send(l.clock.Now(), datagram.to, datagram.payload) })
		case <-l.mailbox.Closed():
			return
		}
	}
}

func (l *lazyLedger) warn() {
	if l.err != nil {
		l.warnings.set(aboutLedger, "until meshd restarts, this node routes without a ledger, so it is no bank and reports no payments: "+l.err.Error())
	}
}

func (l *lazyLedger) reconfigure(role bankRole) {
	l.role = role
	if l.service != nil {
		l.service.Reconfigure(role.bank, role.serve)
	} else if role.needsLedger() {
		l.open()
		l.warn()
	}
}

// feed gives the ledger what the node has for it.
func (l *lazyLedger) feed(claims []wire.Claim, datagrams []output.Datagram) {
	if l.open(); l.service == nil {
		l.warn()
		return
	}
	for _, claim := range claims {
		l.service.Claim(claim)
	}
	for _, datagram := range datagrams {
		l.service.Receive(datagram.From, datagram.Payload)
	}
}

// viewer returns a function that reads the accounts. That waits for the ledger, so it must be called outside the loop.
func (l *lazyLedger) viewer() func(context.Context) (ledger.View, error) {
	if l.service != nil {
		return l.service.View
	}
	view := ledger.View{Bank: l.role.bank, DiskError: l.err}
	return func(context.Context) (ledger.View, error) { return view, nil }
}

func (l *lazyLedger) counters(withBalance bool) control.LedgerCounters {
	if l.service == nil {
		return control.DescribeLedgerCounters(ledger.Counters{})
	}
	counters := control.DescribeLedgerCounters(l.service.Counters())
	if withBalance {
		if balance := l.service.Balance(); balance.Known {
			counters.Balance = &balance.Amount
		}
	}
	return counters
}
