package release

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"meshd/internal/lab"
)

func TestAMeshIsUpgradedOneNodeAtATime(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		for _, strategy := range strategies {
			parallel(t, strategy, func(t *testing.T) {
				m := newMesh(t, lab.Config{Links: lab.Line(3)})
				m.start(0, released, fmt.Sprintf("strategy = %q", strategy))
				m.start(1, released, "")
				m.start(2, released, "")
				m.awaitLinks()
				flow := m.flow(2, lab.FlowOptions{})
				m.awaitDelivery(flow)
				// The nodes that stay up remember the old daemon's sequence
				// numbers, and must not take the new one's frames for replays.
				for _, node := range []int{2, 0, 1} {
					m.upgrade(node, today)
					m.awaitDelivery(flow)
				}
			})
		}
	})
}

func TestVerdictsSurviveAnUpgrade(t *testing.T) {
	const witness, culprit, destination, bystander = 0, 1, 2, 3
	forEachRelease(t, func(t *testing.T, released, today version) {
		// There is no way round the culprit, or the traffic could leave before the watchdog has enough.
		m := newMesh(t, lab.Config{Links: lab.Path(bystander, witness, culprit, destination)})
		for _, node := range m.Nodes() {
			m.start(node.ID, released, "")
		}
		m.awaitLinks()
		flow := m.flow(destination, lab.FlowOptions{Rate: 200, Size: 200})
		m.awaitDelivery(flow)
		must(t, m.Node(culprit).Misbehave(lab.Conduct{Drop: 1}))
		m.await("the conviction", func() bool { return m.neighbor(witness, culprit).Verdict == "malicious" })
		// From here on there is no new evidence, so a verdict can only come from the state directory.
		flow.Stop()
		must(t, m.Node(culprit).Behave())
		verdicts := func() []string {
			return []string{m.neighbor(witness, culprit).Verdict, m.neighbor(witness, bystander).Verdict}
		}
		before := verdicts()

		m.upgrade(witness, today)
		m.awaitLinks()
		if after := verdicts(); !slices.Equal(after, before) {
			t.Errorf("the verdicts on the culprit and the bystander were %v, and are %v", before, after)
		}
		m.transfer(witness, bystander)
		m.transfer(witness, destination)
	})
}

// The nodes of a market, which is a chain in this order.
const (
	payer = iota
	relay
	destination
	bank
)

// The relay cannot be bypassed, so for each packet it is paid the reserve, less
// the weight of the payer's own hop.
const (
	reserve = 100
	price   = reserve - 1
)

// market is a mesh that knows how much its bank should have moved.
type market struct {
	mesh
	payerID, relayID string
	owed             int64
}

func newMarket(t *testing.T, v version) *market {
	t.Helper()
	m := newMesh(t, lab.Config{Links: lab.Path(payer, relay, destination, bank)})
	m.start(bank, v, "bank.serve = true")
	config := fmt.Sprintf("priced.bank = %q\n", m.status(bank).ID)
	m.start(payer, v, config+fmt.Sprintf("strategy = \"priced\"\npriced.reserve = %d\n", reserve))
	m.start(relay, v, config+"priced.energy_cost = 5\n")
	m.start(destination, v, config)
	m.awaitLinks()
	return &market{mesh: m, payerID: m.status(payer).ID, relayID: m.status(relay).ID}
}

// send has the relay carry some packets, and waits until they have all arrived.
func (m *market) send() {
	m.t.Helper()
	const count = 20
	flow := m.flow(destination, lab.FlowOptions{Rate: 100, Count: count})
	defer flow.Stop()
	m.await("the priced packets", func() bool {
		sent := flow.Datagrams()
		return len(sent) == count && !slices.ContainsFunc(sent, func(d lab.Datagram) bool { return !d.Delivered() })
	})
	m.owed += count * price
}

func (m *market) due() map[string]int64 {
	return map[string]int64{m.payerID: -m.owed, m.relayID: m.owed}
}

func (m *market) expectBalances() {
	m.t.Helper()
	if got := m.balances(bank); !maps.Equal(got, m.due()) {
		m.t.Fatalf("the bank has %v, want %v", got, m.due())
	}
}

// awaitPayment waits until the bank has paid for every packet exactly once,
// and has told the destination and the relay so.
func (m *market) awaitPayment() {
	m.t.Helper()
	m.await(fmt.Sprint("the relay to have earned ", m.owed), func() bool {
		return m.balances(bank)[m.relayID] >= m.owed && m.metric(destination, "meshd_ledger_unsettled_reports") == 0
	})
	m.expectBalances()
	m.await("the relay to learn its balance", func() bool { return m.balances(relay)[m.relayID] == m.owed })
}

func TestPaymentsGoOnThroughAnUpgrade(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		for name, stages := range map[string][][]int{
			"bank first":  {{bank}, {destination, payer, relay}},
			"bank last":   {{destination, payer, relay}, {bank}},
			"payer first": {{payer}, {bank, destination, relay}},
			"payer last":  {{bank, destination, relay}, {payer}},
		} {
			parallel(t, name, func(t *testing.T) {
				m := newMarket(t, released)
				m.send()
				m.awaitPayment()
				for _, nodes := range stages {
					for _, node := range nodes {
						m.upgrade(node, today)
					}
					if !slices.Contains(nodes, payer) && slices.Contains(nodes, destination) {
						// A destination forgets its consents when it stops, and nobody is paid for
						// what arrives before the payer learns so. A new consent keeps the sums exact.
						must(t, m.Node(payer).Daemon.Restart(t.Context()))
					}
					m.expectBalances()
					m.awaitLinks()
					m.send()
					m.awaitPayment()
				}
			})
		}
	})
}

func TestUnsettledReportsSurviveAnUpgrade(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		m := newMarket(t, released)
		m.send()
		m.awaitPayment() // so that the price is settled before the bank goes
		must(t, m.Node(bank).Daemon.Stop())
		m.send()
		m.await("a report to wait", func() bool { return m.metric(destination, "meshd_ledger_unsettled_reports") > 0 })
		m.upgrade(destination, today)
		must(t, m.Node(bank).Daemon.Restart(t.Context()))
		m.awaitPayment()

		// The released payer has run throughout, and must notice that its consent is forgotten.
		m.flow(destination, lab.FlowOptions{})
		m.await("payments to go on", func() bool { return m.balances(bank)[m.relayID] > m.owed })
	})
}
