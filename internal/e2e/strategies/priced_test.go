package strategies

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"meshd/internal/control"
	"meshd/internal/lab"
)

// market is A-B-C, where B asks 10, and A-D-E-C, where D asks 2 and E 3. The
// bank, F, is next to C. The long way costs 6 and the short one 11, so for each
// packet D is paid 11-6+2 and E 11-6+3.
func market(t *testing.T) mesh {
	t.Helper()
	m := newMesh(t, lab.Ring(2, 3), lab.Path(2, 5))
	m.start(5, "", "bank.serve=true")
	bank := fmt.Sprintf("priced.bank=%q", m.id(5))
	m.start(0, "", bank, "strategy=priced")
	for node, cost := range map[int]int{1: 10, 3: 2, 4: 3} {
		m.start(node, "", bank, fmt.Sprint("priced.energy_cost=", cost))
	}
	m.startRest() // the destination knows of no bank but the consent's
	m.awaitLinks(lab.Ring(2, 3), lab.Path(2, 5))
	return m
}

// balances returns the accounts that "meshd ledger" shows on a node, by node number, unless they are zero.
func (m mesh) balances(node int) map[int]int64 {
	m.t.Helper()
	var accounts []control.Account
	must(m.t, json.Unmarshal([]byte(m.command(node, "ledger", "--json")), &accounts))
	if accounts == nil {
		m.t.Error("the list of accounts is null")
	}
	balances := map[int]int64{}
	for _, n := range m.Nodes() {
		for _, a := range accounts {
			if a.Balance != 0 && a.ID == m.id(n.ID) {
				balances[n.ID] = a.Balance
			}
		}
	}
	return balances
}

func (m mesh) expectPaid(packets int64) {
	m.t.Helper()
	defer func() {
		if m.t.Failed() {
			m.t.Logf("the bank has %v, and the destination counts %+v", m.balances(5), m.look(2).Counters)
		}
	}()
	m.await("the payments", func() bool { return m.balances(5)[0] <= -15*packets && m.look(2).Counters.Ledger.Unsettled == 0 })
	if diff := cmp.Diff(map[int]int64{0: -15 * packets, 3: 7 * packets, 4: 8 * packets}, m.balances(5)); diff != "" {
		m.t.Error(diff)
	}
}

func TestTheCheaperPathIsPaidExactly(t *testing.T) {
	const count = 400
	m := market(t)
	flow := m.flow(0, 2, lab.FlowOptions{Rate: 200, Count: count})
	m.await("the flow", func() bool { return delivered(flow) == count })
	if text := m.command(0, "routes"); m.nextHop(2, "default") != 3 || !strings.Contains(text, "priced: the path costs 6, a packet at most ") {
		t.Errorf("the routes are:\n%s", text)
	}
	m.expectPaid(count)
	m.await("a relay to see its own balance", func() bool { return cmp.Equal(m.balances(3), map[int]int64{3: 7 * count}) })
	if balance, err := m.Node(3).Metric(t.Context(), "meshd_ledger_balance"); balance != 7*count {
		t.Errorf("the metric is %v, %v", balance, err)
	}
}

func TestABankThatCrashesAndIsCutOffLosesNothing(t *testing.T) {
	const count, more = 600, 100
	m := market(t)
	flow := m.flow(0, 2, lab.FlowOptions{Rate: 200, Count: count})
	for range 3 {
		paid := m.balances(5)[3]
		time.Sleep(rand.N(1200 * time.Millisecond)) // any moment between two reports
		m.Node(5).Daemon.Kill()
		must(t, m.Node(5).Daemon.Restart(t.Context()))
		if now := m.balances(5)[3]; now < paid {
			t.Errorf("a balance fell from %d to %d", paid, now)
		}
	}
	m.await("the flow", func() bool { return delivered(flow) == count })
	must(t, m.Cut(2, 5))
	flow = m.flow(0, 2, lab.FlowOptions{Rate: 200, Count: more})
	m.await("the second flow", func() bool { return delivered(flow) == more })
	// What the destination has not reported must outlast it too.
	must(t, m.Node(2).Daemon.Restart(t.Context()))
	if text := m.command(2, "ledger"); !strings.Contains(text, "UNSETTLED") {
		t.Errorf("cut off from the bank, the destination says:\n%s", text)
	}
	must(t, m.Reconnect(2, 5))
	m.expectPaid(count + more)
}

func TestTheLowestBidDoesNotSaveADropper(t *testing.T) {
	m := market(t)
	must(t, m.Node(3).Misbehave(lab.Conduct{Drop: 1}))
	flow := m.flow(0, 2, lab.FlowOptions{Rate: 100})
	m.awaitDelivery(flow)
	m.expectShare(flow, 0.95)
	m.await("the honest relay to be paid", func() bool { return m.balances(5)[1] > 0 })
	if sent, err := m.Node(3).Sent(); err != nil || sent.Dropped.Frames == 0 || m.balances(5)[3] != 0 {
		t.Errorf("the dropper dropped %d frames (%v), and the balances are %v", sent.Dropped.Frames, err, m.balances(5))
	}
}

func TestADamagedLedgerStopsOnlyABank(t *testing.T) {
	m := newMesh(t, lab.Line(2))
	m.startRest()
	node, junk := m.Node(0), strings.Repeat("junk", 8192)
	file := filepath.Join(node.StateDir(), "ledger.db")
	if _, err := os.Stat(file); err == nil || m.command(0, "ledger", "--json") != "[]\n" {
		t.Error("a node with no use for a ledger has one")
	}
	must(t, os.WriteFile(file, []byte(junk), 0o600))
	must(t, node.Daemon.Restart(t.Context()))
	m.awaitDelivery(m.flow(0, 1, lab.FlowOptions{}))
	if text := m.command(0, "status"); !strings.Contains(text, "damaged") {
		t.Errorf("the status is:\n%s", text)
	}
	must(t, os.WriteFile(node.ConfigFile(), []byte("bank.serve = true"), 0o600))
	if err := node.Daemon.Restart(t.Context()); err == nil || !strings.Contains(err.Error(), "cannot start without its ledger") {
		t.Errorf("starting a bank gave %v", err)
	}
	if content, err := os.ReadFile(file); string(content) != junk {
		t.Errorf("the file was touched: %v", err)
	}
}
