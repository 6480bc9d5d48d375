package ledger

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

var (
	sourceKey = identity.NewKey(identity.Seed{1})
	source    = sourceKey.ID()
	target    = wire.NodeID{'t'}
	theBank   = wire.NodeID{'b'}
	stranger  = wire.NodeID{'x'}
	relayA    = wire.NodeID{0, 'A'}
	relayB    = wire.NodeID{0, 'B'}
)

// checker is what testing.T and rapid.T share.
type checker interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t checker, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func same[T any](t checker, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

// deal is a consent along with its source's coins.
type deal struct {
	consent  *wire.Consent
	payments []wire.Money
	chain    []wire.Preimage
}

// newDeal is the path of the paper's example, on which A is paid 13 and B 15.
func newDeal(id wire.ConsentID, changes ...func(*wire.Consent)) deal {
	k := wire.Consent{
		ID: id, Target: target, Coins: 100, Reserve: 50, Weight: 17,
		Relays: []wire.Asking{{Relay: relayA, Weight: 4}, {Relay: relayB, Weight: 9}},
	}
	for _, change := range changes {
		change(&k)
	}
	chain := make([]wire.Preimage, k.Coins+1)
	for i := k.Coins; i > 0; i-- {
		chain[i-1] = chain[i].Previous(id)
	}
	k.Anchor = chain[0]
	return deal{sourceKey.Consent(k), []wire.Money{13, 15}, chain}
}

func naming(bank wire.NodeID) func(*wire.Consent) { return func(k *wire.Consent) { k.Bank = bank } }

func (d deal) coin(index uint32) wire.Coin {
	return wire.Coin{Consent: d.consent.ID, Index: index, Preimage: d.chain[index]}
}

func (d deal) claim(delivered uint32) wire.Claim {
	return wire.Claim{Consent: d.consent, Payments: d.payments, Delivered: delivered, Proof: d.coin(delivered)}
}

func (d deal) report(delivered uint32) report { return report(d.claim(delivered)) }

// paidFor returns the accounts after some packets on newDeal's path.
func paidFor(packets int64) []Account {
	if packets == 0 {
		return nil
	}
	return []Account{{relayA, 13 * packets}, {relayB, 15 * packets}, {source, -28 * packets}}
}

type flight struct {
	at       time.Time
	from, to wire.NodeID
	payload  []byte
}

// mesh runs ledgers on real files, in virtual time.
type mesh struct {
	t     checker
	dir   string
	now   time.Time
	nodes []*ledger
	air   []flight
	sent  []flight
	// delays has an element for each copy of a datagram that arrives.
	delays func() []time.Duration
}

func perfect() []time.Duration { return []time.Duration{10 * time.Millisecond} }
func cutOff() []time.Duration  { return nil }

func newMesh(t *testing.T) *mesh {
	m := &mesh{t: t, dir: t.TempDir(), now: time.Unix(1000, 0), delays: perfect}
	t.Cleanup(m.stop)
	return m
}

func (m *mesh) stop() {
	for _, l := range m.nodes {
		must(m.t, l.store.close())
	}
}

func (m *mesh) start(self, bank wire.NodeID, serve bool) *ledger {
	m.t.Helper()
	send := func(to wire.NodeID, payload []byte) {
		m.sent = append(m.sent, flight{m.now, self, to, payload})
		for _, delay := range m.delays() {
			m.air = append(m.air, flight{m.now.Add(delay), self, to, payload})
		}
	}
	l, err := newLedger(m.now, Config{Path: filepath.Join(m.dir, self.String()), Self: self, Bank: bank, Serve: serve, Send: send})
	must(m.t, err)
	m.nodes = append(m.nodes, l)
	return l
}

func (m *mesh) startBank() *ledger   { return m.start(theBank, wire.NodeID{}, true) }
func (m *mesh) startTarget() *ledger { return m.start(target, theBank, false) }

// crash starts a node again with nothing but its file.
func (m *mesh) crash(l *ledger) *ledger {
	must(m.t, l.store.close())
	var others []*ledger
	for _, other := range m.nodes {
		if other != l {
			others = append(others, other)
		}
	}
	m.nodes = others
	return m.start(l.self, l.reporter.bank, l.serve)
}

func (m *mesh) restart(l *ledger) *ledger {
	must(m.t, l.close(m.now))
	return m.crash(l)
}

func (m *mesh) run(d time.Duration) {
	for end := m.now.Add(d); ; {
		var next time.Time
		for _, l := range m.nodes {
			next = sooner(next, l.deadline())
		}
		for _, f := range m.air {
			next = sooner(next, f.at)
		}
		if !reached(end, next) {
			m.now = end
			return
		}
		m.now = later(m.now, next)
		m.step()
	}
}

func (m *mesh) step() {
	air := m.air
	m.air = nil
	for _, f := range air {
		if f.at.After(m.now) {
			m.air = append(m.air, f)
			continue
		}
		for _, l := range m.nodes {
			if l.self == f.to {
				l.receive(m.now, f.from, f.payload)
			}
		}
	}
	for _, l := range m.nodes {
		l.tick(m.now)
	}
}

func (m *mesh) view(l *ledger) View {
	m.t.Helper()
	v, err := l.view(m.now)
	must(m.t, err)
	return v
}

// file gives a bank a report, and returns its answers.
func (m *mesh) file(bank *ledger, from wire.NodeID, r report) (answers [][]byte) {
	m.sent = nil
	bank.receive(m.now, from, encode(r))
	bank.tick(m.now)
	m.run(writePause)
	for _, f := range m.sent {
		same(m.t, "the answer's addressee", f.to, from)
		answers = append(answers, f.payload)
	}
	return answers
}

func only(m message) [][]byte { return [][]byte{encode(m)} }
