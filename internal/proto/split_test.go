package proto_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func splitEvery(interval int) func(int, *proto.Settings) {
	return atSource(func(s *proto.Settings) { s.Default.Strategy, s.Default.Split.Interval = strategies.Split, interval })
}

func pathPairOf(h *sim.Host) *split.PathPair {
	for _, r := range h.Node.Routes(h.Now()) {
		if r.PathPair != nil {
			return r.PathPair
		}
	}
	return nil
}

func describePathPair(w *sim.World, node int) string {
	l := pathPairOf(w.Hosts[node])
	if l == nil {
		return "none"
	}
	return fmt.Sprint(letters(w, l.Managers...), " ", letters(w, l.Forward...), " ", letters(w, l.Return...), " ", l.Disjoint)
}

func wantPathPair(t *testing.T, w *sim.World, want string) {
	t.Helper()
	if got := describePathPair(w, 0); got != want {
		t.Errorf("the source's managers, two paths and disjointness are %q, want %q", got, want)
	}
}

// splitExample is figure 2. The two ways round each segment are equally long,
// so the return paths only come into range once the forward path is found. The
// spares Q and R, for the repairs, come last.
func splitExample(t *testing.T, air sim.Air) (w *sim.World, there *sim.Flow) {
	t.Helper()
	w = empty(t, 18, sim.Config{Settings: splitEvery(3), Air: air})
	w.Link(lettered("ABCDEFGHIJ")...)
	w.Run(time.Second)
	there = w.Flow(0, 9, sim.FlowOptions{})
	wantShare(t, "from the first packet", there.Watch(time.Second), 1)
	w.Link(lettered("JPOGNMDLKA")...)
	w.Run(25 * time.Second)
	w.Link(lettered("EQF")...)
	w.Link(lettered("NRM")...)
	w.Run(5 * time.Second)
	wantPathPair(t, w, "ADGJ ABCDEFGHIJ JPOGNMDLKA true")
	return w, there
}

func TestSplitFigure2(t *testing.T) {
	w, there := splitExample(t, sim.Air{})
	back := w.Flow(9, 0, sim.FlowOptions{})
	wantShare(t, "on the way back", back.Watch(time.Second), 1)
	wantPath(t, there, lettered("ABCDEFGHIJ")...)
	wantPath(t, back, lettered("JPOGNMDLKA")...)
}

func TestSplitPathsAreDisjointAtOnceAndCarryTrafficMeanwhile(t *testing.T) {
	w := letteredWorld(t, sim.Config{Settings: splitEvery(3)}, "ABCDEFGHIJ JPOGNMDLKA")
	there := w.Flow(0, 9, sim.FlowOptions{Rate: 500})
	there.Outage(3 * time.Second)
	start := w.Now()
	back := w.Flow(9, 0, sim.FlowOptions{Rate: 500})
	wantShare(t, "back, while the return path is built", back.Watch(time.Second), 1)
	wantShare(t, "there", there.Delivered(time.Time{}, start.Add(time.Second)), 1)
	shared := slices.DeleteFunc(slices.Clone(there.Path()), func(node int) bool { return !slices.Contains(back.Path(), node) })
	if !slices.Equal(shared, lettered("ADGJ")) {
		t.Errorf("%v and %v share %v, want only the managers", there.Path(), back.Path(), shared)
	}
}

func TestSplitFigure5ForwardRepair(t *testing.T) {
	w, there := splitExample(t, sim.Air{})
	floods := w.Hosts[0].Count(output.Floods)
	w.Cut('E'-'A', 'F'-'A')
	wantWithin(t, "the repair", there.Outage(5*time.Second), 400*time.Millisecond)
	w.Run(3 * time.Second)
	wantPathPair(t, w, "ADGJ ABCDEQFGHIJ JPOGNMDLKA true")
	if w.Hosts[0].Count(output.Floods) != floods || w.Hosts['D'-'A'].Count(output.ForwardRepairs) != 1 {
		t.Error("the repair was not D's alone")
	}
	held := 0
	for _, d := range there.Datagrams[:len(there.Datagrams)-5] {
		if d.Arrived.IsZero() && !slices.Contains(d.Trail, 'D'-'A') {
			t.Fatalf("a packet that went %v was lost at the manager", d.Trail)
		}
		if slices.Contains(d.Trail, 'Q'-'A') && d.Arrived.Sub(d.Sent) > 5*time.Millisecond {
			held++
		}
	}
	if held == 0 {
		t.Error("no packet was held during the repair")
	}
}

func TestSplitFigure6ReturnRepair(t *testing.T) {
	for _, returnTraffic := range []bool{false, true} {
		w, there := splitExample(t, sim.Air{})
		if returnTraffic {
			w.Flow(9, 0, sim.FlowOptions{})
		}
		floods := total(w, output.Floods)
		w.Cut('N'-'A', 'M'-'A')
		wantShare(t, "forwards meanwhile", there.Watch(5*time.Second), 1)
		wantPathPair(t, w, "ADGJ ABCDEFGHIJ JPOGNRMDLKA true")
		// KeepAlive from D has kept A from asking for a repair of its own.
		if got := total(w, output.Floods) - floods; got != 1 || w.Hosts['G'-'A'].Count(output.ReturnRepairs) != 1 {
			t.Errorf("the repair took %d floods, want G's one", got)
		}
	}
}

func TestTheSourceStartsAgainWhenAManagerDies(t *testing.T) {
	w := letteredWorld(t, sim.Config{Settings: splitEvery(2)}, "ABCDEFG BHIJKF")
	flow := w.Flow(0, 6, sim.FlowOptions{})
	w.Run(2 * time.Second)
	w.Hosts['E'-'A'].Kill()
	wantWithin(t, "the new discovery", flow.Outage(time.Minute), 1500*time.Millisecond)
	wantPath(t, flow, lettered("ABHIJKFG")...)
}

func TestOnAChainSplitWorksBothWaysAndStaysQuiet(t *testing.T) {
	t.Parallel()
	w := world(t, sim.Config{Settings: splitEvery(3)}, line(8))
	there, back := w.Flow(0, 7, sim.FlowOptions{}), w.Flow(7, 0, sim.FlowOptions{})
	w.Run(time.Minute)
	floods := total(w, output.Floods)
	wantShare(t, "there", there.Watch(5*time.Minute), 1)
	wantShare(t, "back", back.Watch(time.Second), 1)
	wantPathPair(t, w, "ABEH ABCDEFGH HGFEDCBA false")
	if got := total(w, output.Floods) - floods; got > 12 {
		t.Errorf("five minutes took %d floods", got)
	}
}

func TestBothEndsOpeningAtOnceEndWithOnePathPair(t *testing.T) {
	t.Parallel()
	for seed := range uint64(8) {
		w := letteredWorld(t, sim.Config{Seed: seed, Settings: func(_ int, s *proto.Settings) { splitEvery(3)(0, s) }}, "ABCDEFG GHIDJKA")
		there, back := w.Flow(0, 6, sim.FlowOptions{}), w.Flow(6, 0, sim.FlowOptions{})
		start := w.Now()
		w.Run(3 * time.Second)
		floods := total(w, output.Floods)
		wantShare(t, "there", there.Watch(time.Minute), 1)
		wantShare(t, "back", back.Delivered(start, start.Add(time.Minute)), 1)
		if a, b := pathPairOf(w.Hosts[0]), pathPairOf(w.Hosts[6]); a.Source != b.Source || total(w, output.Floods) != floods {
			t.Errorf("seed %d: the ends use %q and %q, and flooded %d more times", seed, describePathPair(w, 0), describePathPair(w, 6), total(w, output.Floods)-floods)
		}
	}
}

func TestADropperOnTheReturnPathIsAvoided(t *testing.T) {
	for _, air := range []sim.Air{{}, {Deaf: true}} {
		w, there := splitExample(t, air)
		back := w.Flow(9, 0, sim.FlowOptions{})
		w.Run(2 * time.Second)
		w.Hosts['M'-'A'].Conduct = sim.Conduct{Drop: 1}
		w.Run(5 * time.Second)
		wantShare(t, "back", back.Watch(10*time.Second), 1)
		wantShare(t, "there", there.Watch(time.Second), 1)
	}
}

func TestAnOutsiderCannotTouchASegment(t *testing.T) {
	w, there := splitExample(t, sim.Air{})
	manager := w.Hosts['D'-'A']
	var pair wire.PairID
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if signal, ok := m.(*wire.Signal); ok {
				pair = signal.Pair
			}
		}
	}
	rogue := w.Rogue(rogueMAC, manager.Index)
	w.Run(2 * time.Second)
	floods, self := total(w, output.Floods), rogue.Key.ID()
	sent := 0
	rogue.Do(func(links *link.Table) {
		to := links.To(manager.ID())
		for kind := wire.ReplyAck; kind <= wire.PairBusy; kind++ {
			for _, sender := range []wire.PublicKey{rogue.Key.Public(), w.Hosts['G'-'A'].Key.Public()} {
				to.Deliver(&wire.Signal{Route: wire.Route{self, manager.ID()}, Kind: kind, Pair: pair, Sender: sender, Serial: 999})
				sent++
			}
		}
		for i, isReturn := range []bool{false, true} {
			ask := &wire.Ask{Node: manager.ID(), Split: &wire.SplitTerms{Interval: 3, Pair: pair, Return: isReturn}}
			to.Deliver(&wire.Request{Origin: rogue.Key.State(wire.Statement{Seq: wire.SeqNo(1 + i), Ask: ask}), Path: wire.Path{From: self}})
			sent++
		}
		to.Deliver(&wire.Broken{Route: wire.Route{w.Hosts['E'-'A'].ID(), self, manager.ID()}, Next: w.Hosts['F'-'A'].ID()})
		sent++
	})
	wantShare(t, "meanwhile", there.Watch(2*time.Second), 1)
	wantPathPair(t, w, "ADGJ ABCDEFGHIJ JPOGNMDLKA true")
	if got := manager.Dropped(output.NotInSegment); got != sent || total(w, output.Floods) != floods {
		t.Errorf("%d of %d messages were counted, and they caused %d floods", got, sent, total(w, output.Floods)-floods)
	}
}

func TestASettledSplitPathIsAsDisjointAsItSays(t *testing.T) {
	t.Parallel()
	const side = 5
	disjoint := 0
	for seed := range uint64(12) {
		w := empty(t, side*side, sim.Config{Seed: seed, Settings: splitEvery(2 + int(seed%3))})
		var links [][2]int
		for node := range side * side {
			if (node+1)%side != 0 {
				links = append(links, [2]int{node, node + 1})
			}
			if node+side < side*side {
				links = append(links, [2]int{node, node + side})
			}
		}
		for _, l := range links {
			w.Link(l[:]...)
		}
		there, back := w.Flow(0, side*side-1, sim.FlowOptions{Rate: 10, Size: 20}), w.Flow(side*side-1, 0, sim.FlowOptions{Rate: 10, Size: 20})
		for range 6 {
			w.Run(time.Second)
			path := append(slices.Clone(there.Path()), back.Path()[1:]...)
			i := w.Rand().IntN(len(path) - 1)
			w.Cut(path[i], path[i+1])
			w.After(7*time.Second, func() { w.Link(path[i], path[i+1]) })
			w.Run(5 * time.Second)
			wantShare(t, fmt.Sprint("there, seed ", seed), there.Watch(time.Second), 1)
			wantShare(t, fmt.Sprint("back, seed ", seed), back.Watch(time.Second), 1)
			if l := pathPairOf(w.Hosts[0]); l != nil && l.Disjoint {
				disjoint++
				wantDisjointSegments(t, w, l.Managers, there.Path(), back.Path())
			}
		}
	}
	if disjoint < 10 {
		t.Errorf("only %d paths were reported disjoint", disjoint)
	}
}

func wantDisjointSegments(t *testing.T, w *sim.World, managers wire.Route, there, back []int) {
	t.Helper()
	back = slices.Clone(back)
	slices.Reverse(back)
	for _, id := range managers[1:] {
		i, j := 1+slices.Index(there[1:], w.Index(id)), 1+slices.Index(back[1:], w.Index(id))
		if i == 0 || j == 0 || slices.ContainsFunc(there[1:i], func(node int) bool { return slices.Contains(back[1:j], node) }) {
			t.Errorf("the segments of %v and %v up to manager %d are not disjoint", there, back, w.Index(id))
			return
		}
		there, back = there[i:], back[j:]
	}
}

func TestAPeersSplitPathDoesNotLowerThisNodesMinimumTrust(t *testing.T) {
	for _, own := range []strategy.Name{strategies.Trusted, strategies.Split} {
		w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
			if s.Default.Strategy = strategies.Split; node == 2 {
				s.Default.Strategy, s.Default.MinTrust = own, 0.9
			}
		}}, line(3))
		w.Flow(0, 2, sim.FlowOptions{})
		back := w.Flow(2, 0, sim.FlowOptions{})
		wantShare(t, "while the relay is honest", back.Watch(2*time.Second), 1)
		w.Hosts[1].Conduct = sim.Conduct{Drop: 0.7, Victim: w.Hosts[2]}
		w.Run(5 * time.Second)
		if got := back.Watch(5 * time.Second); got > 0 {
			t.Errorf("under %s, %.0f%% still goes through the gray hole", own, 100*got)
		}
	}
}
