package ledger

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"meshd/internal/wire"
)

func openService(t *testing.T, c Config) *Service {
	t.Helper()
	if c.Path == "" {
		c.Path = filepath.Join(t.TempDir(), "ledger.db")
	}
	s, err := Open(c)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(10 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting for " + what)
		}
	}
}

func viewOf(t *testing.T, s *Service) View {
	t.Helper()
	v, err := s.View(t.Context())
	must(t, err)
	return v
}

func TestServicesSettleAndShowTheBooks(t *testing.T) {
	t.Parallel()
	services := map[wire.NodeID]*Service{}
	for _, id := range []wire.NodeID{target, theBank, relayA, relayB} {
		send := func(to wire.NodeID, payload []byte) {
			services[to].Receive(id, payload)
			clear(payload)
		}
		services[id] = openService(t, Config{Self: id, Bank: theBank, Send: send})
	}
	services[theBank].Reconfigure(theBank, true)
	var claimants sync.WaitGroup
	for id := range wire.ConsentID(4) {
		claimants.Go(func() {
			d := newDeal(id + 1)
			for count := range uint32(100) {
				services[target].Claim(d.claim(count + 1))
			}
		})
	}
	claimants.Wait()
	await(t, "the settlement", func() bool {
		return services[theBank].Counters().Events[PacketsSettled] == 400 && services[target].Counters().Unsettled == 0
	})
	same(t, "the bank's view", viewOf(t, services[theBank]).Accounts, paidFor(400))
	same(t, "a relay's view", viewOf(t, services[relayA]).Accounts, []Account{{relayA, 13 * 400}})
	same(t, "the first scrape", services[relayB].Balance(), Balance{})
	await(t, "a later scrape", func() bool { return services[relayB].Balance().Amount == 15*400 })
}

func TestAStalledServiceHoldsUpNobodyAndLosesNoClaim(t *testing.T) {
	t.Parallel()
	stalled, release := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() { close(stalled); <-release })
	c := Config{Path: filepath.Join(t.TempDir(), "ledger.db"), Self: target, Bank: theBank, Send: func(wire.NodeID, []byte) { stall() }}
	s, d := openService(t, c), newDeal(1, func(k *wire.Consent) { k.Coins = wire.MaxCoins })
	s.Claim(d.claim(1))
	<-stalled
	for count := range uint32(wire.MaxCoins) {
		s.Claim(d.claim(count + 1))
		s.Receive(stranger, nil)
	}
	s.Claim(d.claim(2))
	same(t, "datagrams ignored", s.Counters().Events[Busy], wire.MaxCoins-maxDatagrams)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.View(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled View gives %v", err)
	}
	close(release)
	must(t, s.Close())
	if _, err := s.View(t.Context()); !errors.Is(err, ErrClosed) {
		t.Errorf("View after Close gives %v", err)
	}

	s = openService(t, c)
	same(t, "the gauge", s.Counters().Unsettled, 1)
	same(t, "the view with a silent bank", viewOf(t, s), View{Bank: theBank, Reports: 1, Unsettled: paidFor(wire.MaxCoins)})
}
