package ledger

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"time"

	"meshd/internal/wire"
)

const (
	maxReports = 4096
	// window is how many reports are in flight to one bank. Each bank has its own,
	// so that one out of reach holds up no other.
	window     = 32
	firstRetry = 750 * time.Millisecond
	lastRetry  = 5 * time.Second
	// saveDelay gives a bank in reach the time to make a write needless.
	saveDelay = 2 * time.Second
)

var reportRate = rate{interval: time.Second / 50, burst: 64}

// receipt is the highest count that a bank has acknowledged under a consent.
type receipt struct {
	bank    wire.NodeID
	settled uint32
}

// unsettled is the latest report of a consent, while it waits for the bank.
type unsettled struct {
	report
	key     consentKey
	receipt receipt

	due    time.Time
	pause  time.Duration
	saveBy time.Time // zero while the file has this count
	stored bool      // the file has some count
}

// reporter sees that each claim reaches its bank.
type reporter struct {
	*outbox
	log  *slog.Logger
	bank wire.NodeID // for consents that name none

	queue    []*unsettled // by how long they have gone without an answer
	byKey    map[consentKey]*unsettled
	receipts recent[consentKey, receipt] // of reports that have left the queue
	sending  allowance

	ended   map[consentKey]bool // still in the file
	eraseBy time.Time

	// sendBy and saveBy sum up the queue. A change sets sendBy, and send renews both.
	sendBy, saveBy time.Time
}

func (r *reporter) bankOf(k *wire.Consent) wire.NodeID { return cmp.Or(k.Bank, r.bank) }

// settled returns how much of u is settled at the bank that it now goes to.
func (r *reporter) settled(u *unsettled) uint32 {
	if u.receipt.bank != r.bankOf(u.Consent) {
		return 0
	}
	return u.receipt.settled
}

func (r *reporter) redirect(now time.Time, bank wire.NodeID) {
	r.bank, r.sendBy = bank, now
	for _, u := range r.queue {
		if u.Consent.Bank.IsZero() {
			u.due, u.pause = now, 0
		}
	}
}

func (r *reporter) claim(now time.Time, claim wire.Claim) {
	// What could not be read back must reach neither the file nor a bank.
	m, err := decode(encode(report(claim)))
	if err != nil {
		r.count(Malformed)
		return
	}
	latest := m.(report)
	if reason, bad := errors.AsType[Refusal](latest.checkFigures()); bad {
		r.abandon(latest, reason)
		return
	}
	key := keyOf(latest.Consent)
	u := r.byKey[key]
	switch {
	case u == nil:
		u = &unsettled{report: latest, key: key, receipt: r.receipts.get(key), stored: r.ended[key]}
		if latest.Delivered <= r.settled(u) {
			return
		}
		r.enqueue(now, u)
	case latest.Delivered <= u.Delivered:
		return
	}
	u.report, u.saveBy, r.sendBy = latest, sooner(u.saveBy, now.Add(saveDelay)), now
}

func (r *reporter) enqueue(now time.Time, u *unsettled) {
	if len(r.queue) == maxReports {
		r.count(ReportsOverflowed)
		r.end(now, r.queue[0])
	}
	delete(r.ended, u.key)
	u.due, r.sendBy = now, now
	r.queue, r.byKey[u.key] = append(r.queue, u), u
}

func (r *reporter) dequeue(u *unsettled) {
	at := slices.Index(r.queue, u)
	r.queue = slices.Delete(r.queue, at, at+1)
	delete(r.byKey, u.key)
}

func (r *reporter) end(now time.Time, u *unsettled) {
	r.dequeue(u)
	r.receipts.put(u.key, u.receipt)
	if r.sendBy = now; u.stored {
		r.ended[u.key], r.eraseBy = true, sooner(r.eraseBy, now.Add(saveDelay))
	}
}

func (r *reporter) acknowledged(now time.Time, from wire.NodeID, a ack) {
	u := r.byKey[a.key]
	if u == nil || from != r.bankOf(u.Consent) || a.settled <= min(r.settled(u), u.Delivered-1) {
		return
	}
	r.count(ReportsAcknowledged)
	u.receipt, u.pause = receipt{from, a.settled}, 0
	if a.settled >= u.Delivered {
		r.end(now, u)
		return
	}
	// The count has grown meanwhile. It takes its turn behind the others.
	r.dequeue(u)
	r.enqueue(now, u)
}

func (r *reporter) refused(now time.Time, from wire.NodeID, no refusal) {
	// A later count than the one refused gets an answer of its own.
	if u := r.byKey[no.key]; u != nil && from == r.bankOf(u.Consent) && no.delivered == u.Delivered {
		r.abandon(u.report, no.reason)
		r.end(now, u)
	}
}

func (r *reporter) abandon(lost report, reason Refusal) {
	if r.counters.Abandoned[reason]++; r.counters.Abandoned[reason] == 1 {
		r.log.Warn("a report was refused, so its relays go unpaid; more of the kind are only counted",
			"reason", reason.String(), "bank", r.bankOf(lost.Consent), "source", lost.Consent.Source.ID())
	}
}

func (r *reporter) send(now time.Time) {
	if !reached(now, r.sendBy) {
		return
	}
	var flying []*unsettled
	perBank, perSource := map[wire.NodeID]int{}, map[[2]wire.NodeID]int{}
	line := func(u *unsettled) [2]wire.NodeID { return [2]wire.NodeID{u.key.source(), r.bankOf(u.Consent)} }
	if len(r.ended) == 0 {
		r.eraseBy = time.Time{}
	}
	r.sendBy, r.saveBy = time.Time{}, r.eraseBy
	for _, u := range r.queue {
		r.saveBy = sooner(r.saveBy, u.saveBy)
		if u.Consent.ID.Numbered() {
			perSource[line(u)]++
		}
		if bank := r.bankOf(u.Consent); !bank.IsZero() && perBank[bank] < window {
			perBank[bank]++
			flying = append(flying, u)
		}
	}
	// When the rate binds, first tries go before retries, and retries take turns.
	slices.SortStableFunc(flying, func(a, b *unsettled) int {
		return cmp.Or(cmp.Compare(a.pause, b.pause), a.due.Compare(b.due))
	})
	for _, u := range flying {
		if reached(now, u.due) && r.sending.spend(now, reportRate) {
			u.pause = min(max(2*u.pause, firstRetry), lastRetry)
			u.due = now.Add(u.pause)
			r.count(ReportsSent)
			if u.Consent.ID.Numbered() && perSource[line(u)] > 1 {
				r.post(r.bankOf(u.Consent), backlogged{u.report})
			} else {
				r.post(r.bankOf(u.Consent), u.report)
			}
		}
		r.sendBy = sooner(r.sendBy, u.due)
	}
	if !r.sendBy.IsZero() {
		r.sendBy = later(r.sendBy, r.sending.next)
	}
}

func (r *reporter) unsaved() bool {
	return len(r.ended) > 0 || slices.ContainsFunc(r.queue, func(u *unsettled) bool { return !u.saveBy.IsZero() })
}

func (r *reporter) save(t *tables) {
	for key := range r.ended {
		t.remove(reports, key[:])
	}
	for _, u := range r.queue {
		if !u.saveBy.IsZero() {
			t.setReport(u)
		}
	}
}

func (r *reporter) saved() {
	for _, u := range r.queue {
		u.saveBy, u.stored = time.Time{}, true
	}
	clear(r.ended)
	r.saveBy, r.eraseBy = time.Time{}, time.Time{}
}
