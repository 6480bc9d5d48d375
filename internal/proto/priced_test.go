package proto_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// market is a mesh with energy costs and link powers. Node 0 is the source, and the last node the destination.
type market struct {
	costs   []uint32
	powers  map[[2]int]int // both ways, from 1 to 5
	reserve wire.Money
}

// signals are the readings, in dBm, for which formula 2 gives each power.
var signals = [...]int{1: -60, 2: -63, 3: -65, 4: -66, 5: -67}

func (m market) build(t *testing.T, seed uint64) *sim.World {
	w := empty(t, len(m.costs), sim.Config{Seed: seed, Air: sim.Air{Deaf: true, Reorder: time.Millisecond}, Settings: func(node int, s *proto.Settings) {
		if s.Priced.EnergyCost = m.costs[node]; node == 0 {
			s.Default.Strategy, s.Default.Priced.Reserve = strategies.Priced, m.reserve
		}
	}})
	ends := slices.SortedFunc(maps.Keys(m.powers), func(a, b [2]int) int { return slices.Compare(a[:], b[:]) })
	for _, e := range ends {
		w.Link(e[0], e[1])
	}
	w.Run(60 * time.Millisecond)
	for _, e := range ends {
		for i := range 2 {
			h, from := w.Hosts[e[i]], w.Hosts[e[1-i]].Radio(0)
			h.Do(func(now time.Time) {
				h.Node.Signal(now, output.Station{Interface: 1, MAC: from.MAC}, signals[m.powers[e]])
			})
		}
	}
	w.Run(time.Second) // for the hellos that report the powers
	return w
}

// trade sends three packets, and returns their path and each relay's payment for one.
func (m market) trade(t *testing.T, seed uint64) (path []int, payments map[int]wire.Money) {
	t.Helper()
	w := m.build(t, seed)
	last := len(m.costs) - 1
	flow := w.Flow(0, last, sim.FlowOptions{Count: 3, Size: 20})
	w.RunUntil(2*time.Second, func() bool { return len(w.Hosts[last].Claims) > 0 })
	payments = map[int]wire.Money{}
	for _, claim := range w.Hosts[last].Claims {
		if claim.Delivered != 3 || !identity.Consented(claim.Consent) || !claim.Proof.Follows(claim.Consent.First()) {
			t.Errorf("the claim for three packets is %+v", claim)
		}
		for i, r := range claim.Consent.Relays {
			payments[w.Index(r.Relay)] = claim.Payments[i]
		}
	}
	return flow.Path(), payments
}

func (m market) weight(from, to int) wire.Money {
	return wire.Money(m.costs[from]) * wire.Money(m.powers[[2]int{min(from, to), max(from, to)}])
}

// dijkstra returns the weight of the cheapest path that leaves a node out.
func (m market) dijkstra(without int) wire.Money {
	best, done := slices.Repeat([]wire.Money{math.MaxUint32}, len(m.costs)), map[int]bool{without: true}
	best[0] = 0
	for {
		at := -1
		for node := range best {
			if !done[node] && (at < 0 || best[node] < best[at]) {
				at = node
			}
		}
		if at == len(best)-1 || best[at] == math.MaxUint32 {
			return best[len(best)-1]
		}
		done[at] = true
		for next := range best {
			if weight := m.weight(at, next); weight > 0 {
				best[next] = min(best[next], best[at]+weight)
			}
		}
	}
}

func randomMarket(seed uint64) market {
	random := rand.New(rand.NewPCG(seed, 6))
	m := market{costs: make([]uint32, 4+random.IntN(6)), powers: map[[2]int]int{}, reserve: 150 + wire.Money(random.IntN(200))}
	for node := range m.costs {
		m.costs[node] = 1 + random.Uint32N(9)
		for range min(node, 1+random.IntN(2)) {
			m.powers[[2]int{max(0, node-1-random.IntN(3)), node}] = 1 + random.IntN(5)
		}
	}
	return m
}

// The paper's example: S, A, B, C, E and D are the nodes 0 to 5.
var csrExample = market{
	costs: []uint32{1, 2, 3, 4, 5, 1}, reserve: 1000,
	powers: map[[2]int]int{{0, 1}: 4, {1, 2}: 2, {2, 5}: 3, {0, 3}: 5, {2, 3}: 3, {1, 4}: 2, {4, 5}: 3},
}

func TestCSRWorkedExample(t *testing.T) {
	path, payments := csrExample.trade(t, 0)
	if !slices.Equal(path, []int{0, 1, 2, 5}) || !maps.Equal(payments, map[int]wire.Money{1: 13, 2: 15}) {
		t.Errorf("the path is %v and the payments are %v; want S-A-B-D, with 13 for A and 15 for B", path, payments)
	}
}

func TestPathsAndPaymentsEqualDijkstrasOnAThousandGraphs(t *testing.T) {
	t.Parallel()
	const parts = 4
	for part := range uint64(parts) {
		t.Run(fmt.Sprint(part), func(t *testing.T) {
			t.Parallel()
			unavoidable := 0
			for seed := part; seed < 1000; seed += parts {
				unavoidable += checkMarket(t, seed)
			}
			if unavoidable == 0 {
				t.Error("no graph had a relay that cannot be bypassed")
			}
		})
	}
}

func checkMarket(t *testing.T, seed uint64) (unavoidable int) {
	m := randomMarket(seed)
	path, payments := m.trade(t, seed)
	cheapest := m.dijkstra(-1)
	var weight wire.Money
	want := map[int]wire.Money{}
	for i := 0; i+1 < len(path); i++ {
		if weight += m.weight(path[i], path[i+1]); i > 0 {
			detour := m.dijkstra(path[i])
			if want[path[i]] = min(detour, m.reserve) - cheapest + m.weight(path[i], path[i+1]); detour == math.MaxUint32 {
				unavoidable++
			}
		}
	}
	if cheapest > m.reserve && path != nil || cheapest <= m.reserve && weight != cheapest || !maps.Equal(payments, want) {
		t.Errorf("seed %d: the path %v weighs %d and pays %v; the cheapest weighs %d, and the payments should be %v", seed, path, weight, payments, cheapest, want)
	}
	return unavoidable
}

func TestNoRelayGainsByMisstatingItsCost(t *testing.T) {
	t.Parallel()
	for seed := range uint64(25) {
		truth := randomMarket(seed)
		utility := func(m market, relay int) int {
			path, payments := m.trade(t, seed)
			if i := slices.Index(path, relay); i > 0 {
				return int(payments[relay]) - int(truth.weight(relay, path[i+1]))
			}
			return 0
		}
		for relay := 1; relay < len(truth.costs)-1; relay++ {
			honest := utility(truth, relay)
			for _, stated := range []uint32{1, truth.costs[relay] + 2, 40} {
				lie := truth
				lie.costs = slices.Clone(truth.costs)
				lie.costs[relay] = stated
				if got := utility(lie, relay); got > honest || honest < 0 {
					t.Errorf("seed %d: relay %d makes %d by stating %d, and %d by stating the true %d", seed, relay, got, stated, honest, truth.costs[relay])
				}
			}
		}
	}
}

func TestAPathAboveTheReserveIsRefusedVisibly(t *testing.T) {
	m := csrExample
	m.reserve = 16
	w := m.build(t, 0)
	flow := w.Flow(0, 5, sim.FlowOptions{Count: 1})
	if flow.Watch(3*time.Second) > 0 || !slices.Equal(flow.Errors, [][2]byte{{3, 13}}) || !said(w.Hosts[0], "priced.reserve") {
		t.Errorf("a path of 17 under a reserve of 16 went %v, with the ICMP errors %v", flow.Path(), flow.Errors)
	}
}

// earnings adds up a destination's latest claims.
func earnings(w *sim.World, destination int) (byRelay map[int]wire.Money, packets int) {
	latest := map[wire.ConsentID]wire.Claim{}
	for _, claim := range w.Hosts[destination].Claims {
		latest[claim.Consent.ID] = claim
	}
	byRelay = map[int]wire.Money{}
	for _, claim := range latest {
		packets += int(claim.Delivered)
		for i, r := range claim.Consent.Relays {
			byRelay[w.Index(r.Relay)] += claim.Payments[i] * wire.Money(claim.Delivered)
		}
	}
	return byRelay, packets
}

func arrivals(flow *sim.Flow, through int) (count int) {
	for _, d := range flow.Datagrams {
		if !d.Arrived.IsZero() && slices.Contains(d.Trail, through) {
			count++
		}
	}
	return count
}

func TestExactlyTheDeliveredPacketsAreClaimed(t *testing.T) {
	w := empty(t, 4, sim.Config{Settings: using(strategies.Priced)})
	for i := range 3 {
		w.SetLoss(i, i+1, 0.1)
	}
	w.Run(3 * time.Second)
	small, large := w.Flow(0, 3, sim.FlowOptions{Rate: 200, Count: 2000}), w.Flow(0, 3, sim.FlowOptions{Size: 1472, Count: 500})
	w.Run(20 * time.Second)
	byRelay, packets := earnings(w, 3)
	arrived := arrivals(small, 3) + arrivals(large, 3)
	const price = 10_000 - 3 + 1 // neither relay can be bypassed
	if packets != arrived || byRelay[1] != price*wire.Money(arrived) || arrived == 0 {
		t.Errorf("%d packets arrived; %d are claimed, with %v", arrived, packets, byRelay)
	}
}

func TestADropperThatBidsLowestEarnsNothingForWhatItDrops(t *testing.T) {
	for _, air := range []sim.Air{{}, {Deaf: true}} {
		w := world(t, sim.Config{Air: air, Settings: func(node int, s *proto.Settings) {
			s.Default.Strategy, s.Priced.EnergyCost = strategies.Priced, uint32(1+4*(node/2))
		}}, []int{0, 1, 3}, []int{0, 2, 3})
		flow := w.Flow(0, 3, sim.FlowOptions{Count: 1000})
		w.Run(2 * time.Second)
		w.Hosts[1].Conduct = sim.Conduct{Drop: 1}
		wantShare(t, "after the cheapest relay turns bad", flow.Watch(18*time.Second), 0.97)
		w.Run(5 * time.Second)
		if byRelay, _ := earnings(w, 3); byRelay[1] != 5*wire.Money(arrivals(flow, 1)) || byRelay[2] == 0 {
			t.Errorf("the dropper delivered %d packets at 5 each, and the earnings are %v", arrivals(flow, 1), byRelay)
		}
	}
}

func TestARelayCannotAlterAPrice(t *testing.T) {
	for name, cheat := range map[string]func(own, next *wire.Quote){
		"it lowers another's quote":  func(_, next *wire.Quote) { next.Weight = 0 },
		"it quotes more than it bid": func(own, _ *wire.Quote) { own.Weight = 9000 },
	} {
		t.Run(name, func(t *testing.T) { cheatOnPrice(t, cheat) })
	}
}

func cheatOnPrice(t *testing.T, cheat func(own, next *wire.Quote)) {
	w := world(t, sim.Config{Settings: using(strategies.Priced)}, []int{0, 3, 4, 5, 2}, []int{1, 2})
	rogue := w.Rogue(rogueMAC, 0, 1)
	w.Run(500 * time.Millisecond)
	var source wire.PublicKey
	rogue.Heard = func(_ *link.Link, m wire.Message) {
		switch m := m.(type) {
		case *wire.Request:
			if len(m.Path.Hops) == 0 && m.Bid != nil {
				m.Bid.Weight++
				source, m.Path = m.Origin.Key, m.Path.Then(cleanHop(rogue.Key.ID()))
				w.After(0, func() { rogue.Say(m) })
			}
		case *wire.Reply:
			secret, _ := identity.NewKeyring(rogue.Key, nil).Shared(source)
			own := wire.Quote{Relay: rogue.Key.Public(), Weight: 1}
			cheat(&own, &m.Quotes[0])
			own.Tag = secret.Derive("meshd quote", own.Relay[:]).Tagger().Tag(identity.Hash(m.Covered(own.Weight)))
			m.Quotes = slices.Insert(m.Quotes, 0, own)
			w.After(0, func() { rogue.Do(func(links *link.Table) { links.To(w.Hosts[0].ID()).Deliver(m) }) })
		}
	}
	flow := w.Flow(0, 2, sim.FlowOptions{})
	wantShare(t, "beside a relay that alters prices", flow.Watch(2*time.Second), 1)
	wantPath(t, flow, 0, 3, 4, 5, 2)
	if !said(w.Hosts[0], "price was altered") {
		t.Error("the source did not notice")
	}
}

func TestDatagramsCrossTheMeshFreeOfCharge(t *testing.T) {
	w := world(t, sim.Config{Settings: using(strategies.Priced)}, line(4))
	from, to := w.Hosts[0], w.Hosts[3]
	for range 2 { // the first starts the discovery
		from.Do(func(now time.Time) { from.Node.SendDatagram(now, to.ID(), make([]byte, proto.MaxDatagram)) })
		w.Run(3 * time.Second)
	}
	if got := to.Datagrams; len(got) != 1 || got[0].From != from.ID() || len(got[0].Payload) != proto.MaxDatagram || len(to.Claims) > 0 {
		t.Errorf("%d datagrams arrived, with %d claims", len(got), len(to.Claims))
	}
}
