package ledger

import (
	"flag"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

var fullYear = flag.Bool("full-year", false, "run the sensors' year at full scale, which takes many minutes")

// smallBank forgets all that it may, and has room for 300 rows.
var smallBank = caps{accounts: 100, records: 100, numbered: 300}

func oneCoin(k *wire.Consent) { k.Coins = 1 }

func serial(series uint64, n int) wire.ConsentID {
	return wire.NewSeries(series<<25) + wire.ConsentID(2*n)
}

// trade has the target claim one packet under each of some consents, eight in a second.
func (m *mesh) trade(node *ledger, series uint64, from, to int) {
	for n := from; n < to; n++ {
		node.reporter.claim(m.now, newDeal(serial(series, n), oneCoin).claim(1))
		if m.run(0); n%8 == 7 {
			m.run(2 * time.Second)
		}
	}
	m.run(10 * time.Second)
}

func (m *mesh) startSmallBank() *ledger {
	bank := m.startBank()
	bank.bank.caps = smallBank
	return bank
}

func versionOf(t *testing.T, l *ledger) (version uint32) {
	must(t, l.read(func(in *tables) { version = be.Uint32(in.header.Get([]byte(versionKey))) }))
	return version
}

// The quick run keeps the ratio of a year's consents to the bank's room, which is about 17.
func TestFiftySensorsNeverFillABank(t *testing.T) {
	const sensors, period, year = 50, 90 * time.Second, 365 * 24 * time.Hour
	scale, perWrite := 128, 8
	if *fullYear {
		scale, perWrite = 1, 40
	}
	m, random := newMesh(t), rand.New(rand.NewPCG(1, 2))
	bank := m.startBank()
	bank.bank.caps.records /= uint32(scale)
	bank.bank.caps.numbered /= uint32(scale)
	var consents [sensors]wire.Consent
	for i := range consents {
		consents[i] = *newDeal(1, oneCoin).consent
		consents[i].Source = identity.NewKey(identity.Seed{2, byte(i)}).Public()
	}
	readings := int(year/period) / scale
	for reading := range readings {
		for i := range consents {
			k := &consents[i]
			var ok bool
			if k.ID, ok = k.ID.Next(); !ok || reading%(readings/12) == 0 { // it restarts every month
				k.ID = wire.NewSeries(random.Uint64())
			}
			k.Anchor = wire.Preimage{}.Previous(k.ID)
			signed := *k // no signature is made or checked, for speed
			r := report{Consent: &signed, Payments: []wire.Money{13, 15}, Delivered: 1, Proof: wire.Coin{Consent: k.ID, Index: 1}}
			bank.bank.batch = append(bank.bank.batch, batchedReport{report: r})
		}
		if reading%perWrite == 0 || reading == readings-1 {
			bank.write(m.now, false)
			m.sent, m.air = nil, nil
		}
	}
	same(t, "the refusals", bank.counters.Refused, [Refusals]uint64{})
	same(t, "the first account", m.view(m.crash(bank)).Accounts[0], Account{relayA, int64(13 * sensors * readings)})
	info, err := os.Stat(bank.store.path)
	must(t, err)
	t.Logf("%d consents leave a file of %d MB", sensors*readings, info.Size()>>20)
}

func TestAForgottenConsentIsNeverPaidAgain(t *testing.T) {
	m := newMesh(t)
	bank, node := m.startSmallBank(), m.startTarget()
	// The source restarts twice, and its series fall as well as rise.
	for _, series := range []uint64{7, 3, 9} {
		m.trade(node, series, 0, 200)
	}
	same(t, "the accounts", m.view(bank).Accounts, paidFor(600))
	bank = m.crash(bank)
	for _, series := range []uint64{7, 3, 9} {
		for n := range 200 {
			bank.bank.take(target, newDeal(serial(series, n), oneCoin).report(1))
		}
	}
	m.run(time.Second)
	same(t, "the accounts after every report has come again", m.view(bank).Accounts, paidFor(600))
	if ended := bank.counters.Refused[Ended]; ended < 300 || ended > 600-keptConsents {
		t.Errorf("%d consents have ended", ended)
	}
}

func TestAReportThatOthersOvertakeIsNotLost(t *testing.T) {
	m := newMesh(t)
	bank, node := m.startBank(), m.startTarget()
	bank.bank.caps.numbered = 400
	m.trade(node, 1, 0, 200)
	slow := newDeal(serial(1, 200))
	node.reporter.claim(m.now, slow.claim(1))
	m.run(2 * time.Second)

	// Every report of the grown count is lost, while later consents are settled.
	send := node.send
	node.send = func(to wire.NodeID, payload []byte) {
		if f := (fields{rest: payload[2:]}); f.report().Consent.ID != slow.consent.ID {
			send(to, payload)
		}
	}
	node.reporter.claim(m.now, slow.claim(2))
	m.trade(node, 1, 201, 450)
	node.send = send
	m.run(10 * time.Second)
	same(t, "the refusals", bank.counters.Refused, [Refusals]uint64{})
	same(t, "the accounts", m.view(bank).Accounts, paidFor(451))
}

func TestATargetThatWasCutOffForYearsLosesNothing(t *testing.T) {
	m := newMesh(t)
	bank, node := m.startSmallBank(), m.startTarget()
	late := newDeal(serial(1, 0), func(k *wire.Consent) { k.Target = stranger })
	m.file(bank, stranger, late.report(1))
	m.now = m.now.AddDate(10, 0, 0)
	m.trade(node, 1, 1, 500)
	same(t, "the answer", m.file(bank, stranger, late.report(5)), only(ack{keyOf(late.consent), 5}))
	same(t, "the accounts", m.view(bank).Accounts, paidFor(504))
}

func TestMigration(t *testing.T) {
	m := newMesh(t)
	m.plant(goldenFile(t))
	bank, node := m.startSmallBank(), m.startTarget()
	bank.bank.take(target, newDeal(goldenConsents+1).report(1))
	m.run(time.Second)
	same(t, "the refusals of a bank that is full of consents without an end", bank.counters.Refused[BankFull], 1)

	m.trade(node, 1, 0, 100)
	same(t, "the version while nothing is forgotten", versionOf(t, bank), firstVersion)
	bank = m.crash(bank)
	bank.bank.caps = smallBank
	m.trade(node, 1, 100, 400)
	bank = m.crash(bank)
	same(t, "the version", versionOf(t, bank), storeVersion)

	for id := range wire.ConsentID(goldenConsents) {
		bank.bank.take(target, newDeal(id+1).report(11))
	}
	m.run(time.Second)
	want := goldenView
	want.Accounts = paidFor(11*goldenConsents + 400)
	same(t, "the view", m.view(bank), want)
}

func TestGoldenFileOfVersion2(t *testing.T) {
	first := goldenFile(t)
	m := newMesh(t)
	m.plant(golden(t, "ledger-v2.db", func() []byte {
		m := newMesh(t)
		path := m.plant(first)
		bank := m.startSmallBank()
		m.trade(m.startTarget(), 1, 0, 300)
		must(t, bank.close(m.now))
		content, err := os.ReadFile(path)
		must(t, err)
		return content
	}))
	bank := m.startBank()
	for _, n := range []int{0, 299, 300} {
		bank.bank.take(target, newDeal(serial(1, n), oneCoin).report(1))
	}
	m.run(time.Second)
	same(t, "the refusals", bank.counters.Refused, [Refusals]uint64{Ended: 1})
	same(t, "the accounts", m.view(bank).Accounts, paidFor(10*goldenConsents+301))

	// Without its floors, the file would pay again.
	must(t, bank.store.db.Update(func(tx *bolt.Tx) error { return tx.DeleteBucket([]byte(tableNames[floors])) }))
	must(t, bank.store.close())
	if _, err := Open(Config{Path: bank.store.path}); err == nil {
		t.Error("a file without its floors was opened")
	}
}

func TestTheLargestBackloggedReportFitsADatagram(t *testing.T) {
	d := newDeal(serial(1, 0), func(k *wire.Consent) { k.Relays = make([]wire.Asking, wire.MaxPricedHops-1) })
	d.payments = make([]wire.Money, wire.MaxPricedHops-1)
	if size := len(encode(backlogged{d.report(1)})); size > proto.MaxDatagram {
		t.Errorf("it has %d bytes", size)
	}
}
