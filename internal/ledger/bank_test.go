package ledger

import (
	"math"
	"testing"
	"time"

	"meshd/internal/wire"
)

func TestRefusals(t *testing.T) {
	known, fresh := newDeal(1), newDeal(2)
	with := func(d deal, change func(*report)) report {
		r, k := d.report(20), *d.consent
		r.Consent = &k
		change(&r)
		return r
	}
	paying := func(d deal, payments ...wire.Money) report {
		return with(d, func(r *report) { r.Payments = payments })
	}
	short := newDeal(2)
	short.consent.Coins = 19
	short.consent = sourceKey.Consent(*short.consent)
	direct := newDeal(2, func(k *wire.Consent) { k.Relays = nil })
	for name, c := range map[string]struct {
		from   wire.NodeID
		report report
		want   Refusal
	}{
		"from a relay":             {relayA, fresh.report(20), NotTarget},
		"a settled one, by others": {stranger, known.report(10), NotTarget},
		"a raised reserve":         {target, with(fresh, func(r *report) { r.Consent.Reserve++ }), Forged},
		"another target":           {stranger, with(known, func(r *report) { r.Consent.Target = stranger }), Forged},
		"a bad signature":          {target, with(known, func(r *report) { r.Consent.Signature[0]++ }), Forged},
		"for another bank":         {target, newDeal(2, naming(stranger)).report(20), WrongBank},
		"below the weight":         {target, paying(fresh, 13, 8), BadPayment},
		"above the ceiling":        {target, paying(fresh, 38, 15), BadPayment},
		"a payment that wraps":     {target, paying(fresh, 1<<32+13, math.MaxUint64), BadPayment},
		"a payment missing":        {target, paying(fresh, 13), BadPayment},
		"a payment extra":          {target, paying(fresh, 13, 15, 1), BadPayment},
		"no relays":                {target, paying(direct), BadPayment},
		"other payments":           {target, paying(known, 14, 15), TermsChanged},
		"an id used again":         {target, newDeal(1, naming(theBank)).report(20), TermsChanged},
		"nothing delivered":        {target, fresh.report(0), Unproven},
		"more than the coin":       {target, with(fresh, func(r *report) { r.Delivered++ }), Unproven},
		"more than the chain":      {target, short.report(20), Unproven},
		"a coin off the anchor":    {target, with(fresh, func(r *report) { r.Proof.Preimage[0]++ }), Unproven},
		"an old coin renumbered":   {target, with(known, func(r *report) { r.Proof.Preimage = known.chain[10] }), Unproven},
		"a false earlier coin":     {target, with(known, func(r *report) { r.Delivered, r.Proof.Index = 5, 5 }), Unproven},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t)
			bank := m.startBank()
			m.file(bank, target, known.report(10))
			refuses(m, bank, c.from, c.report, c.want)
			m.file(bank, target, known.report(20))
			m.file(bank, target, fresh.report(20))
			same(t, "the accounts after honest reports", m.view(bank).Accounts, paidFor(40))
		})
	}
}

func refuses(m *mesh, bank *ledger, from wire.NodeID, r report, reason Refusal) {
	m.t.Helper()
	accounts, counters := m.view(bank).Accounts, bank.counters
	counters.Refused[reason]++
	same(m.t, "the answer", m.file(bank, from, r), only(refusal{keyOf(r.Consent), r.Delivered, reason}))
	same(m.t, "the counters", bank.counters, counters)
	same(m.t, "the accounts", m.view(bank).Accounts, accounts)
}

func TestPaymentsMayLieOnTheirBounds(t *testing.T) {
	m, d := newMesh(t), newDeal(1, naming(theBank))
	bank := m.startBank()
	d.payments = []wire.Money{4, 42}
	m.file(bank, target, d.report(100))
	same(t, "the accounts", m.view(bank).Accounts, []Account{{relayA, 400}, {relayB, 4200}, {source, -4600}})
}

func TestOverflowIsRefused(t *testing.T) {
	for name, near := range map[string]Account{
		"a relay's":    {relayB, math.MaxInt64 - 15},
		"the source's": {source, math.MinInt64 + 28},
	} {
		t.Run(name, func(t *testing.T) {
			m, d := newMesh(t), newDeal(1)
			bank := m.startBank()
			_, err := bank.store.update(func(t *tables) {
				t.setBalance(near.ID, near.Balance)
				t.setBalance(stranger, -near.Balance)
			})
			must(t, err)
			refuses(m, bank, target, d.report(2), Overflow)
			same(t, "the answer to one that just fits", m.file(bank, target, d.report(1)), only(ack{keyOf(d.consent), 1}))
			m.crash(bank)
		})
	}
}

func TestEntriesThatOverflow(t *testing.T) {
	for _, payments := range [][]wire.Money{{1 << 63, 1}, {1 << 62, 1}, {1 << 61, 1 << 61}} {
		r := newDeal(1).report(2)
		r.Payments = payments
		if entries, ok := r.entries(2); ok {
			t.Errorf("two packets at %v give %v", payments, entries)
		}
	}
}

func TestAFullBankStillSettlesWhatItKnows(t *testing.T) {
	m := newMesh(t)
	bank := m.startBank()
	bank.bank.caps = caps{accounts: 3, records: 2}
	m.file(bank, target, newDeal(1).report(1))
	refuses(m, bank, target, newDeal(2, func(k *wire.Consent) { k.Relays[1].Relay = stranger }).report(1), BankFull)
	m.file(bank, target, newDeal(3).report(1))
	refuses(m, bank, target, newDeal(4).report(1), BankFull)
	m.file(bank, target, newDeal(1).report(5))
	same(t, "the accounts", m.view(bank).Accounts, paidFor(6))
}

func TestARepeatIsAcknowledgedAndChangesNothing(t *testing.T) {
	m, d := newMesh(t), newDeal(1)
	bank := m.startBank()
	for _, count := range []uint32{10, 10, 4} {
		same(t, "the answer", m.file(bank, target, d.report(count)), only(ack{keyOf(d.consent), 10}))
	}
	same(t, "the counters", bank.counters.Events, [Events]uint64{ReportsApplied: 1, ReportsReplayed: 2, PacketsSettled: 10, Writes: 1})

	// What a killed bank left may be only in the kernel's cache, so it is flushed first.
	bank = m.crash(bank)
	same(t, "the answer after a crash", m.file(bank, target, d.report(10)), only(ack{keyOf(d.consent), 10}))
	same(t, "the counters after a crash", bank.counters.Events, [Events]uint64{ReportsReplayed: 1, Writes: 1})
	same(t, "the accounts", m.view(bank).Accounts, paidFor(10))
}

func TestACountMayGrowUnderAnEarlierCoin(t *testing.T) {
	m, d := newMesh(t), newDeal(1)
	bank, first := m.startBank(), d.report(5)
	first.Proof = d.coin(50)
	m.file(bank, target, first)
	m.file(bank, target, d.report(7))
	same(t, "the accounts", m.view(bank).Accounts, paidFor(7))
}

func TestOneSenderCannotStarveAnother(t *testing.T) {
	m := newMesh(t)
	bank := m.startBank()
	for range 1000 {
		bank.receive(m.now, stranger, encode(query{1}))
	}
	bank.tick(m.now)
	same(t, "answers to a burst", len(m.sent), 128)
	m.file(bank, target, newDeal(1).report(1))
	same(t, "the accounts", m.view(bank).Accounts, paidFor(1))
	for range 1000 {
		bank.receive(m.now, stranger, encode(newDeal(1).report(1)))
	}
	same(t, "reports read a second later", bank.counters.Refused[NotTarget], 64)
	same(t, "datagrams ignored", bank.counters.Events[RateLimited], 2000-128-64)
}

func TestABatchIsBoundedAndWrittenAtOnce(t *testing.T) {
	m := newMesh(t)
	bank := m.startBank()
	d := newDeal(1, func(k *wire.Consent) { k.Coins = maxBatch + 1 })
	for count := range uint32(maxBatch + 1) {
		bank.bank.take(target, d.report(count+1))
	}
	m.run(time.Second)
	same(t, "the counters", bank.counters.Events, [Events]uint64{ReportsApplied: maxBatch, PacketsSettled: maxBatch, Busy: 1, Writes: 1})
}
