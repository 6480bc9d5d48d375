package ledger

import (
	"time"

	"meshd/internal/wire"
)

const (
	// The first query may only start a route discovery, so the second follows soon.
	firstRequery    = 200 * time.Millisecond
	inquiryPatience = 2 * time.Second
)

// Balance is a bank's last word on this node's account.
type Balance struct {
	Known  bool // false until the bank has answered
	Amount int64
	Age    time.Duration
}

// inquiry asks the bank for this node's balance, for a short while after someone wants it.
type inquiry struct {
	nonce      uint64
	due, until time.Time // zero while nobody is asking
	pause      time.Duration

	amount int64
	heard  time.Time
}

func (q *inquiry) open() bool { return !q.until.IsZero() }

func (q *inquiry) begin(now time.Time) {
	if !q.open() {
		// The time tells this inquiry from those before a restart.
		q.nonce = max(q.nonce+1, uint64(now.UnixNano()))
		q.due, q.until, q.pause = now, now.Add(inquiryPatience), firstRequery
	}
}

func (q *inquiry) close() { q.due, q.until = time.Time{}, time.Time{} }

func (q *inquiry) send(now time.Time, bank wire.NodeID, out *outbox) {
	switch {
	case reached(now, q.until):
		q.close()
	case reached(now, q.due):
		out.post(bank, query{q.nonce})
		q.due, q.pause = sooner(now.Add(q.pause), q.until), 2*q.pause
	}
}

// answered takes the first answer to the latest inquiry, even after the wait is over.
func (q *inquiry) answered(now time.Time, b balance) {
	if q.nonce != 0 && b.nonce == q.nonce {
		q.amount, q.heard = b.amount, now
		q.nonce++
		q.close()
	}
}

func (q *inquiry) balance(now time.Time) Balance {
	if q.heard.IsZero() {
		return Balance{}
	}
	return Balance{Known: true, Amount: q.amount, Age: now.Sub(q.heard)}
}
