package proto_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategies"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// lettered turns "ABC" into the nodes 0, 1 and 2.
func lettered(letters string) (nodes []int) {
	for _, letter := range letters {
		nodes = append(nodes, int(letter-'A'))
	}
	return nodes
}

func letters(w *sim.World, ids ...wire.NodeID) (text string) {
	for _, id := range ids {
		text += string(rune('A' + w.Index(id)))
	}
	return text
}

func letteredWorld(t *testing.T, config sim.Config, paths string) *sim.World {
	t.Helper()
	var all [][]int
	for path := range strings.FieldsSeq(paths) {
		all = append(all, lettered(path))
	}
	return world(t, config, all...)
}

func TestRASSection26WorkedExample(t *testing.T) {
	factors := map[rune]wire.Factor{
		'P': 10, 'B': 7, 'S': 6, 'H': 9, 'K': 7, 'C': 6, 'M': 4, 'J': 3, 'E': 2, 'I': 11, 'N': 8, 'T': 7, 'O': 7, 'Q': 6, 'R': 5, 'G': 1,
	}
	for backups, want := range [][]string{{"BHIG 27 9"}, {"BHIG 27 9", "PNTOG 32 8"}} {
		w := letteredWorld(t, sim.Config{Settings: func(node int, s *proto.Settings) {
			s.Trust.Factors.Maintenance, s.Trust.Factors.Initial = trust.BySelf, max(1, factors[rune('A'+node)])
			s.Default.Strategy = strategies.Reliable
			s.Default.Reliable.MinFactor, s.Default.Reliable.MaxNextHops, s.Default.Reliable.BackupPaths = 5, 2, backups
		}}, "ABHIG APNTOG AS BK BC BM BJ HE PQR")
		lists := map[string]string{}
		w.Trace = func(from *sim.Host, frame wire.Envelope) {
			for _, m := range w.Messages(frame) {
				if r, ok := m.(*wire.Request); ok {
					lists[letters(w, from.ID())] = nextHops(w, r)
				}
			}
		}
		flow := w.Flow(0, 6, sim.FlowOptions{Rate: 10})
		wantShare(t, "from A to G", flow.Watch(time.Second), 1)
		wantPath(t, flow, lettered("ABHIG")...)

		wantLists := map[string]string{"A": "PB", "B": "HK", "H": "I", "P": "NQ", "Q": "R", "N": "T", "T": "O", "I": "", "O": "", "K": "", "R": ""}
		if diff := cmp.Diff(wantLists, lists); diff != "" {
			t.Errorf("the NH lists of the nodes that passed the request on (-want +got):\n%s", diff)
		}
		var got []string
		for _, p := range w.Hosts[0].Paths(sim.Address(6), proto.DefaultClass) {
			got = append(got, fmt.Sprint(letters(w, p.Nodes...), " ", p.Reliability, p.PRF))
		}
		if !slices.Equal(got, want) {
			t.Errorf("with BACKUP_PATHS %d, A's paths with r_cum and PRF are %q, want %q", backups, got, want)
		}
	}
}

func nextHops(w *sim.World, r *wire.Request) (list string) {
	for _, next := range r.Next {
		i := slices.IndexFunc(w.Hosts, func(h *sim.Host) bool { return h.ID().Short() == next.ID })
		list += letters(w, w.Hosts[i].ID())
	}
	return list
}

func TestMaxNHCutsTheFloodInADenseMesh(t *testing.T) {
	t.Parallel()
	requests := func(limit int) (count int) {
		w := empty(t, 40, sim.Config{Settings: atSource(func(s *proto.Settings) {
			s.Default.Strategy, s.Default.Reliable.MaxNextHops = strategies.Reliable, limit
		})})
		w.Scatter(sim.Field{Side: 500, Range: 250})
		w.Run(2 * time.Second)
		w.Trace = func(_ *sim.Host, frame wire.Envelope) {
			if m := w.Messages(frame); len(m) > 0 && frame.To.IsGroup() {
				if _, ok := m[0].(*wire.Request); ok {
					count++
				}
			}
		}
		for to := 1; to <= 10; to++ {
			wantShare(t, fmt.Sprint("with MAX_NH ", limit), w.Flow(0, to, sim.FlowOptions{Count: 1}).Watch(time.Second), 1)
		}
		return count
	}
	if pruned, whole := requests(2), requests(0); pruned > whole*6/10 {
		t.Errorf("ten discoveries take %d broadcasts with MAX_NH 2, and %d without", pruned, whole)
	} else {
		t.Logf("%d broadcasts with MAX_NH 2, %d without", pruned, whole)
	}
}

func TestRetriesWidenTheNHListButKeepRMin(t *testing.T) {
	for minimum, arrives := range map[wire.Factor]bool{5: true, 6: false} {
		w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
			s.Trust.Factors.Maintenance, s.Trust.Factors.Initial = trust.BySelf, wire.Factor(10-node)
			s.Default.Strategy, s.Default.Reliable.MaxNextHops, s.Default.Reliable.MinFactor = strategies.Reliable, 1, minimum
		}}, []int{1, 0, 2}, []int{3, 0, 4}, []int{0, 5, 6})
		if got := w.Flow(0, 6, sim.FlowOptions{Count: 1}).Watch(4*time.Second) == 1; got != arrives {
			t.Errorf("with r_min %d, a packet crosses the least reliable relay, of factor 5: %v", minimum, got)
		}
	}
}

func TestARelayAnswersAReliableRequestFromItsCache(t *testing.T) {
	w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.Default.Strategy = strategies.Reliable }}, line(5))
	w.Flow(1, 4, sim.FlowOptions{})
	w.Run(time.Second)
	checks := w.Hosts[3].Count(output.SignatureChecks)
	wantShare(t, "on the cached path", w.Flow(0, 4, sim.FlowOptions{Count: 1}).Watch(time.Second), 1)
	if got := w.Hosts[0].Paths(sim.Address(4), proto.DefaultClass); len(got) != 1 || got[0].Reliability != 30 {
		t.Errorf("the source has the paths %+v, want one with r_cum 30", got)
	}
	if w.Hosts[3].Count(output.SignatureChecks) > checks+1 { // the one is the source's statement, on its way to node 4
		t.Error("the request went on past the relay that could answer")
	}
}

func TestReliableDeliveryOverFourLossyHops(t *testing.T) {
	w := empty(t, 5, sim.Config{Settings: using(strategies.Reliable), Air: sim.Air{Reorder: 3 * time.Millisecond}})
	for i := range 4 {
		w.SetLoss(i, i+1, 0.1)
	}
	w.Run(3 * time.Second)
	for _, options := range []sim.FlowOptions{{Rate: 4}, {}, {Rate: 1000}, {Size: 1472}} {
		flow := w.Flow(0, 4, options)
		start := w.Now()
		w.Run(10 * time.Second)
		flow.Stop()
		w.Run(3 * time.Second)
		wantShare(t, fmt.Sprintf("of %+v", options), flow.Delivered(start, w.Now()), 1)
		if flow.Duplicates > 0 {
			t.Errorf("the application saw %d duplicates", flow.Duplicates)
		}
	}
	if w.Hosts[4].Dropped(output.Duplicate) == 0 {
		t.Error("no duplicate ever reached the destination, so none was suppressed")
	}
}

func TestCuttingThePrimaryPathLosesNoPacket(t *testing.T) {
	for _, backups := range []int{0, 2} {
		for _, cut := range [][2]int{{0, 1}, {1, 2}, {2, 3}} {
			w, flow := ring(t, sim.Config{Settings: atSource(func(s *proto.Settings) {
				s.Default.Strategy, s.Default.Reliable.BackupPaths = strategies.Reliable, backups
			})}, sim.FlowOptions{})
			floods := total(w, output.Floods)
			w.Cut(cut[0], cut[1])
			wantShare(t, fmt.Sprint("after cutting ", cut), flow.Watch(3*time.Second), 1)
			wantPath(t, flow, long...)
			if flooded := total(w, output.Floods) > floods; flooded != (backups == 0) {
				t.Errorf("with %d backups, cutting %v led to a flood: %v", backups, cut, flooded)
			}
		}
	}
}

func TestAcknowledgementsAreCumulativeAndPiggybacked(t *testing.T) {
	w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.Default.Strategy = strategies.Reliable }}, line(3))
	w.Flow(0, 2, sim.FlowOptions{Rate: 2000})
	w.Run(time.Second)
	if acks, packets := w.Hosts[2].Count(output.WrappedSent), w.Hosts[0].Count(output.WrappedSent); acks > packets/6 {
		t.Errorf("%d packets took %d acknowledgements", packets, acks)
	}
	back := w.Flow(2, 0, sim.FlowOptions{Rate: 2000})
	w.Run(time.Second)
	frames, packets := w.Hosts[2].Count(output.WrappedSent), len(back.Datagrams)
	w.Run(time.Second)
	if alone := w.Hosts[2].Count(output.WrappedSent) - frames - (len(back.Datagrams) - packets); alone != 0 {
		t.Errorf("with traffic both ways, %d acknowledgements still went alone", alone)
	}
}

func TestTheSendBufferIsBounded(t *testing.T) {
	w := world(t, sim.Config{Settings: using(strategies.Reliable), Air: sim.Air{Deaf: true}}, line(3))
	flow := w.Flow(0, 2, sim.FlowOptions{Rate: 2000, Size: 20})
	w.Run(time.Second)
	w.Hosts[1].Conduct = sim.Conduct{Drop: 1}
	w.Run(2 * time.Second)
	source := w.Hosts[0]
	if waiting := source.Node.Routes(w.Now())[0].Waiting; waiting != 1024 || source.Dropped(output.WindowFull) == 0 {
		t.Errorf("%d packets wait, and %d overflowed", waiting, source.Dropped(output.WindowFull))
	}
	flow.Stop()
	w.Run(15 * time.Second)
	if got := source.Dropped(output.GivenUp); got != 1024 {
		t.Errorf("%d packets were given up, want all 1024", got)
	}
}

func TestOnARadioASilentPathGetsOnlyProbes(t *testing.T) {
	config := wifi
	config.Settings = using(strategies.Reliable)
	w := world(t, config, line(3))
	flow := w.Flow(0, 2, sim.FlowOptions{Size: 100})
	w.Run(time.Second)
	began := w.Now()
	w.Hosts[1].Conduct = sim.Conduct{Drop: 1}
	w.Run(4 * time.Second)
	flow.Stop()
	if sent := total(w, output.Retransmissions); sent > 50 {
		t.Errorf("200 packets with no acknowledgement were sent again %d times", sent)
	}
	w.Hosts[1].Conduct = sim.Conduct{}
	w.Run(5 * time.Second)
	wantShare(t, "once the path is back", flow.Delivered(began, w.Now()), 1)
}

func TestRASSection27EachWayOfMaintenanceRewardsAndDecays(t *testing.T) {
	for _, way := range []trust.Maintenance{trust.BySelf, trust.ByAcks, trust.ByPassive, trust.ByLink} {
		w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) {
			s.Default.Strategy = strategies.Reliable
			s.Trust.Factors = trust.FactorSettings{Maintenance: way, Initial: 20, Resolution: 50, Decay: 10 * time.Minute}
		}}, line(3), []int{0, 3})
		factor := func(of int) wire.Factor {
			v, _ := w.Hosts[0].Neighbor(of)
			return v.Factor
		}
		w.Flow(0, 2, sim.FlowOptions{Count: 525})
		w.Run(16 * time.Second)
		if relay, idle := factor(1), factor(3); relay != 30 || idle != 20 {
			t.Errorf("by %s, a relay of 525 packets has factor %d and an idle node %d; want 30 and 20", way, relay, idle)
		}
		w.Run(time.Hour)
		if got := factor(1); got != 20 {
			t.Errorf("by %s, the factor has decayed to %d, want the initial 20", way, got)
		}
	}
}

// The four attacks of the paper's section 3.

// A sniffer wants traffic sent its way, and claims the highest factor for itself.
func TestRASAttack1AClaimedFactorOnlyCountsWhereNodesAreTakenAtTheirWord(t *testing.T) {
	for way, want := range map[trust.Maintenance][]int{trust.BySelf: long, trust.ByLink: short} {
		w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
			if s.Default.Strategy, s.Trust.Factors.Maintenance = strategies.Reliable, way; node == 4 {
				s.Trust.Factors.Maintenance, s.Trust.Factors.Resolution = trust.BySelf, 1
			}
		}}, short, []int{0, 4, 5, 6, 3}, []int{7, 4, 8})
		w.Flow(7, 8, sim.FlowOptions{Count: 200, Rate: 200}) // as good as a lie: 200 points for a second's work
		w.Hosts[4].Reconfigure(func(s *proto.Settings) { s.Trust.Factors.Decay = time.Hour })
		w.Run(6 * time.Second)
		flow := w.Flow(0, 3, sim.FlowOptions{})
		w.Run(time.Second)
		wantPath(t, flow, want...)
	}
}

// A relay passes requests only to its least reliable neighbour.
func TestRASAttack2MisdirectedRequestsHideNoHonestPath(t *testing.T) {
	w := world(t, sim.Config{Settings: using(strategies.Reliable)}, short, []int{4, 3})
	rogue := w.Rogue(rogueMAC, 0, 4)
	w.Run(500 * time.Millisecond)
	rogue.Heard = func(_ *link.Link, m wire.Message) {
		if r, ok := m.(*wire.Request); ok && len(r.Path.Hops) == 0 {
			r.Path, r.Next = r.Path.Then(cleanHop(rogue.Key.ID())), []wire.NeighborRating{{ID: w.Hosts[4].ID().Short(), Rating: cleanHop(wire.NodeID{}).Out}}
			r.Path.Hops[0].Out.Factor, r.Next[0].Rating.Factor = 255, 255
			w.After(0, func() { rogue.Say(r) })
		}
	}
	flow := w.Flow(0, 3, sim.FlowOptions{})
	wantShare(t, "beside a misdirecting relay", flow.Watch(2*time.Second), 1)
	wantPath(t, flow, short...)
}

// A relay blocks all traffic: from the start, or after earning a high factor first.
func TestRASAttacks3And4ABlockerLosesItsFactorAndCostsNoPacket(t *testing.T) {
	t.Parallel()
	for _, goodFor := range []time.Duration{0, 5 * time.Minute} {
		w := world(t, sim.Config{Settings: using(strategies.Reliable)}, short, long)
		w.After(goodFor, func() { w.Hosts[1].Conduct = sim.Conduct{Drop: 1} })
		flow := w.Flow(0, 3, sim.FlowOptions{})
		wantShare(t, fmt.Sprint("with a relay that is good for ", goodFor), flow.Watch(goodFor+10*time.Second), 1)
		wantPath(t, flow, long...)
		if v, _ := w.Hosts[0].Neighbor(1); v.Factor >= 10 {
			t.Errorf("the blocker's factor is %d", v.Factor)
		}
	}
}
