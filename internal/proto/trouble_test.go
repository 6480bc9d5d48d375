package proto_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// awaitTroubles runs the world until a node has exactly these troubles.
func awaitTroubles(t *testing.T, w *sim.World, node int, limit time.Duration, want ...trouble.Trouble) {
	t.Helper()
	if !w.RunUntil(limit, func() bool { return slices.Equal(w.Hosts[node].Node.Troubles(), want) }) {
		t.Fatalf("after %v, node %d has the troubles %+v; want %+v", limit, node, w.Hosts[node].Node.Troubles(), want)
	}
}

// keepTroubles fails if a node's troubles change within a period.
func keepTroubles(t *testing.T, w *sim.World, node int, period time.Duration) {
	t.Helper()
	before := w.Hosts[node].Node.Troubles()
	if w.RunUntil(period, func() bool { return !slices.Equal(w.Hosts[node].Node.Troubles(), before) }) {
		t.Fatalf("node %d's troubles changed from %+v to %+v", node, before, w.Hosts[node].Node.Troubles())
	}
}

func heardAt(h *sim.Host) trouble.Neighbor {
	return trouble.Neighbor{MAC: h.Radio(0).MAC, Interface: "radio0"}
}

func TestBothSidesNameAnotherMeshKey(t *testing.T) {
	ours := []byte("the village's key")
	for seed := range uint64(10) {
		theirs := [][]byte{nil, []byte("another key")}[seed%2]
		w := world(t, sim.Config{Seed: seed, Settings: func(_ int, s *proto.Settings) { s.MeshKey = ours }}, line(3))
		w.Run(time.Minute) // hellos have backed off
		odd := w.Hosts[2]
		if odd.Settings.MeshKey = theirs; seed < 5 {
			odd.Stop()
		}
		odd.Start()
		awaitTroubles(t, w, 1, 6*time.Second, trouble.OtherMeshKey{Neighbor: heardAt(odd), Closed: true})
		awaitTroubles(t, w, 2, 3*time.Second, trouble.OtherMeshKey{Neighbor: heardAt(w.Hosts[1]), Closed: theirs != nil})
		keepTroubles(t, w, 1, 2*time.Minute)
		keepTroubles(t, w, 2, 2*time.Minute)

		if odd.Settings.MeshKey = ours; seed%3 == 0 {
			odd.Kill()
			awaitTroubles(t, w, 1, 35*time.Second)
		} else {
			odd.Start()
			awaitTroubles(t, w, 1, 6*time.Second)
		}
	}
}

func TestAForgedGreetingNamesNoMeshKey(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	victim, key := w.Hosts[0].Radio(0), w.NewKey()
	var forger *sim.Radio
	greet := func(echo wire.Nonce) {
		frame := wire.AppendGreeting(nil, wire.Greeting{Key: key.Public(), Nonce: wire.Nonce{1}, Echo: echo, MTU: 1500})
		forger.Transmit(wire.Envelope{From: forger.MAC, To: victim.MAC, Type: wire.EtherMesh, Payload: append(frame, make([]byte, wire.TagSize)...)})
	}
	forger = w.Station(wire.MAC{2, 9, 9, 9, 9, 9}, func(e wire.Envelope) {
		if kind, frame, _ := wire.Open(e.Payload); kind == wire.KindGreeting && e.To == forger.MAC {
			g, _, _, _ := wire.ParseGreeting(frame)
			greet(g.Nonce)
		}
	})
	sim.Join(forger, victim, 0)
	greet(wire.Nonce{})
	keepTroubles(t, w, 0, time.Minute)
	if w.Hosts[0].Dropped(output.Forged) == 0 {
		t.Error("the forged greeting did not arrive")
	}
}

func TestLossNamesNoTrouble(t *testing.T) {
	w := world(t, sim.Config{Settings: func(_ int, s *proto.Settings) { s.MeshKey = []byte("key") }}, line(3))
	w.SetLoss(0, 1, 0.6)
	w.Flow(0, 2, sim.FlowOptions{Rate: 5})
	for range 10 {
		keepTroubles(t, w, 1, 10*time.Second)
		w.Hosts[0].Start()
		keepTroubles(t, w, 0, 10*time.Second)
	}
}

var (
	usual        = proto.DefaultSettings()
	otherPrefix4 = netip.MustParsePrefix("10.88.0.0/16")
	otherPrefix6 = netip.MustParsePrefix("fd00:88::/48")
)

func withOtherPrefixes(odd int) func(int, *proto.Settings) {
	return func(node int, s *proto.Settings) {
		if node == odd {
			s.Prefix4, s.Prefix6, s.Addresses = otherPrefix4, otherPrefix6, []netip.Addr{netip.MustParseAddr("10.88.0.1")}
		}
	}
}

func TestBothSidesNameOtherPrefixes(t *testing.T) {
	w := world(t, sim.Config{Settings: withOtherPrefixes(1)}, line(2))
	first, odd := w.Hosts[0], w.Hosts[1]
	awaitTroubles(t, w, 0, 0,
		trouble.OtherPrefix{Neighbor: heardAt(odd), Ours: usual.Prefix4, Theirs: otherPrefix4},
		trouble.OtherPrefix{Neighbor: heardAt(odd), Ours: usual.Prefix6, Theirs: otherPrefix6})
	awaitTroubles(t, w, 1, 0,
		trouble.OtherPrefix{Neighbor: heardAt(first), Ours: otherPrefix4, Theirs: usual.Prefix4},
		trouble.OtherPrefix{Neighbor: heardAt(first), Ours: otherPrefix6, Theirs: usual.Prefix6})
	keepTroubles(t, w, 0, time.Hour)

	w.Cut(0, 1)
	awaitTroubles(t, w, 0, 20*time.Second)
	w.Link(0, 1)
	if !w.RunUntil(10*time.Second, func() bool { return len(first.Node.Troubles()) == 2 }) {
		t.Error("the neighbour is not named when it comes back")
	}

	odd.Settings = usual
	odd.Start()
	awaitTroubles(t, w, 0, 2*time.Second)
}

func TestARelayWithOtherPrefixesCarriesWrappedPackets(t *testing.T) {
	for odd := 1; odd <= 3; odd++ {
		w := world(t, sim.Config{Settings: withOtherPrefixes(odd)}, line(5))
		for _, flow := range []*sim.Flow{w.IdleFlow(0, 4, sim.FlowOptions{}), w.IdleFlow(4, 0, sim.FlowOptions{IPv6: true})} {
			start := w.Now()
			for range 300 {
				flow.Send()
				w.Run(20 * time.Millisecond)
			}
			wantShare(t, fmt.Sprint("through node ", odd), flow.Delivered(start, w.Now()), 1)
		}
		wantVerdict(t, w, odd-1, odd, trust.Trustworthy)
		wantVerdict(t, w, odd+1, odd, trust.Trustworthy)
		wantBlames(t, w)
	}
}

func TestARelayWithOtherPrefixesIsGoneRound(t *testing.T) {
	w := world(t, sim.Config{Settings: withOtherPrefixes(2)}, short, long)
	flow := w.Flow(0, 3, sim.FlowOptions{})
	wantShare(t, "from the first packet", flow.Watch(5*time.Second), 1)
	wantPath(t, flow, long...)
}

func TestBothEndsNameALANThatIsNotAccepted(t *testing.T) {
	w := gateways(t)
	setUplink(w.Hosts[5], false)
	client, gateway, lan := w.Hosts[0], w.Hosts[3], prefixes("192.168.5.0/24")[0]
	gateway.Reconfigure(func(s *proto.Settings) { s.Accept = prefixes("192.168.5.0/25") })
	keepTroubles(t, w, 3, 20*time.Second) // an announcement that is merely not wanted is no trouble

	w.Flow(0, 3, sim.FlowOptions{From: lanHost, To: farHost, Rate: 1})
	awaitTroubles(t, w, 3, time.Second, trouble.Unaccepted{Network: lan, Behind: client.ID()})
	awaitTroubles(t, w, 0, 3*time.Second, trouble.UnacceptedBy{Network: lan, Node: gateway.ID()})
	keepTroubles(t, w, 0, 3*time.Minute)

	gateway.Reconfigure(func(s *proto.Settings) { s.Accept = []netip.Prefix{lan} })
	w.Flow(3, 0, sim.FlowOptions{From: farHost, To: lanHost, Count: 1})
	awaitTroubles(t, w, 3, time.Second)
	awaitTroubles(t, w, 0, time.Second)
}

func TestEachLANThatIsNotAcceptedIsNamedThoughAnotherIsBusier(t *testing.T) {
	w := gateways(t)
	setUplink(w.Hosts[5], false)
	client, gateway, lans := w.Hosts[0], w.Hosts[3], prefixes("192.168.5.0/24", "192.168.6.0/24")
	client.Reconfigure(func(s *proto.Settings) { s.Announce = lans })
	gateway.Reconfigure(func(s *proto.Settings) { s.Accept = nil })
	w.Run(20 * time.Second)

	w.Flow(0, 3, sim.FlowOptions{From: lanHost, To: farHost, Rate: 50})
	w.Run(7 * time.Second)
	w.Flow(0, 3, sim.FlowOptions{From: lans[1].Addr().Next(), To: farHost, Count: 1})
	awaitTroubles(t, w, 0, 11*time.Second,
		trouble.UnacceptedBy{Network: lans[0], Node: gateway.ID()}, trouble.UnacceptedBy{Network: lans[1], Node: gateway.ID()})
}

// upstream plays the network beyond a gateway, which answers the pings that answers picks.
func upstream(w *sim.World, gateway *sim.Host, answers func(*ip.Packet) bool) {
	gateway.Exit = func(p ip.Packet) {
		if _, ping := p.Ping(); !ping || !answers(&p) {
			return
		}
		body := slices.Clone(p.Transport)
		body[0] = 0
		reply, _ := ip.Parse(ip.Build(p.Dst, p.Src, ip.ICMP, body))
		sim.SetTTL(&reply, 60)
		w.After(10*time.Millisecond, func() { gateway.Send(reply.Raw, 0) })
	}
}

// keepPinging has a node ping an address once a second.
func keepPinging(w *sim.World, h *sim.Host, from, to netip.Addr) {
	h.Send(ip.Echo(from, to, 1, 64), 0)
	w.After(time.Second, func() { keepPinging(w, h, from, to) })
}

var nextHop = netip.MustParseAddr("198.51.100.1")

func loneGateway(t *testing.T) (w *sim.World, client, gateway *sim.Host) {
	w = gateways(t)
	setUplink(w.Hosts[5], false)
	w.Hosts[3].Node.SetUpstream([]netip.Addr{nextHop})
	w.Run(2 * time.Second)
	return w, w.Hosts[0], w.Hosts[3]
}

func TestAGatewayNamesTheNetworkThatItsNATLeavesOut(t *testing.T) {
	w, client, gateway := loneGateway(t)
	covered := usual.Prefix4
	upstream(w, gateway, func(p *ip.Packet) bool { return covered.Contains(p.Src) })
	keepPinging(w, client, client.IPv4(), farHost)
	keepPinging(w, client, lanHost, farHost)
	awaitTroubles(t, w, 3, 8*time.Second, trouble.NoReturn{Network: prefixes("192.168.5.0/24")[0]})
	keepTroubles(t, w, 3, 10*time.Minute)
	covered = prefixes("0.0.0.0/0")[0]
	awaitTroubles(t, w, 3, 2*time.Second)
}

func TestAGatewayNoticesItsNATComeAndGo(t *testing.T) {
	w, client, gateway := loneGateway(t)
	nat := true
	upstream(w, gateway, func(*ip.Packet) bool { return nat })
	askThree := func() {
		for host := range byte(3) {
			client.Send(ip.Echo(client.IPv4(), netip.AddrFrom4([4]byte{203, 0, 113, 1 + host}), 1, 64), 0)
		}
	}
	askThree()
	keepTroubles(t, w, 3, time.Minute)
	nat = false
	askThree()
	awaitTroubles(t, w, 3, 5*time.Second, trouble.NoReturn{Network: usual.Prefix4})
	nat = true
	awaitTroubles(t, w, 3, 5*time.Second) // with no more traffic
}

func TestAGatewayThatWorksIsNotNamed(t *testing.T) {
	t.Run("its clients ask only dead hosts", func(t *testing.T) {
		w, client, gateway := loneGateway(t)
		upstream(w, gateway, func(p *ip.Packet) bool { return p.Dst == nextHop })
		client.Exit = func(p ip.Packet) { t.Errorf("the client got a packet from %v", p.Src) }
		for host := range byte(10) {
			keepPinging(w, client, client.IPv4(), netip.AddrFrom4([4]byte{203, 0, 113, 1 + host}))
		}
		keepTroubles(t, w, 3, 2*time.Minute)
	})
	t.Run("its next hop is on a LAN that it announces", func(t *testing.T) {
		w, client, gateway := loneGateway(t)
		gateway.Reconfigure(func(s *proto.Settings) { s.Announce = prefixes("0.0.0.0/0", "198.51.100.0/24") })
		upstream(w, gateway, func(p *ip.Packet) bool { return p.Dst == nextHop })
		keepPinging(w, client, client.IPv4(), farHost)
		keepTroubles(t, w, 3, time.Minute)
	})
	t.Run("its next hop is silent, and the traffic goes one way", func(t *testing.T) {
		w, _, _ := loneGateway(t)
		w.Flow(0, 3, sim.FlowOptions{To: farHost, Rate: 5})
		keepTroubles(t, w, 3, 2*time.Minute)
	})
	t.Run("its next hop is silent, and only one host is alive", func(t *testing.T) {
		w, client, gateway := loneGateway(t)
		upstream(w, gateway, func(p *ip.Packet) bool { return p.Dst == farHost })
		client.Send(ip.Echo(client.IPv4(), farHost, 1, 64), 0)
		for host := range byte(5) {
			keepPinging(w, client, client.IPv4(), netip.AddrFrom4([4]byte{203, 0, 113, 1 + host}))
		}
		keepTroubles(t, w, 3, 2*time.Minute)
	})
}

func TestAFullTableOfNeighboursIsNamed(t *testing.T) {
	w := empty(t, 1, sim.Config{})
	var rogues []*sim.Rogue
	for n := range byte(wire.MaxNeighbors + 1) {
		awaitTroubles(t, w, 0, 0)
		rogues = append(rogues, w.Rogue(wire.MAC{2, 9, 0, 0, 0, n}, 0))
		w.Run(100 * time.Millisecond)
	}
	awaitTroubles(t, w, 0, 10*time.Second, trouble.Full{Table: trouble.Neighbors, Size: wire.MaxNeighbors, Interface: "radio0"})
	for _, r := range rogues[:5] {
		r.Do((*link.Table).Leave)
	}
	awaitTroubles(t, w, 0, 2*time.Second)
}

func TestAFullTableOfNetworksIsNamed(t *testing.T) {
	const announcers = 17
	w := empty(t, 1+announcers, sim.Config{Settings: func(node int, s *proto.Settings) {
		s.Accept = prefixes("172.16.0.0/12")
		for n := range min(node, 1) * wire.MaxPrefixes {
			s.Announce = append(s.Announce, prefixes(fmt.Sprintf("172.%d.%d.0/24", 16+n, node))...)
		}
	}})
	for node := 1; node <= announcers; node++ {
		w.Link(0, node)
	}
	awaitTroubles(t, w, 0, 15*time.Second, trouble.Full{Table: trouble.Networks, Size: 256})
	keepTroubles(t, w, 0, 2*time.Minute)
	w.Hosts[0].Reconfigure(func(s *proto.Settings) { s.Accept = prefixes("172.16.0.0/13") })
	awaitTroubles(t, w, 0, 2*time.Second)
}

// wantOverflow repeats a load each second, and wants a table named while that lasts, but not after its first burst.
func wantOverflow(t *testing.T, w *sim.World, node int, want trouble.Trouble, load func()) {
	t.Helper()
	load()
	awaitTroubles(t, w, node, 0)
	for range 3 {
		w.Run(time.Second)
		load()
	}
	if got := w.Hosts[node].Node.Troubles(); !slices.Contains(got, want) {
		t.Errorf("the troubles are %+v, without %+v", got, want)
	}
	awaitTroubles(t, w, node, 70*time.Second)
}

func TestAFullTableOfHeldPacketsIsNamed(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	h := w.Hosts[0]
	wantOverflow(t, w, 0, trouble.Full{Table: trouble.HeldPackets, Size: 2048}, func() {
		for n := range 2100 {
			h.Send(ip.Echo(h.IPv4(), sim.Address(100+n%20), 1, 64), 0)
		}
	})
}

func TestAFullTableOfFlowsIsNamed(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	from, to := w.Hosts[0], w.Hosts[1]
	wantOverflow(t, w, 1, trouble.Full{Table: trouble.Flows, Size: 1024}, func() {
		for n := range 1100 {
			from.Emit(wire.Envelope{From: from.Radio(0).MAC, To: to.Radio(0).MAC, Type: wire.EtherIPv4, Payload: ip.Echo(sim.Address(100+n), to.IPv4(), 1, 64)})
			w.Run(100 * time.Microsecond)
		}
	})
}
