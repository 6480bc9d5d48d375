package proto_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/sim"
)

const lan = "192.168.5.0/24"

// routers returns a mesh in which node 0 accepts everything. Node 3 announces the LAN, and then node 4 the other prefixes.
func routers(t *testing.T, others ...string) *sim.World {
	t.Helper()
	w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
		switch node {
		case 0:
			s.Accept = prefixes("0.0.0.0/0")
		case 3:
			s.Announce = prefixes(lan)
		}
	}}, line(4), []int{0, 4}, []int{3, 5})
	w.Hosts[4].Reconfigure(func(s *proto.Settings) { s.Announce = prefixes(others...) })
	setUplink(w.Hosts[4], true)
	w.Run(15 * time.Second)
	return w
}

func catchesLAN(w *sim.World) bool {
	return slices.Contains(w.Hosts[0].Node.TunPrefixes(), netip.MustParsePrefix(lan))
}

func wantEnd(t *testing.T, w *sim.World, when string, flow *sim.Flow, node int, limit time.Duration) {
	t.Helper()
	if !w.RunUntil(limit, func() bool { return end(flow) == node }) {
		t.Errorf("%v after %s, the flow takes %v; want it to end at node %d", limit, when, flow.Path(), node)
	}
}

func TestALANIsRememberedInAnIdleMeshWithNoFloods(t *testing.T) {
	w := routers(t)
	setUplink(w.Hosts[0], true)
	w.Run(3 * time.Minute)
	before := total(w, output.Floods)
	w.Run(2 * peers.Memory)
	if floods := total(w, output.Floods) - before; !catchesLAN(w) || floods > 0 {
		t.Errorf("after an idle hour with %d floods, node 0 catches %v", floods, w.Hosts[0].Node.TunPrefixes())
	}
	if got := endsAt(w, lanHost, time.Second); got != 3 {
		t.Errorf("a packet for the LAN left the mesh at node %d", got)
	}
}

func TestANodeWithAnUplinkLearnsOfTheLANsThatItMissed(t *testing.T) {
	for name, miss := range map[string]func(*sim.World){
		"it restarts":               func(*sim.World) {},
		"it is far off":             func(w *sim.World) { w.Cut(0, 1); w.Cut(0, 4); w.After(time.Hour, func() { w.Link(0, 1) }) },
		"the mesh is still forming": func(w *sim.World) { w.Cut(1, 2); w.After(time.Minute, func() { w.Link(1, 2) }) },
	} {
		w := routers(t)
		miss(w)
		w.Hosts[0].Start()
		setUplink(w.Hosts[0], true)
		if !w.RunUntil(time.Hour+10*time.Second, func() bool { return catchesLAN(w) }) {
			t.Errorf("when %s, node 0 catches only %v", name, w.Hosts[0].Node.TunPrefixes())
		}
	}
}

func TestAStrangerCannotTakeAnIdleNodesAddress(t *testing.T) {
	for seed := range uint64(4) { // the stranger's id is lower than the owner's in some
		w := world(t, sim.Config{Seed: seed, Settings: func(_ int, s *proto.Settings) { s.Addresses = nil }}, line(4), []int{0, 4})
		owned := w.Hosts[3].IPv4()
		w.Run(peers.Memory + 5*time.Minute)
		w.Hosts[4].NewKey()
		w.Hosts[4].Settings.Addresses = []netip.Addr{owned}
		w.Hosts[4].Start()
		w.Run(time.Second)
		w.Flow(4, 0, sim.FlowOptions{Count: 1, IPv6: true})
		w.Run(5 * time.Second)
		flow := w.Flow(0, 3, sim.FlowOptions{To: owned})
		w.Run(5 * time.Second)
		if wantPath(t, flow, line(4)...); w.Hosts[3].IPv4() != owned {
			t.Errorf("with seed %d, the owner moved to %v", seed, w.Hosts[3].IPv4())
		}
	}
}

func TestAnOwnerThatIsGoneGivesWayAndIsUsedAgain(t *testing.T) {
	for _, other := range []string{lan, "192.168.0.0/16", "0.0.0.0/0"} {
		w := routers(t, other)
		flow := w.Flow(0, 3, sim.FlowOptions{To: lanHost, Rate: 5})
		wantEnd(t, w, "the start", flow, 3, time.Second)
		w.Hosts[3].Kill()
		wantEnd(t, w, "a power cut beside "+other, flow, 4, 5*time.Second)
		w.Run(time.Minute)
		w.Hosts[3].Start()
		wantEnd(t, w, "the return beside "+other, flow, 3, 5*time.Second)
	}
}

func TestANetworkThatWasOutOfReachIsUsedAgain(t *testing.T) {
	w := routers(t, "192.168.0.0/16")
	flow := w.Flow(0, 3, sim.FlowOptions{To: lanHost, Rate: 5})
	w.Run(time.Second)
	w.Cut(1, 2)
	wantEnd(t, w, "the cut", flow, 4, 5*time.Second)
	w.Run(10 * time.Minute)
	w.Link(1, 2)
	w.RunUntil(5*time.Second, func() bool { _, linked := w.Hosts[1].Neighbor(2); return linked })
	wantEnd(t, w, "the repair", flow, 3, 5*time.Second)
}

func TestADeadLANGivesWayToTheNodesOwnUplinkAndIsFoundAgain(t *testing.T) {
	w := routers(t)
	setUplink(w.Hosts[0], true)
	w.Cut(1, 2)
	w.Run(2 * time.Minute)
	if endsAt(w, lanHost, 5*time.Second); catchesLAN(w) {
		t.Fatal("node 0 still draws the LAN's packets into the mesh")
	}
	w.Run(time.Minute)
	w.Link(1, 2)
	if !w.RunUntil(time.Minute, func() bool { return catchesLAN(w) }) {
		t.Error("node 0 did not find the LAN again")
	}
}

func TestALostLANIsWithdrawnAtOnce(t *testing.T) {
	w := routers(t, lan)
	flow := w.Flow(0, 3, sim.FlowOptions{To: lanHost})
	wantEnd(t, w, "the start", flow, 3, time.Second)
	h := w.Hosts[3]
	h.Do(func(now time.Time) { h.Node.SetUplink(now, proto.Uplink{Lost: prefixes(lan)}) })
	wantEnd(t, w, "the loss", flow, 4, 200*time.Millisecond)
}
