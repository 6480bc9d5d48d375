package proto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func numbered(config sim.Config) sim.Config {
	config.Settings = func(node int, s *proto.Settings) { s.Name = wire.Name(fmt.Sprint("Node", node)) }
	return config
}

func lattice(t testing.TB, width, height int, config sim.Config, loss float64) *sim.World {
	w := empty(t, width*height, numbered(config))
	for i := range w.Hosts {
		if i%width > 0 {
			w.SetLoss(i-1, i, loss)
		}
		if i >= width {
			w.SetLoss(i-width, i, loss)
		}
	}
	return w
}

// listed returns the nodes that a host lists as here, and as gone.
func listed(w *sim.World, h *sim.Host) (here, gone []int) {
	for _, l := range h.Node.Nodes(h.Now()) {
		if l.Gone {
			gone = append(gone, w.Index(l.ID))
		} else {
			here = append(here, w.Index(l.ID))
		}
	}
	slices.Sort(gone)
	return here, gone
}

func everywhere(w *sim.World, holds func(*sim.Host) bool) bool {
	return !slices.ContainsFunc(w.Hosts, func(h *sim.Host) bool { return h.Node != nil && !holds(h) })
}

// await runs until something holds at every running node. It looks ten times a second, since looking is slow.
func await(t *testing.T, w *sim.World, what string, limit time.Duration, holds func(*sim.Host) bool) {
	t.Helper()
	for began := w.Elapsed(); !everywhere(w, holds); w.Run(100 * time.Millisecond) {
		if w.Elapsed()-began >= limit {
			t.Fatalf("after %v, not every node %s", limit, what)
		}
	}
}

func awaitAll(t *testing.T, w *sim.World, limit time.Duration) {
	t.Helper()
	await(t, w, "lists all", limit, func(h *sim.Host) bool {
		here, _ := listed(w, h)
		return len(here) == len(w.Hosts)
	})
}

func leadsTo(h *sim.Host, label string, to *sim.Host) bool {
	l, _ := h.Node.Named(label)
	return l.ID == to.ID()
}

func TestEveryNodeListsEveryOtherWithinFiveSeconds(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]sim.Config{"cable": {}, "radio": wifi} {
		t.Run(name, func(t *testing.T) {
			w := lattice(t, 7, 7, config, 0)
			awaitAll(t, w, 5*time.Second)
			w.Hosts[0].Kill()
			w.Run(time.Minute)
			w.Hosts[0].NewKey()
			w.Hosts[0].Settings.Addresses = []netip.Addr{sim.Address(99)}
			w.Hosts[0].Start()
			awaitAll(t, w, 2*time.Second)
			if floods := total(w, output.Floods); floods > 0 {
				t.Errorf("it took %d floods", floods)
			}
		})
	}
}

func TestTheDirectoryIsRepairedOverLossyLinksAndMarksNobody(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		w := lattice(t, 4, 4, sim.Config{Seed: seed}, 0.3)
		awaitAll(t, w, 15*time.Second)
		for range 100 { // two rounds
			w.Run(10 * time.Second)
			awaitAll(t, w, 0)
		}
	}
}

func TestAChangedRecordSpreadsAtOnce(t *testing.T) {
	w := lattice(t, 6, 1, sim.Config{}, 0)
	w.Run(time.Minute)
	far, lan, group := w.Hosts[5], netip.MustParsePrefix("192.168.5.0/24"), netip.MustParseAddr("239.2.3.1")
	far.Reconfigure(func(s *proto.Settings) { s.Name, s.Announce = "Barn.example.org", []netip.Prefix{lan} })
	far.Do(func(now time.Time) { far.Node.SetGroups(now, []netip.Addr{group}) })
	await(t, w, "has the new record", 100*time.Millisecond, func(h *sim.Host) bool {
		l, _ := h.Node.Named("BARN")
		return slices.Equal(l.Announced, []netip.Prefix{lan}) && slices.Equal(l.Groups, []netip.Addr{group}) &&
			slices.Equal(l.Addresses, []netip.Addr{far.IPv4(), far.IPv6()})
	})
	if l, ok := w.Hosts[0].Node.Named("node5"); ok {
		t.Errorf("the old name still leads to %v", l.ID)
	}
}

// idle returns the bytes a second that each node of a settled grid sends, and how many records are among them.
func idle(w *sim.World, period time.Duration) (rate float64, records int) {
	w.Run(30 * time.Second)
	sent := 0
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		sent += sim.Tally{}.With(frame).Bytes
		for _, m := range w.Messages(frame) {
			if news, ok := m.(*wire.News); ok {
				records += len(news.Records)
			}
		}
	}
	w.Run(period)
	return float64(sent) / period.Seconds() / float64(len(w.Hosts)), records
}

func TestAnIdleDirectoryIsQuietAndKnowsWhoIsAlive(t *testing.T) {
	t.Parallel()
	const period = 10 * time.Minute // long enough for a round
	w := lattice(t, 7, 7, sim.Config{}, 0)
	if rate, records := idle(w, period); rate > 40 || records > 0 {
		t.Errorf("each idle node sends %.1f bytes a second, and %d records were sent again", rate, records)
	}
	awaitAll(t, w, 0)
	for _, l := range w.Hosts[0].Node.Nodes(w.Hosts[0].Now()) {
		if l.Silent >= period {
			t.Errorf("%s has been silent for %v", l.Label, l.Silent)
		}
	}
}

func BenchmarkIdleTraffic(b *testing.B) {
	for _, size := range [][2]int{{7, 7}, {20, 10}} {
		b.Run(fmt.Sprint(size[0]*size[1], "nodes"), func(b *testing.B) {
			for b.Loop() {
				rate, _ := idle(lattice(b, size[0], size[1], sim.Config{}, 0), time.Hour)
				b.ReportMetric(rate, "B/s/node")
			}
		})
	}
}

func TestTheGoneAreMarkedAndInTimeDropped(t *testing.T) {
	w := lattice(t, 5, 1, sim.Config{}, 0)
	w.Run(time.Minute)
	first := w.Hosts[0]
	wantGone := func(what string, limit time.Duration, want ...int) {
		t.Helper()
		if !w.RunUntil(limit, func() bool { _, gone := listed(w, first); return slices.Equal(gone, want) }) {
			_, gone := listed(w, first)
			t.Fatalf("%v after %s, the gone are %v; want %v", limit, what, gone, want)
		}
	}
	w.Hosts[4].Stop()
	wantGone("a clean stop", 100*time.Millisecond, 4)
	w.Hosts[4].Start()
	wantGone("a start", 2*time.Second)

	w.Cut(2, 3)
	wantGone("a cut", time.Minute, 3, 4)
	w.Link(2, 3)
	wantGone("its mending", 10*time.Second)
	awaitAll(t, w, 5*time.Second)

	w.Run(time.Minute)
	w.Hosts[2].Kill()
	wantGone("a power cut", time.Minute, 2, 3, 4)
	w.Hosts[3].Kill()
	w.Hosts[4].Kill()
	w.Run(23 * time.Hour)
	wantGone("most of a day", 0, 2, 3, 4)
	w.Run(2 * time.Hour)
	if here, gone := listed(w, first); len(here) != 2 || len(gone) > 0 {
		t.Errorf("after a day, %v are here and %v gone", here, gone)
	}
}

func TestANodeThatLostItsStateAndClockOutbidsItsOldRecord(t *testing.T) {
	w := lattice(t, 3, 1, sim.Config{}, 0)
	w.Run(time.Minute)
	h := w.Hosts[2]
	h.Kill()
	h.Saved, h.ClockOffset, h.Settings.Name = proto.Saved{}, time.Unix(0, 0).Sub(w.Now()), "barn"
	h.Start()
	await(t, w, "has the new name", 3*time.Second, func(other *sim.Host) bool { return leadsTo(other, "barn", h) })
	if h.Node.Self(h.Now()).Cloned {
		t.Error("it takes its old record for a clone's")
	}
}

func sharedName(h *sim.Host) (trouble.SharedName, bool) {
	for _, t := range h.Node.Troubles() {
		if shared, ok := t.(trouble.SharedName); ok {
			return shared, true
		}
	}
	return trouble.SharedName{}, false
}

func TestNodesWithOneNameAreAllReachableAndAllTold(t *testing.T) {
	w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.Name = "raspberrypi" }}, line(4))
	w.Run(20 * time.Second)
	lowest := slices.MinFunc(w.Hosts, func(a, b *sim.Host) int { return a.ID().Compare(b.ID()) })
	for _, h := range w.Hosts {
		shared, _ := sharedName(h)
		alias := "raspberrypi-" + h.ID().String()[:4]
		if want := map[bool]string{true: "raspberrypi", false: alias}[h == lowest]; shared.Ours != want {
			t.Errorf("node %d is told %+v; want to be reached as %s", h.Index, shared, want)
		}
		await(t, w, "reaches both", 0, func(other *sim.Host) bool { return leadsTo(other, alias, h) && leadsTo(other, "RaspberryPi", lowest) })
	}
	for _, h := range w.Hosts {
		h.Reconfigure(func(s *proto.Settings) { s.Name = wire.Name(fmt.Sprint("pi", h.Index)) })
	}
	await(t, w, "is content", 3*time.Second, func(h *sim.Host) bool { _, shared := sharedName(h); return !shared })
}

func TestANameStaysWithTheKeyThatHadIt(t *testing.T) {
	w := lattice(t, 4, 1, sim.Config{}, 0)
	w.Run(time.Minute)
	holder, rival := w.Hosts[0], w.Hosts[3]
	kept := func(when string) {
		t.Helper()
		w.Run(30 * time.Second)
		await(t, w, "keeps the name for its holder "+when, 0, func(h *sim.Host) bool { return leadsTo(h, "node0", holder) })
	}
	for rival.NewKey(); rival.ID().Compare(holder.ID()) > 0; { // it would win a tie
		rival.NewKey()
	}
	rival.Settings.Name = "node0"
	rival.Start()
	kept("when a rival comes")

	for _, h := range []*sim.Host{holder, w.Hosts[2]} {
		h.Kill()
		h.Saved.Names = nil
		h.Start()
		kept("when a node that has saved no names restarts")
	}
	for _, h := range w.Hosts {
		h.Kill()
	}
	for _, h := range slices.Backward(w.Hosts) {
		h.Start()
		w.Run(20 * time.Second)
	}
	kept("after a power cut")

	holder.Kill()
	w.Run(50 * time.Minute)
	kept("while that is away")
	w.Run(20 * time.Minute)
	await(t, w, "has passed the name on", 0, func(h *sim.Host) bool { return leadsTo(h, "node0", rival) })
}

// forger returns a function that has a stranger next to a node send it records.
func forger(w *sim.World, near int) func(wire.Round, ...*wire.Statement) {
	rogue := w.Rogue(rogueMAC, near)
	w.Run(time.Second)
	return func(round wire.Round, records ...*wire.Statement) {
		news := &wire.News{Round: round}
		for _, s := range records {
			news.Records = append(news.Records, wire.Record{Statement: s, Hearsay: wire.Hearsay{HoldsName: true}})
		}
		rogue.Say(news)
	}
}

func TestAStrangersManyKeysPushOutNobodyAndTakeNoName(t *testing.T) {
	t.Parallel()
	w := lattice(t, 3, 1, sim.Config{}, 0)
	w.Run(30 * time.Second)
	flow, say, first := w.Flow(0, 2, sim.FlowOptions{Rate: 2}), forger(w, 0), w.Hosts[0]
	for range 850 {
		var records []*wire.Statement
		for range 6 {
			records = append(records, w.NewKey().State(wire.Statement{Seq: 1, Name: "node2", Details: new(wire.Details)}))
		}
		say(0, records...)
		w.Run(25 * time.Millisecond)
	}
	if wantShare(t, "of a flow", flow.Watch(2*time.Second), 1); first.Dropped(output.TableFull) == 0 {
		t.Error("the directory never filled, so the test shows nothing")
	}
	for _, h := range w.Hosts {
		await(t, w, "still has the honest names", 0, func(other *sim.Host) bool { return leadsTo(other, string(h.Settings.Name), h) })
	}
	if sent := w.Hosts[1].Count(output.DirectoryNews); sent > 150 {
		t.Errorf("the next node made %d broadcasts of them", sent)
	}
}

func TestARecordCannotBeForgedNorANodeMarkedByALiar(t *testing.T) {
	w := lattice(t, 3, 1, sim.Config{}, 0)
	w.Run(30 * time.Second)
	say, victim := forger(w, 0), w.Hosts[2]
	for _, seq := range []wire.SeqNo{victim.Saved.Seq, 1 << 62} {
		forged := victim.Key.State(wire.Statement{Seq: seq, Name: "other", Details: &wire.Details{Leaving: true}})
		forged.Signature[0]++
		say(0, forged)
	}
	for i := range 300 {
		say(wire.Round(i) * 0x3fffffff)
		w.Run(time.Second)
		await(t, w, "lists the victim as here", 0, func(h *sim.Host) bool {
			l, ok := h.Node.Named("node2")
			return ok && !l.Gone
		})
	}
	if sent := w.Hosts[1].Count(output.DirectoryNews); sent > 150 {
		t.Errorf("300 rounds made the next node broadcast %d times", sent)
	}
}
