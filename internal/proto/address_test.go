package proto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func setUplink(h *sim.Host, works bool) {
	h.Do(func(now time.Time) { h.Node.SetUplink(now, proto.Uplink{IPv4: works, IPv6: works}) })
}

var (
	lanHost = netip.MustParseAddr("192.168.5.20")
	farHost = netip.MustParseAddr("203.0.113.9")
)

// gateways is a line with a LAN behind node 0, and gateways at 3 and 5. The relays know nothing of it.
func gateways(t *testing.T) *sim.World {
	t.Helper()
	w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
		switch node {
		case 0:
			s.Announce, s.Accept = prefixes("192.168.5.0/24"), prefixes("0.0.0.0/0")
		case 3, 5:
			s.Announce, s.Accept = prefixes("0.0.0.0/0"), prefixes("192.168.0.0/16")
		}
	}}, line(6))
	setUplink(w.Hosts[3], true)
	setUplink(w.Hosts[5], true)
	return w
}

func TestAHostBehindANodeReachesAHostBehindAGateway(t *testing.T) {
	w := gateways(t)
	out := w.Flow(0, 3, sim.FlowOptions{From: lanHost, To: farHost, Size: 1472})
	back := w.Flow(3, 0, sim.FlowOptions{From: farHost, To: lanHost, Size: 1472})
	wantShare(t, "outwards, at full size", out.Watch(2*time.Second), 1)
	wantShare(t, "back", back.Watch(2*time.Second), 1)
	wantPath(t, out, 0, 1, 2, 3)
}

func TestManyDestinationsBehindAGatewayCostOneDiscovery(t *testing.T) {
	w := gateways(t)
	w.Run(time.Minute)
	w.Hosts[0].Start() // it has missed every announcement
	w.Run(time.Second)
	var flows []*sim.Flow
	for i := range 100 {
		flows = append(flows, w.Flow(0, 3, sim.FlowOptions{To: netip.AddrFrom4([4]byte{203, byte(i), 113, 9}), Count: 2}))
	}
	start := w.Now()
	w.Run(time.Second)
	for _, flow := range flows {
		wantShare(t, "to one of many", flow.Delivered(start, w.Now()), 1)
	}
	if got := w.Hosts[0].Count(output.Discoveries); got != 1 {
		t.Errorf("100 destinations cost %d discoveries", got)
	}
}

func TestTrafficFailsOverToAnotherGateway(t *testing.T) {
	for name, fail := range map[string]func(*sim.World){
		"its uplink dies":    func(w *sim.World) { setUplink(w.Hosts[3], false) },
		"it is out of reach": func(w *sim.World) { w.Link(2, 4); w.Run(5 * time.Second); w.Hosts[3].Kill() },
	} {
		w := gateways(t)
		flow := w.Flow(0, 3, sim.FlowOptions{From: lanHost, To: farHost})
		w.Run(20 * time.Second)
		fail(w)
		wantWithin(t, "failing over when "+name, flow.Outage(time.Minute), time.Second)
		wantShare(t, "after "+name, flow.Watch(time.Second), 1)
		if path := flow.Path(); path[len(path)-1] != 5 {
			t.Errorf("when %s, the flow takes %v", name, path)
		}
	}
}

func TestTalkingToAGatewayDoesNotChooseIt(t *testing.T) {
	w := gateways(t)
	setUplink(w.Hosts[3], false)
	w.Run(3 * time.Second)
	setUplink(w.Hosts[3], true) // so the far one was heard of first
	w.Flow(0, 5, sim.FlowOptions{})
	w.Run(3 * time.Second)
	flow := w.Flow(0, 3, sim.FlowOptions{From: lanHost, To: farHost})
	w.Run(time.Second)
	wantPath(t, flow, 0, 1, 2, 3)
}

func TestAnAnnouncedLANWinsOverAGateway(t *testing.T) {
	w := gateways(t)
	w.Hosts[4].Reconfigure(func(s *proto.Settings) { s.Announce = prefixes("172.16.1.0/24") })
	w.Run(time.Minute)
	w.Hosts[0].Start()
	w.Flow(0, 3, sim.FlowOptions{To: farHost})
	w.Run(time.Second)
	flow := w.Flow(0, 4, sim.FlowOptions{To: netip.MustParseAddr("172.16.1.7")})
	w.Run(time.Second)
	if got := flow.Datagrams[0].Trail; !slices.Equal(got, line(5)) {
		t.Errorf("the first packet for the LAN went %v", got)
	}
	if got, want := w.Hosts[0].Node.TunPrefixes(), prefixes("0.0.0.0/0", "172.16.1.0/24"); !slices.Equal(got, want) {
		t.Errorf("node 0 catches %v, want %v", got, want)
	}
}

func TestNothingOutsideAcceptIsBelieved(t *testing.T) {
	w := gateways(t)
	w.Hosts[1].Reconfigure(func(s *proto.Settings) { s.Accept = prefixes("203.0.113.0/24") })
	for _, to := range []string{"203.0.113.9", "192.168.5.20"} {
		flow := w.Flow(1, 3, sim.FlowOptions{To: netip.MustParseAddr(to), Count: 1})
		if flow.Watch(4*time.Second) > 0 || len(flow.Errors) != 1 {
			t.Errorf("a packet to %s got the errors %v, and went %v", to, flow.Errors, flow.Path())
		}
	}
	for _, r := range w.Hosts[1].Node.Routes(w.Now()) {
		if !r.Destination.IsSingleIP() {
			t.Errorf("node 1 has a route to %v", r.Destination)
		}
	}
}

func TestAGatewayDoesNotCaptureMeshAddresses(t *testing.T) {
	w := gateways(t)
	flow := w.Flow(0, 3, sim.FlowOptions{To: netip.MustParseAddr("10.77.200.1"), Count: 1})
	if flow.Watch(4*time.Second) > 0 {
		t.Errorf("a packet for an unknown mesh address went %v", flow.Path())
	}
}

func TestCollidingDerivedAddressesSortThemselvesOut(t *testing.T) {
	for seed := range uint64(5) {
		const nodes = 6 // among 14 addresses
		w := world(t, sim.Config{Seed: seed, Settings: func(_ int, s *proto.Settings) {
			s.Prefix4, s.Addresses = netip.MustParsePrefix("10.77.0.0/28"), nil
		}}, line(nodes))
		w.Run(30 * time.Second)
		for to := 1; to < nodes; to++ {
			flow := w.Flow(0, to, sim.FlowOptions{Count: 5})
			wantShare(t, fmt.Sprintf("to node %d (seed %d)", to, seed), flow.Watch(3*time.Second), 1)
			wantPath(t, flow, line(to+1)...)
		}
	}
}

func TestALiveOwnerKeepsItsAddress(t *testing.T) {
	w := world(t, sim.Config{}, line(4), []int{0, 4})
	flow := w.Flow(0, 3, sim.FlowOptions{})
	w.Run(time.Second)
	w.Hosts[4].Reconfigure(func(s *proto.Settings) { s.Addresses = []netip.Addr{sim.Address(3)} })
	w.Run(10 * time.Second)
	flow.Stop()
	w.Run(5 * time.Minute) // the route expires, but the owner is still known
	flow = w.Flow(0, 3, sim.FlowOptions{})
	wantShare(t, "with a nearer rival", flow.Watch(5*time.Second), 1)
	for _, d := range flow.Datagrams {
		if slices.Contains(d.Trail, 4) {
			t.Fatal("a packet went to the newcomer")
		}
	}
	if !said(w.Hosts[3], "claims this node's address") {
		t.Error("the owner did not report the rival")
	}
}

func TestAReflashedNodeIsReachableWithinSeconds(t *testing.T) {
	w := world(t, sim.Config{}, line(5))
	flow := w.Flow(0, 4, sim.FlowOptions{})
	w.Run(10 * time.Second)
	w.Hosts[4].NewKey()
	w.Hosts[4].Start()
	wantWithin(t, "reaching the reflashed node", flow.Outage(time.Minute), 3*time.Second)
	wantShare(t, "from then on", flow.Watch(5*time.Second), 1)
}

func TestANodeWithNoStateAndNoClockIsReachable(t *testing.T) {
	for _, speaksFirst := range []bool{false, true} {
		w := world(t, sim.Config{}, line(4))
		there, back := w.Flow(0, 3, sim.FlowOptions{}), w.Flow(3, 0, sim.FlowOptions{})
		w.Run(5 * time.Second)
		if speaksFirst {
			there, back = back, there
		}
		back.Stop()
		h := w.Hosts[3]
		h.Saved, h.ClockOffset = proto.Saved{}, -time.Duration(w.Now().Unix())*time.Second
		h.Start()
		wantWithin(t, "the outage", there.Outage(time.Minute), time.Second)
		wantShare(t, "afterwards", there.Watch(5*time.Second), 1)
		if h.Node.Self(h.Now()).Cloned {
			t.Error("the node took its own past for a clone")
		}
	}
}

func TestAClonedKeyIsReported(t *testing.T) {
	for _, clone := range []int{1, 3} {
		w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.Addresses = nil }}, line(4))
		w.Hosts[clone].Key = w.Hosts[0].Key
		w.Hosts[clone].Start()
		w.Run(20 * time.Second)
		for _, h := range w.Hosts {
			if got, want := h.Node.Self(h.Now()).Cloned && said(h, "has this node's key"), h.ID() == w.Hosts[0].ID(); got != want {
				t.Errorf("with node %d a clone of node 0, node %d reports a clone: %v", clone, h.Index, got)
			}
		}
		if floods := total(w, output.Floods); floods > 30 {
			t.Errorf("the clones started %d floods", floods)
		}
	}
}
