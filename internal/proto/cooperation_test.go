package proto_test

import (
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

func enforcing(_ int, s *proto.Settings) { s.Cooperation.Enforce = true }

// In the village, node 0 is the neighbour of 1, 2 and 3, who all know each other.
// It is their shortest way to node 4; the long way is over 5 and 6. Node 7 lies beyond 1, 2 and 3.
func village(t *testing.T, settings func(int, *proto.Settings)) *sim.World {
	t.Helper()
	return world(t, sim.Config{Settings: settings},
		[]int{1, 0, 2, 1, 3, 2}, []int{3, 0, 4, 6, 5, 1}, []int{2, 5, 3}, []int{1, 7, 2}, []int{3, 7})
}

func wantGrudge(t *testing.T, w *sim.World, judge int, id wire.NodeID, want trust.Grudge) trust.Membership {
	t.Helper()
	for _, v := range w.Hosts[judge].Node.Neighbors(w.Now()) {
		if v.ID == id {
			if v.Grudge != want {
				t.Errorf("node %d's grudge against node %d is %q, want %q", judge, w.Index(id), v.Grudge, want)
			}
			return v.Membership
		}
	}
	t.Fatalf("node %d is not a neighbour of node %d", w.Index(id), judge)
	return trust.Membership{}
}

func TestFriendsAndFoes53AllCooperateUnderALightLoad(t *testing.T) {
	w := village(t, enforcing)
	flow := w.Flow(1, 4, sim.FlowOptions{Count: 500})
	wantShare(t, "among friends", flow.Watch(time.Minute), 1)
	states := 0
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if s, ok := m.(*wire.SelfState); ok {
				if states++; len(s.Foes)+len(s.Selfish)+len(s.Relieved) > 0 || len(s.Friends) == 0 {
					t.Errorf("a SELFSTATE is %+v", s)
				}
			}
		}
	}
	w.Run(2 * time.Minute)
	if states == 0 || states > 3*len(w.Hosts) {
		t.Errorf("%d SELFSTATEs were sent in two quiet minutes", states)
	}
	served, owed := wantGrudge(t, w, 0, w.Hosts[1].ID(), trust.NoGrudge), wantGrudge(t, w, 1, w.Hosts[0].ID(), trust.NoGrudge)
	if served.Credits < 480 || served.Credits > 500 || owed.Credits < -500 || owed.Credits > -480 {
		t.Errorf("after 500 packets the relay counts %d credits, and the source %d", served.Credits, owed.Credits)
	}
	if got := wantGrudge(t, w, 4, w.Hosts[0].ID(), trust.NoGrudge).Credits; got != 0 {
		t.Errorf("receiving cost the last hop %d credits", got)
	}
}

// hub is eight nodes in a ring, each also next to node 8 in the middle.
func hub(t *testing.T, seed uint64, limit int) (share, delivery float64) {
	w := world(t, sim.Config{Seed: seed, Settings: func(_ int, s *proto.Settings) {
		s.Cooperation.Enforce, s.Cooperation.LoadLimit = true, limit
	}}, append(line(8), 0), []int{0, 8, 1}, []int{2, 8, 3}, []int{4, 8, 5}, []int{6, 8, 7})
	var flows []*sim.Flow
	for from := range 8 {
		flows = append(flows, w.Flow(from, (from+3+from%2)%8, sim.FlowOptions{Rate: 20, Size: 100}))
	}
	start := w.Now()
	w.Run(3 * time.Minute)
	var all, busiest int
	for _, h := range w.Hosts {
		all, busiest = all+h.Sent.Relayed, max(busiest, h.Sent.Relayed)
		for _, v := range h.Node.Neighbors(w.Now()) {
			if v.Refused || v.Verdict != trust.Trustworthy {
				t.Errorf("node %d holds node %d %s, and refuses it: %v", h.Index, w.Index(v.ID), v.Verdict, v.Refused)
			}
		}
	}
	for _, flow := range flows {
		delivery += flow.Delivered(start, w.Now().Add(-time.Second)) / float64(len(flows))
	}
	return float64(busiest) / float64(all), delivery
}

func TestFriendsAndFoes53JustifiedSelfishnessSpreadsTheLoad(t *testing.T) {
	t.Parallel()
	before, deliveredBefore := hub(t, 1, 0)
	for _, limit := range []int{120, 80, 40} {
		after, delivered := hub(t, 1, limit)
		t.Logf("with a load limit of %d, the busiest node's share falls from %.2f to %.2f; delivery goes from %.4f to %.4f", limit, before, after, deliveredBefore, delivered)
		if after > before*2/3 || delivered < deliveredBefore-0.02 {
			t.Errorf("a load limit of %d falls short", limit)
		}
	}
}

func TestBusyNeighboursChooseDifferentFoes(t *testing.T) {
	w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.Cooperation.LoadLimit = 60 }},
		[]int{0, 2, 4}, []int{1, 2}, []int{0, 3, 5}, []int{1, 3}, []int{2, 3})
	for from := range 2 {
		w.Flow(from, 4, sim.FlowOptions{Rate: 50 - 10*float64(from)})
	}
	grudge := func(judge, of int) trust.Grudge {
		v, _ := w.Hosts[judge].Neighbor(of)
		return v.Grudge
	}
	w.RunUntil(time.Minute, func() bool { return grudge(2, 0) == trust.Relief })
	for from := range 2 {
		w.Flow(from, 5, sim.FlowOptions{Rate: 50 - 10*float64(from)})
	}
	w.Hosts[2].Reconfigure(func(s *proto.Settings) { s.Cooperation.LoadLimit = 1000 })
	w.RunUntil(time.Minute, func() bool { return grudge(3, 0) == trust.Relief || grudge(3, 1) == trust.Relief })
	if grudge(2, 0) != trust.Relief || grudge(3, 0) != trust.NoGrudge || grudge(3, 1) != trust.Relief {
		t.Errorf("node 2 named node 0 (%q), so node 3 should name node 1 (%q) and not node 0 (%q)", grudge(2, 0), grudge(3, 1), grudge(3, 0))
	}
}

func TestALowBatteryMovesRoutesAwayButCutsNobodyOff(t *testing.T) {
	t.Parallel()
	for _, name := range append(wrapping[:len(wrapping):len(wrapping)], strategies.Trusted) {
		t.Run(string(name), func(t *testing.T) {
			w, flow := ring(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.Cooperation.Enforce, s.Default.Strategy = true, name }}, sim.FlowOptions{})
			w.Hosts[2].Do(func(now time.Time) { w.Hosts[2].Node.SetLowBattery(now, true) })
			wantShare(t, "while the route moves", flow.Watch(25*time.Second), 1)
			wantPath(t, flow, long...)
			wantGrudge(t, w, 1, w.Hosts[2].ID(), trust.NoGrudge)
			w.Cut(5, 6)
			w.Run(2 * time.Second)
			wantShare(t, "with no other way", flow.Watch(5*time.Second), 1)
		})
	}
}

func TestFriendsAndFoes53OneSelfishNode(t *testing.T) {
	t.Parallel()
	for _, name := range append(wrapping[:len(wrapping):len(wrapping)], strategies.Trusted) {
		t.Run(string(name), func(t *testing.T) {
			w := village(t, func(_ int, s *proto.Settings) {
				s.Cooperation.Enforce, s.Default.Strategy = true, name
				s.Trust.Factors.Resolution = 1 << 30 // so that each source tries the shortest way first
			})
			selfish := w.Hosts[0]
			own := w.Flow(0, 7, sim.FlowOptions{})
			selfish.Conduct = sim.Conduct{Drop: 1}
			honest := []*sim.Flow{w.Flow(1, 4, sim.FlowOptions{})}
			start := w.Now()
			w.Run(3 * time.Second)
			wantGrudge(t, w, 1, selfish.ID(), trust.Dropped)
			wantGrudge(t, w, 3, selfish.ID(), trust.NoGrudge)
			wantShare(t, "of its own, while one neighbour refuses it", own.Watch(2*time.Second), 1)

			honest = append(honest, w.Flow(2, 4, sim.FlowOptions{}))
			w.Run(3 * time.Second)
			wantGrudge(t, w, 2, selfish.ID(), trust.Dropped)
			wantGrudge(t, w, 3, selfish.ID(), trust.Accused)
			w.Cut(0, 4) // its last friend
			w.Run(time.Second)
			if got := own.Watch(10 * time.Second); got > 0 {
				t.Errorf("%.0f%% of the selfish node's own packets arrive, over %v", 100*got, own.Path())
			}
			for _, flow := range honest {
				wantShare(t, "of an honest flow", flow.Delivered(start, w.Now().Add(-time.Second)), 0.95)
			}

			selfish.Conduct = sim.Conduct{}
			w.Run(30 * time.Second)
			wantShare(t, "of its own, after it has reformed", own.Watch(5*time.Second), 1)
			if v := wantGrudge(t, w, 1, selfish.ID(), trust.NoGrudge); v.Limit != 100_000 {
				t.Errorf("its credit limit is now %d, want a reduced one", v.Limit)
			}
		})
	}
}

func TestWithoutEnforcementAFoeIsOnlyReported(t *testing.T) {
	w := world(t, sim.Config{}, []int{3, 0, 1, 2})
	w.Hosts[0].Conduct = sim.Conduct{Drop: 1}
	w.Flow(1, 3, sim.FlowOptions{})
	w.Run(2 * time.Second)
	if wantGrudge(t, w, 1, w.Hosts[0].ID(), trust.Dropped).Refused {
		t.Error("it is refused")
	}
	wantShare(t, "of the foe's own", w.Flow(0, 2, sim.FlowOptions{}).Watch(5*time.Second), 1)
}

// gossips puts rogues around node 0, which know each other and say what the test tells them to.
func gossips(t *testing.T, count int) (w *sim.World, ids []wire.NodeID, say func(who int, s wire.SelfState)) {
	w = empty(t, 1, sim.Config{Settings: enforcing})
	var rogues []*sim.Rogue
	for i := range count {
		rogues = append(rogues, w.Rogue(wire.MAC{6, 0, 0, 0, 0, byte(i)}, 0))
		ids = append(ids, rogues[i].Key.ID())
	}
	w.Run(time.Second)
	var serial uint32
	return w, ids, func(who int, s wire.SelfState) {
		serial++
		s.Serial = serial
		rogues[who].Say(&s)
		w.Run(200 * time.Millisecond)
	}
}

func TestFriendsAndFoes53AMaliciousSelfishNodeGainsNothing(t *testing.T) {
	w, ids, say := gossips(t, 4)
	self, liar := w.Hosts[0].ID(), ids[0]
	wantGrudge(t, w, 0, liar, trust.NoGrudge) // it has sent no SELFSTATE

	invented := []wire.NodeID{self, ids[3]} // node 3 does not know it
	for len(invented) < wire.MaxNeighbors {
		invented = append(invented, w.NewKey().ID())
	}
	say(0, wire.SelfState{Friends: invented}) // and it omits nodes 1 and 2
	say(1, wire.SelfState{Friends: []wire.NodeID{liar}})
	say(2, wire.SelfState{Friends: []wire.NodeID{liar}})
	if v := wantGrudge(t, w, 0, liar, trust.NoGrudge); v.Friends != 1 || v.Foes != 2 {
		t.Errorf("it is counted %d friends and %d foes, want 1 and 2", v.Friends, v.Foes)
	}
	say(1, wire.SelfState{Selfish: []wire.NodeID{liar}})
	say(2, wire.SelfState{Selfish: []wire.NodeID{liar}})
	wantGrudge(t, w, 0, liar, trust.Accused)

	say(0, wire.SelfState{Friends: append(invented, ids[1], ids[2])})
	if w.Hosts[0].Dropped(output.Malformed) != 1 {
		t.Error("an oversized list was not counted")
	}
	wantGrudge(t, w, 0, liar, trust.Accused)
}

func TestOneFalseAccuserTurnsNobody(t *testing.T) {
	w := village(t, enforcing)
	rogue := w.Rogue(rogueMAC, 0, 1, 2, 3)
	w.Run(500 * time.Millisecond)
	victim := []wire.NodeID{w.Hosts[0].ID()}
	rogue.Say(&wire.SelfState{Serial: 1, Foes: victim, Selfish: victim, Enforcing: true})
	wantShare(t, "of the accused's own", w.Flow(0, 7, sim.FlowOptions{Rate: 5}).Watch(time.Minute), 1)
	for judge := 1; judge <= 3; judge++ {
		wantGrudge(t, w, judge, victim[0], trust.NoGrudge)
	}
	wantGrudge(t, w, 0, rogue.Key.ID(), trust.Feud)
	w.Run(5 * time.Minute)
	wantGrudge(t, w, 0, rogue.Key.ID(), trust.NoGrudge)
}

func TestALiarReturnsWithTwoMessagesAndALowerLimit(t *testing.T) {
	w, ids, say := gossips(t, 3)
	liar, everyone := ids[0], []wire.NodeID{w.Hosts[0].ID(), ids[1], ids[2]}
	for offence := 1; offence <= 2; offence++ {
		say(0, wire.SelfState{Friends: everyone})
		say(1, wire.SelfState{Selfish: []wire.NodeID{liar}})
		say(2, wire.SelfState{Selfish: []wire.NodeID{liar}})
		say(0, wire.SelfState{Friends: everyone})
		wantGrudge(t, w, 0, liar, trust.Accused)
		say(0, wire.SelfState{Friends: everyone[:1], Foes: everyone[1:]})
		wantGrudge(t, w, 0, liar, trust.Accused)
		say(0, wire.SelfState{Friends: everyone})
		if v := wantGrudge(t, w, 0, liar, trust.NoGrudge); v.Limit != 200_000>>offence {
			t.Errorf("after offence %d its credit limit is %d", offence, v.Limit)
		}
	}
}

func debtor(t *testing.T, settings func(*sim.World, *proto.Settings)) (*sim.World, *sim.Flow) {
	t.Helper()
	w := world(t, sim.Config{}, line(3))
	w.Hosts[1].Reconfigure(func(s *proto.Settings) {
		s.Cooperation.Enforce, s.Cooperation.CreditLimit = true, 100
		settings(w, s)
	})
	w.Flow(0, 2, sim.FlowOptions{Rate: 500, Count: 300})
	flow := w.Flow(0, 2, sim.FlowOptions{})
	w.Run(20 * time.Second)
	return w, flow
}

func TestFriendsAndFoes54ADepartureErasesTheRecord(t *testing.T) {
	for away, want := range map[time.Duration]trust.Grudge{30 * time.Second: trust.InDebt, 3 * time.Minute: trust.NoGrudge} {
		w, flow := debtor(t, func(*sim.World, *proto.Settings) {})
		if got := flow.Watch(time.Second); got > 0 {
			t.Errorf("%.0f%% of a debtor's packets arrive", 100*got)
		}
		flow.Stop()
		w.Cut(0, 1)
		w.Run(away)
		w.Link(0, 1)
		w.Run(10 * time.Second)
		wantGrudge(t, w, 1, w.Hosts[0].ID(), want)
	}
}

func TestFriendsAndFoes54ARelayThatMovesAwayIsNotSelfish(t *testing.T) {
	w, _ := ring(t, sim.Config{Settings: enforcing}, sim.FlowOptions{})
	w.Cut(1, 2)
	w.Cut(2, 3)
	w.Run(time.Minute)
	for _, h := range w.Hosts {
		if said(h, "is a foe") {
			t.Errorf("node %d named a foe", h.Index)
		}
	}
}

func TestFriendsAndFoes54StandingFriendsAndCertifiedUsersAreAlwaysServed(t *testing.T) {
	certify := func(genuine bool) func(*sim.World, *proto.Settings) {
		return func(w *sim.World, s *proto.Settings) {
			authority := w.NewKey()
			s.Cooperation.Authorities = []wire.NodeID{authority.ID()}
			certificate := authority.Certify(w.Hosts[0].ID())
			if !genuine {
				certificate = authority.Certify(w.Hosts[2].ID())
				certificate.Subject = w.Hosts[0].ID()
			}
			w.Hosts[0].Reconfigure(func(s *proto.Settings) { s.Cooperation.Certificate = &certificate })
		}
	}
	for name, c := range map[string]struct {
		settings func(*sim.World, *proto.Settings)
		served   bool
	}{
		"a standing friend":    {func(w *sim.World, s *proto.Settings) { s.Cooperation.Friends = []wire.NodeID{w.Hosts[0].ID()} }, true},
		"a certified user":     {certify(true), true},
		"a forged certificate": {certify(false), false},
	} {
		if _, flow := debtor(t, c.settings); flow.Watch(time.Second) == 1 != c.served {
			t.Errorf("far over the credit limit, %s is served: %v", name, !c.served)
		}
	}
}

func TestALeafIsNeverRefusedAndNeverRelays(t *testing.T) {
	t.Parallel()
	w := village(t, func(node int, s *proto.Settings) { s.Cooperation.Enforce, s.Leaf = true, node == 0 })
	own, other := w.Flow(0, 7, sim.FlowOptions{Rate: 2000, Size: 20}), w.Flow(1, 4, sim.FlowOptions{})
	wantShare(t, "of the leaf's own", own.Watch(2*time.Minute), 1)
	wantPath(t, other, 1, 5, 6, 4)
}

// Node 1 will not relay for node 2, but node 2 will for node 1. So 0-1-2-3 works
// in that direction only, and the way back, over 4, in the other only.
func TestFriendsAndFoes55AReplyTakesARouteOfItsOwn(t *testing.T) {
	w := world(t, sim.Config{}, []int{5, 1, 2, 3}, []int{1, 0, 4, 2}, []int{4, 6})
	for _, c := range [][3]int{{2, 1, 5}, {0, 4, 6}} { // a debtor, the relay, and where it sends
		w.Hosts[c[1]].Reconfigure(func(s *proto.Settings) { s.Cooperation.Enforce, s.Cooperation.CreditLimit = true, 1000 })
		w.Flow(c[0], c[2], sim.FlowOptions{Rate: 3000, Count: 1500, Size: 20})
	}
	w.Run(10 * time.Second)
	wantGrudge(t, w, 1, w.Hosts[2].ID(), trust.InDebt)
	wantGrudge(t, w, 4, w.Hosts[0].ID(), trust.InDebt)
	flow := w.Flow(0, 3, sim.FlowOptions{Rate: 10})
	wantShare(t, "on the one-way route", flow.Watch(10*time.Second), 1)
	wantPath(t, flow, 0, 1, 2, 3)
}
