package ledger

import (
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

// flow is the traffic under one consent.
type flow struct {
	deal
	delivered uint32
	safe      uint32 // what no crash of the destination may lose
	claimedAt map[uint32]time.Time
}

func drawFlow(t *rapid.T, id wire.ConsentID) *flow {
	relays := rapid.SliceOfNDistinct(rapid.SampledFrom([]wire.NodeID{relayA, relayB, stranger, theBank}), 1, 4, rapid.ID).Draw(t, "relays")
	d := newDeal(id, naming(rapid.SampledFrom([]wire.NodeID{{}, theBank}).Draw(t, "bank")), func(k *wire.Consent) {
		k.Reserve, k.Relays = wire.MaxReserve, nil
		for _, relay := range relays {
			k.Relays = append(k.Relays, wire.Asking{Relay: relay, Weight: 2})
		}
	})
	d.payments = nil
	for i := range relays {
		d.payments = append(d.payments, wire.Money(rapid.Uint64Range(2, uint64(d.consent.Payment(i, wire.Unpayable))).Draw(t, "payment")))
	}
	return &flow{deal: d, claimedAt: map[uint32]time.Time{}}
}

// hostile loses, repeats and reorders datagrams.
func hostile(seed uint64) func() []time.Duration {
	random := rand.New(rand.NewPCG(seed, 0))
	return func() (delays []time.Duration) {
		for range random.IntN(3) {
			delays = append(delays, time.Duration(random.Int64N(int64(4*time.Second))))
		}
		return delays
	}
}

// audited checks that each account is price times packets, and returns the packets of each flow.
func audited(m *mesh, bank *ledger, flows []*flow) []uint32 {
	settled := make([]uint32, len(flows))
	must(m.t, bank.read(func(t *tables) {
		for i, f := range flows {
			r, _ := t.record(keyOf(f.consent))
			settled[i] = r.settled
		}
	}))
	got, want := map[wire.NodeID]int64{}, map[wire.NodeID]int64{}
	for i, f := range flows {
		if settled[i] > f.delivered {
			m.t.Fatalf("%d packets are paid for, of %d delivered", settled[i], f.delivered)
		}
		for j, relay := range f.consent.Relays {
			if amount := int64(f.payments[j]) * int64(settled[i]); amount > 0 {
				want[relay.Relay] += amount
				want[source] -= amount
			}
		}
	}
	for _, account := range m.view(bank).Accounts {
		got[account.ID] = account.Balance
	}
	same(m.t, "the accounts", got, want)
	return settled
}

func TestEachPacketIsPaidForOnce(t *testing.T) {
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		must(t, err)
		noise := hostile(rapid.Uint64().Draw(t, "seed"))
		m := &mesh{t: t, dir: dir, now: time.Unix(1000, 0), delays: noise}
		defer m.stop()
		bank, node := m.startBank(), m.startTarget()
		flows := []*flow{drawFlow(t, 1), drawFlow(t, 2), drawFlow(t, 3)}
		wait := func(t *rapid.T) { m.run(time.Duration(rapid.IntRange(0, 40).Draw(t, "tenths")) * time.Second / 10) }
		t.Repeat(map[string]func(*rapid.T){
			"deliver": func(t *rapid.T) {
				for _, f := range flows {
					if more := rapid.Uint32Range(0, min(9, 100-f.delivered)).Draw(t, "packets"); more > 0 {
						f.delivered += more
						f.claimedAt[f.delivered] = m.now
						node.reporter.claim(m.now, f.claim(f.delivered))
					}
				}
				wait(t)
			},
			"wait":           wait,
			"cut":            func(*rapid.T) { m.delays = cutOff },
			"restore":        func(*rapid.T) { m.delays = noise },
			"crash the bank": func(*rapid.T) { bank = m.crash(bank) },
			"stop the bank":  func(*rapid.T) { bank = m.restart(bank) },
			"crash the node": func(*rapid.T) { node = m.crash(node); outlive(flows, m.now.Add(-saveDelay-writePause)) },
			"stop the node":  func(*rapid.T) { node = m.restart(node); outlive(flows, m.now) },
			"":               func(*rapid.T) { audited(m, bank, flows) },
		})
		outlive(flows, m.now)
		m.delays = perfect
		m.run(10 * time.Second)
		for i, settled := range audited(m, bank, flows) {
			if settled < flows[i].safe {
				t.Fatalf("%d packets are paid for, of at least %d", settled, flows[i].safe)
			}
		}
		same(t, "reports left", m.view(node).Reports, 0)
		same(t, "refusals", bank.counters.Refused, [Refusals]uint64{})
	})
}

// outlive marks the claims up to some time as ones that must be paid, and forgets the later ones.
func outlive(flows []*flow, upTo time.Time) {
	for _, f := range flows {
		for count, at := range f.claimedAt {
			if !at.After(upTo) {
				f.safe = max(f.safe, count)
			}
		}
		clear(f.claimedAt)
	}
}
