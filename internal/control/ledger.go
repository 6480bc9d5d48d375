package control

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"meshd/internal/ledger"
	"meshd/internal/wire"
)

// Ledger is what a node knows of the books.
type Ledger struct {
	Bank    *Peer `json:"bank,omitempty"` // this node's, if it has one
	Serving bool  `json:"serving"`        // this node is a bank
	// Accounts has every account at a bank. Elsewhere it has this node's, once the bank has answered.
	Accounts []Account `json:"accounts"`
	// Reports is how many reports wait here for a bank, and Unsettled what they will add to each account.
	Reports   int      `json:"unsettled_reports"`
	Unsettled []Amount `json:"unsettled"`
	Trouble   string   `json:"trouble,omitempty"` // with the file
}

// Amount is a sum of money, which is negative for a node that owes.
type Amount struct {
	Account wire.NodeID `json:"account"`
	Name    wire.Name   `json:"name"`
	Amount  int64       `json:"amount"`
}

// Account is a row of "meshd ledger".
type Account struct {
	ID      wire.NodeID `json:"account"`
	Name    wire.Name   `json:"name"`
	Balance int64       `json:"balance"`
	// AgeSeconds is how long ago the bank said so.
	AgeSeconds int64 `json:"age_seconds"`
	// Reports and Unsettled are the Ledger's in this node's own row, and empty in the others.
	Reports   int      `json:"unsettled_reports"`
	Unsettled []Amount `json:"unsettled"`
}

// DescribeLedger copies the books of the node self.
func DescribeLedger(v ledger.View, self wire.NodeID, name Directory) *Ledger {
	l := &Ledger{Serving: v.Serving, Accounts: []Account{}, Reports: v.Reports, Unsettled: []Amount{}}
	if !v.Bank.IsZero() {
		l.Bank = &Peer{v.Bank, name(v.Bank)}
	}
	if v.DiskError != nil {
		l.Trouble = v.DiskError.Error()
	}
	for _, a := range v.Unsettled {
		l.Unsettled = append(l.Unsettled, Amount{a.ID, name(a.ID), a.Balance})
	}
	for _, a := range v.Accounts {
		account := Account{ID: a.ID, Name: name(a.ID), Balance: a.Balance, Unsettled: []Amount{}}
		if a.ID == self {
			account.Reports, account.Unsettled = l.Reports, slices.Clone(l.Unsettled)
		}
		if !v.Serving {
			account.AgeSeconds = int64(v.Own.Age / time.Second)
		}
		l.Accounts = append(l.Accounts, account)
	}
	return l
}

// LedgerText lays out the books for a person to read.
func (s Snapshot) LedgerText() string {
	l := s.Ledger
	if l == nil {
		return ""
	}
	text := l.accountsText()
	if l.Reports > 0 {
		var t table
		t.add("", "ACCOUNT", "NAME", "UNSETTLED")
		for _, a := range l.Unsettled {
			t.add("", a.Account.String(), string(a.Name), fmt.Sprintf("%+d", a.Amount))
		}
		text += fmt.Sprintf("\nReports that wait here for a bank: %d\n", l.Reports) + t.text(0)
	}
	if l.Trouble != "" {
		text += wrap("Warning: ", l.Trouble)
	}
	return text
}

func (l *Ledger) accountsText() string {
	switch {
	case len(l.Accounts) > 0:
	case l.Serving:
		return "This node is a bank, and has no accounts yet.\n"
	case l.Bank == nil:
		return "This node has no bank. Set priced.bank to a bank's id, or bank.serve to be one.\n"
	default:
		return wrap("", fmt.Sprintf("No balance is known, since the bank %s has not answered.", l.Bank.label()))
	}
	const stale = 5 // seconds
	var t table
	t.add("", "ACCOUNT", "NAME", "BALANCE")
	for _, a := range l.Accounts {
		note := fmt.Sprintf("as of %v ago, when the bank last answered", time.Duration(a.AgeSeconds)*time.Second)
		t.add(choose(a.AgeSeconds >= stale, note, ""), a.ID.String(), string(a.Name), strconv.FormatInt(a.Balance, 10))
	}
	return t.text(columnGap)
}

// LedgerCounters are the ledger's totals since the daemon started, and its gauges.
type LedgerCounters struct {
	Events map[string]uint64 `json:"events"` // by the name of a ledger.Event
	// Refused counts what this node refused as a bank, and Abandoned its own
	// reports that a bank refused. Both go by the name of a ledger.Refusal.
	Refused   map[string]uint64 `json:"refused"`
	Abandoned map[string]uint64 `json:"abandoned"`
	Unsettled int               `json:"unsettled_reports"`
	Balance   *int64            `json:"balance,omitempty"` // if it was asked for, and the bank has answered
}

// DescribeLedgerCounters names a ledger's counters.
func DescribeLedgerCounters(from ledger.Counters) LedgerCounters {
	c := LedgerCounters{Events: map[string]uint64{}, Refused: map[string]uint64{}, Abandoned: map[string]uint64{}, Unsettled: from.Unsettled}
	for e := range ledger.Events {
		c.Events[e.String()] = from.Events[e]
	}
	for r := range ledger.Refusals {
		c.Refused[r.String()], c.Abandoned[r.String()] = from.Refused[r], from.Abandoned[r]
	}
	return c
}
