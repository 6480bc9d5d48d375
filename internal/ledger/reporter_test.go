package ledger

import (
	"os"
	"testing"
	"time"

	"meshd/internal/wire"
)

func noFile(t *testing.T, path string) {
	t.Helper()
	if _, err := os.Stat(path); !os.IsNotExist(err) {
		t.Errorf("%s should not exist: %v", path, err)
	}
}

func TestAnIdleNodeDoesNothing(t *testing.T) {
	m := newMesh(t)
	for _, l := range []*ledger{m.startBank(), m.startTarget()} {
		m.run(time.Hour)
		same(t, "the deadline", l.deadline(), time.Time{})
		same(t, "the accounts", m.view(l).Accounts, nil)
		must(t, l.close(m.now))
		noFile(t, l.store.path)
	}
	same(t, "datagrams", len(m.sent), 0)
}

func TestAFlowIsPaidPromptlyAndSparesTheDisk(t *testing.T) {
	m, d := newMesh(t), newDeal(1)
	bank, node := m.startBank(), m.startTarget()
	for second := range uint32(30) {
		node.reporter.claim(m.now, d.claim(3*second+3))
		m.run(time.Second + 20*time.Millisecond)
		same(t, "the accounts", m.view(bank).Accounts, paidFor(int64(3*second+3)))
	}
	m.run(time.Minute)
	same(t, "the bank's writes", bank.counters.Events[Writes], 30)
	same(t, "the deadline", node.deadline(), time.Time{})
	noFile(t, node.store.path)
}

func TestReportsWaitOnDiskWhileTheBankIsAway(t *testing.T) {
	m, d := newMesh(t), newDeal(1)
	bank, node := m.startBank(), m.startTarget()
	node.reporter.claim(m.now, d.claim(10))
	m.run(time.Second)

	m.delays, m.sent = cutOff, nil
	began := m.now
	node.reporter.claim(m.now, d.claim(30))
	node.reporter.claim(m.now, d.claim(20))
	m.run(16 * time.Second)
	var tries []int64
	for _, f := range m.sent {
		tries = append(tries, f.at.Sub(began).Milliseconds())
	}
	same(t, "the times of the tries", tries, []int64{0, 750, 2250, 5250, 10250, 15250})
	same(t, "writes", node.counters.Events[Writes], 1)

	node = m.crash(node)
	same(t, "the view", m.view(node), View{Bank: theBank, Reports: 1, Unsettled: paidFor(20)})
	m.run(time.Minute)
	m.delays = perfect
	m.run(lastRetry + writePause + saveDelay)
	same(t, "the accounts", m.view(bank).Accounts, paidFor(30))
	same(t, "the view once it is settled", m.view(m.crash(node)), View{Bank: theBank})
}

func TestWithNoBankReportsWait(t *testing.T) {
	m := newMesh(t)
	bank, node := m.start(theBank, wire.NodeID{}, false), m.start(target, wire.NodeID{}, false)
	node.reporter.claim(m.now, newDeal(1).claim(10))
	node.wantBalance(m.now)
	m.run(time.Minute)
	same(t, "datagrams", len(m.sent), 0)
	same(t, "the deadline", node.deadline(), time.Time{})

	node.reconfigure(m.now, theBank, false)
	m.run(time.Second)
	same(t, "datagrams not served", bank.counters.Events[NotServed], 2)
	bank.reconfigure(m.now, wire.NodeID{}, true)
	m.run(lastRetry)
	same(t, "the accounts", m.view(bank).Accounts, paidFor(10))
}

func TestABankOutOfReachHoldsUpNoOther(t *testing.T) {
	m := newMesh(t)
	bank, node := m.startBank(), m.start(target, stranger, false)
	for id := range wire.ConsentID(200) {
		node.reporter.claim(m.now, newDeal(id+1).claim(1))
	}
	m.run(firstRetry - 1)
	same(t, "reports in flight", len(m.sent), window)
	node.reporter.claim(m.now, newDeal(1000, naming(theBank)).claim(7))
	m.run(time.Second)
	same(t, "the accounts", m.view(bank).Accounts, paidFor(7))

	node.reconfigure(m.now, theBank, false)
	m.run(10 * time.Second)
	same(t, "the accounts after the backlog", m.view(bank).Accounts, paidFor(207))
	same(t, "datagrams ignored", bank.counters.Events[RateLimited], 0)
}

func TestTheQueueAndTheRateAreBounded(t *testing.T) {
	m, d := newMesh(t), newDeal(1)
	node := m.startTarget()
	for i := range maxReports + 3 {
		c, k := d.claim(1), *d.consent
		k.ID, k.Bank, c.Consent = wire.ConsentID(i+1), wire.NodeID{1, byte(i >> 8), byte(i)}, &k
		node.reporter.claim(m.now, c)
	}
	same(t, "overflows", node.counters.Events[ReportsOverflowed], 3)
	same(t, "the oldest that is left", node.reporter.queue[0].Consent.ID, 4)
	m.run(time.Second)
	same(t, "datagrams in a second", len(m.sent), 64+50)
	same(t, "reports after a restart", m.view(m.restart(node)).Reports, maxReports)
}

func TestOnlyTheBanksAnswerToTheLatestCountEndsAReport(t *testing.T) {
	m, d := newMesh(t), newDeal(1)
	node, key := m.startTarget(), keyOf(d.consent)
	node.reporter.claim(m.now, d.claim(10))
	node.receive(m.now, stranger, encode(ack{key, 10}))
	node.receive(m.now, stranger, encode(refusal{key, 10, Forged}))
	node.receive(m.now, theBank, encode(refusal{key, 9, Forged}))
	node.receive(m.now, theBank, encode(ack{key, 6}))
	node.receive(m.now, theBank, encode(ack{key, 2}))
	same(t, "what is unsettled", m.view(node).Unsettled, paidFor(4))

	m.startBank().bank.caps.records = 0
	m.run(time.Minute)
	same(t, "abandoned", node.counters.Abandoned, [Refusals]uint64{BankFull: 1})
	same(t, "reports", m.view(node).Reports, 0)
	same(t, "reports sent", node.counters.Events[ReportsSent], 1)
}

func TestANonsensicalClaimIsNotKept(t *testing.T) {
	m := newMesh(t)
	node := m.startTarget()
	node.reporter.claim(m.now, newDeal(0).claim(1))
	node.reporter.claim(m.now, newDeal(1).claim(0))
	same(t, "the counters", node.counters, Counters{Events: [Events]uint64{Malformed: 1}, Abandoned: [Refusals]uint64{Unproven: 1}})
	same(t, "reports", m.view(node).Reports, 0)
}

func TestABankSettlesItsOwnClaimsWithNoDatagram(t *testing.T) {
	m, d := newMesh(t), newDeal(1, func(k *wire.Consent) { k.Target = theBank })
	bank := m.startBank()
	bank.reporter.claim(m.now, d.claim(10))
	m.run(0)
	same(t, "the view", m.view(bank), View{Bank: theBank, Serving: true, Accounts: paidFor(10)})
	bank.reporter.claim(m.now, d.claim(12))
	same(t, "the view after a restart", m.view(m.restart(bank)), View{Bank: theBank, Serving: true, Accounts: paidFor(12)})
	same(t, "datagrams", len(m.sent), 0)
}

func TestABankThatRelaysKnowsItsBalance(t *testing.T) {
	m := newMesh(t)
	bank := m.start(relayA, relayA, true)
	m.file(bank, target, newDeal(1).report(2))
	m.sent = nil
	bank.wantBalance(m.now)
	m.run(0)
	same(t, "its balance", m.view(bank).Own, Balance{Known: true, Amount: 26})
	same(t, "datagrams", len(m.sent), 0)
}

func TestABalanceIsAskedForAndRemembered(t *testing.T) {
	m := newMesh(t)
	bank, node := m.startBank(), m.start(source, theBank, false)
	m.file(bank, target, newDeal(1).report(10))
	node.wantBalance(m.now)
	node.receive(m.now, stranger, encode(balance{node.inquiry.nonce, 5}))
	m.run(20*time.Millisecond + time.Minute)
	want := View{Bank: theBank, Accounts: []Account{{source, -280}}, Own: Balance{true, -280, time.Minute}}
	same(t, "the view", m.view(node), want)

	replayed := m.sent[len(m.sent)-1].payload
	m.delays, m.sent = cutOff, nil
	node.wantBalance(m.now)
	node.receive(m.now, theBank, replayed)
	m.run(time.Hour)
	want.Own.Age += time.Hour
	same(t, "the view while cut off", m.view(node), want)
	same(t, "queries", len(m.sent), 4)
	noFile(t, node.store.path)

	node.reconfigure(m.now, stranger, false)
	same(t, "the view with another bank", m.view(node), View{Bank: stranger})
}
