package ledger

import (
	"errors"
	"time"

	"meshd/internal/wire"
)

// maxBatch is the most reports that wait for one transaction.
const maxBatch = 2048

// senderRate is above reportRate, so that an honest reporter is not held back.
var senderRate = rate{interval: time.Second / 64, burst: 128}

// bank collects reports, and answers them once they are on disk.
type bank struct {
	*outbox
	self    wire.NodeID
	caps    caps
	senders recent[wire.NodeID, allowance]

	batch   []batchedReport
	batched map[string]bool // by encoded report: a retry that beats the commit is no replay
}

// batchedReport is a report in a batch, and what became of it in the transaction.
type batchedReport struct {
	report
	backlog         bool // its sender had others waiting from the same source
	settled, growth uint32
	refused         error
}

func (b *bank) admit(now time.Time, from wire.NodeID) bool {
	a := b.senders.get(from)
	if !a.spend(now, senderRate) {
		b.count(RateLimited)
		return false
	}
	b.senders.put(from, a)
	return true
}

func (b *bank) take(from wire.NodeID, r report) { b.enqueue(from, batchedReport{report: r}) }

func (b *bank) enqueue(from wire.NodeID, entry batchedReport) {
	r := entry.report
	if len(b.batch) == maxBatch {
		b.count(Busy)
		return
	}
	if err := r.check(from, b.self); err != nil {
		b.refuse(from, r, err)
		return
	}
	if b.batched == nil {
		b.batched = map[string]bool{}
	}
	if encoded := string(encode(r)); !b.batched[encoded] {
		b.batch, b.batched[encoded] = append(b.batch, entry), true
	}
}

func (b *bank) refuse(to wire.NodeID, r report, why error) {
	reason, _ := errors.AsType[Refusal](why)
	b.counters.Refused[reason]++
	b.post(to, refusal{keyOf(r.Consent), r.Delivered, reason})
}

func (b *bank) settle(t *tables) {
	if len(b.batch) > 0 {
		t.makeRoom(b.caps.numbered, len(b.batch))
	}
	for i := range b.batch {
		f := &b.batch[i]
		f.settled, f.growth, f.refused = f.settle(t, b.caps)
		if f.refused == nil && !f.backlog && f.Consent.ID.Numbered() {
			t.caughtUp(pairOf(f.Consent))
		}
	}
}

// committed answers the batch. Refusals have waited too, since they may rest on
// an earlier report of the same transaction.
func (b *bank) committed() {
	for _, f := range b.batch {
		switch {
		case f.refused != nil:
			b.refuse(f.Consent.Target, f.report, f.refused)
			continue
		case f.growth == 0:
			b.count(ReportsReplayed)
		default:
			b.count(ReportsApplied)
			b.counters.Events[PacketsSettled] += uint64(f.growth)
		}
		b.post(f.Consent.Target, ack{keyOf(f.Consent), f.settled})
	}
	b.discard()
}

// discard forgets the batch. Whoever gets no answer will report again.
func (b *bank) discard() { b.batch, b.batched = nil, nil }
