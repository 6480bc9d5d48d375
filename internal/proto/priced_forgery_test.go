package proto_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// greedyRelay wins the path from node 0 honestly and carries its data, and then does as it likes with the FIND.
type greedyRelay struct {
	*sim.Rogue
	w *sim.World
}

func isFind(m wire.Message) (*wire.Request, bool) {
	r, ok := m.(*wire.Request)
	return r, ok && r.Origin.Ask != nil && r.Origin.Ask.Priced != nil && len(r.Origin.Ask.Priced.Excluded) > 0
}

// newGreedyRelay asks weight for its hop to next. onFind gets the first copy of the first FIND.
func newGreedyRelay(w *sim.World, next int, weight wire.Money, onFind func(greedyRelay, *wire.Request), alsoNear ...int) greedyRelay {
	g := greedyRelay{w.Rogue(rogueMAC, append(alsoNear, 0, next)...), w}
	var source wire.PublicKey
	found := false
	g.Heard = func(_ *link.Link, m wire.Message) {
		if find, ok := isFind(m); ok && !found {
			found = true
			w.After(0, func() { onFind(g, find) })
		}
		switch m := m.(type) {
		case *wire.Request:
			if len(m.Path.Hops) == 0 && m.Bid != nil {
				source, m.Path = m.Origin.Key, m.Path.Then(cleanHop(g.Key.ID()))
				m.Bid = &wire.Bid{Weight: m.Bid.Hop(g.Key.ID()), EnergyCost: uint32(weight)}
				w.After(0, func() { g.tell(next, m) })
			}
		case *wire.Reply:
			secret, _ := identity.NewKeyring(g.Key, nil).Shared(source)
			own := wire.Quote{Relay: g.Key.Public(), Weight: weight}
			own.Tag = secret.Derive("meshd quote", own.Relay[:]).Tagger().Tag(identity.Hash(m.Covered(weight)))
			m.Quotes = slices.Insert(m.Quotes, 0, own)
			w.After(0, func() { g.tell(0, m) })
		}
	}
	w.Trace = func(from *sim.Host, f wire.Envelope) {
		onward := map[*sim.Host]*sim.Host{w.Hosts[0]: w.Hosts[next], w.Hosts[next]: w.Hosts[0]}[from]
		if kind, _, _ := wire.Open(f.Payload); onward != nil && f.To == rogueMAC && kind == wire.KindData {
			f.From, f.To, f.Payload = rogueMAC, onward.Radio(0).MAC, slices.Clone(f.Payload)
			w.After(0, func() { g.Transmit(f) })
		}
	}
	w.Run(500 * time.Millisecond)
	return g
}

func (g greedyRelay) tell(node int, m wire.Message) {
	g.Do(func(links *link.Table) { links.To(g.w.Hosts[node].ID()).Deliver(m) })
}

func foundFor(find *wire.Request, weight wire.Money, avoid ...wire.Avoid) *wire.Found {
	weights := slices.Repeat([]wire.Money{weight}, len(find.Origin.Ask.Priced.Excluded))
	return &wire.Found{Finder: find.Path.From, Seq: find.Origin.Seq, Weights: weights, Avoid: avoid}
}

func (g greedyRelay) wantPay(t *testing.T, destination int, want wire.Money) {
	t.Helper()
	h := g.w.Hosts[destination]
	g.w.Flow(0, destination, sim.FlowOptions{Count: 1, Size: 20})
	if !g.w.RunUntil(10*time.Second, func() bool { return len(h.Claims) > 0 }) {
		t.Fatal("nothing was claimed")
	}
	if claim := h.Claims[0]; claim.Consent.Relays[0].Relay != g.Key.ID() || claim.Payments[0] != want {
		t.Errorf("the relays %v are paid %v; want %d for %v", claim.Consent.Relays, claim.Payments, want, g.Key.ID())
	}
}

func TestAnAvoidListInAnEarlyFoundRaisesNoPay(t *testing.T) {
	m := csrExample
	m.powers = maps.Clone(m.powers)
	maps.DeleteFunc(m.powers, func(ends [2]int, _ int) bool { return slices.Contains(ends[:], 1) }) // the greedy relay is A
	w := m.build(t, 0)
	g := newGreedyRelay(w, 2, 4, func(g greedyRelay, find *wire.Request) {
		g.tell(2, foundFor(find, wire.Unpayable, wire.Avoid{From: w.Hosts[2].ID(), To: w.Hosts[5].ID()}))
	}, 4)
	g.Do(func(links *link.Table) { links.To(w.Hosts[0].ID()).Measured(signals[4]) })
	w.Run(5 * time.Second)
	g.wantPay(t, 5, 13)
}

// longWayRound leads from node 0 to node 6. A relay between those two that asks 1 is due 5.
func longWayRound(t *testing.T) *sim.World {
	return world(t, sim.Config{Air: sim.Air{Deaf: true}, Settings: using(strategies.Priced)}, line(7))
}

func TestAForgedPathInAFindHidesNoDetour(t *testing.T) {
	for name, named := range map[string]int{"a node on the detour": 1, "the source": 0} {
		t.Run(name, func(t *testing.T) {
			w := longWayRound(t)
			newGreedyRelay(w, 6, 1, func(g greedyRelay, find *wire.Request) {
				find.Path = wire.Path{From: find.Path.From}.Then(cleanHop(w.Hosts[named].ID()), cleanHop(g.Key.ID()))
				g.tell(2, find)
				g.tell(6, foundFor(find, wire.Unpayable))
			}, 2).wantPay(t, 6, 5)
		})
	}
}

// shortCut stands for a detour of weight 2, whose FOUND reaches one node of the long way round after a delay.
func shortCut(w *sim.World, to int, delay time.Duration) {
	r := w.Rogue(wire.MAC{2, 9, 9, 9, 9, 1}, to, 6)
	answered := false
	r.Heard = func(_ *link.Link, m wire.Message) {
		if find, ok := isFind(m); ok && !answered {
			answered = true
			w.After(delay, func() { greedyRelay{r, w}.tell(to, foundFor(find, 2)) })
		}
	}
}

func TestAnEarlyFoundDoesNotCutTheSearchShort(t *testing.T) {
	w := longWayRound(t)
	shortCut(w, 5, time.Second)
	newGreedyRelay(w, 6, 1, func(g greedyRelay, find *wire.Request) {
		g.tell(6, foundFor(find, wire.Unpayable))
	}).wantPay(t, 6, 2)
}

func TestARelayCannotUseUpANodesFounds(t *testing.T) {
	w := longWayRound(t)
	shortCut(w, 5, 1300*time.Millisecond)
	newGreedyRelay(w, 6, 1, func(g greedyRelay, find *wire.Request) {
		find.Path = find.Path.Then(cleanHop(g.Key.ID()))
		g.tell(5, foundFor(find, wire.Unpayable))
		for i := range 300 { // each copy draws a FOUND
			w.After(time.Duration(i)*4*time.Millisecond, func() { g.tell(5, find) })
		}
	}, 5).wantPay(t, 6, 2)
}

func TestAFoundThatOvertakesItsFindCounts(t *testing.T) {
	w := longWayRound(t)
	shortCut(w, 3, 0)
	newGreedyRelay(w, 6, 1, func(greedyRelay, *wire.Request) {}).wantPay(t, 6, 4)
}

func TestADetourStillAvoidsWhatTheSourceAvoids(t *testing.T) {
	w := world(t, sim.Config{Air: sim.Air{Deaf: true}, Settings: using(strategies.Priced)}, []int{0, 1, 2, 3}, []int{0, 4, 5, 6, 3})
	flow := w.Flow(0, 3, sim.FlowOptions{})
	w.Run(2 * time.Second)
	w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
	w.Run(8 * time.Second)
	wantPath(t, flow, 0, 4, 5, 6, 3)
	claims := w.Hosts[3].Claims
	if last := claims[len(claims)-1]; last.Payments[0] != last.Consent.Payment(0, wire.Unpayable) {
		t.Errorf("the only other path drops everything, and the payments are %v", last.Payments)
	}
}

func TestASourceEndsAConsentThatManyHaveFollowed(t *testing.T) {
	w := world(t, sim.Config{Settings: atSource(func(s *proto.Settings) {
		s.Default.Strategy = strategies.Priced
		for port := range uint16(wire.ConsentSpan + 1) {
			portClass(s, fmt.Sprint(port), port+1, 0)
		}
	})}, line(3))
	for _, port := range append(line(wire.ConsentSpan+1), 0) {
		w.Flow(0, 2, sim.FlowOptions{Count: 1, Port: uint16(port + 1)})
		w.Run(100 * time.Millisecond)
	}
	w.Run(5 * time.Second)
	if claims := w.Hosts[2].Claims; len(claims) != wire.ConsentSpan+2 || slices.ContainsFunc(claims, func(c wire.Claim) bool { return c.Delivered > 1 }) {
		t.Errorf("the first class still spends under its first consent: there are %d claims", len(claims))
	}
}

func TestASensorNumbersItsConsentsWhateverItsClockSays(t *testing.T) {
	w := world(t, sim.Config{Settings: using(strategies.Priced)}, line(3))
	sensor := w.Hosts[0]
	var series []wire.ConsentID
	for range 2 {
		sensor.Kill()
		sensor.ClockOffset, sensor.Saved, w.Hosts[2].Claims = -w.Now().Sub(time.Unix(0, 0)), proto.Saved{}, nil
		sensor.Start()
		for range 4 {
			w.Run(90 * time.Second)
			w.Flow(0, 2, sim.FlowOptions{Count: 1})
		}
		w.Run(10 * time.Second)
		claims := w.Hosts[2].Claims
		if len(claims) != 4 {
			t.Fatalf("4 readings make %d claims", len(claims))
		}
		for i, claim := range claims[1:] {
			if next, ok := claims[i].Consent.ID.Next(); !ok || claim.Consent.ID != next {
				t.Errorf("consent %x follows %x", claim.Consent.ID, claims[i].Consent.ID)
			}
		}
		series = append(series, claims[0].Consent.ID.Series())
	}
	if series[0] == series[1] {
		t.Error("the series is used again after a restart")
	}
}
