package proto_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire/ip"
)

// atSource changes the settings of node 0 alone.
func atSource(change func(*proto.Settings)) func(int, *proto.Settings) {
	return func(node int, s *proto.Settings) {
		if node == 0 {
			change(s)
		}
	}
}

func using(name strategy.Name) func(int, *proto.Settings) {
	return atSource(func(s *proto.Settings) { s.Default.Strategy = name })
}

func portClass(s *proto.Settings, name string, port uint16, minimum trust.Trust) {
	class := proto.Class{Name: name, ForwardingPolicy: s.Default}
	class.Protocol, class.Ports, class.MinTrust = ip.UDP, []proto.PortRange{{First: port, Last: port}}, minimum
	s.Classes = append(s.Classes, class)
}

func TestTrustLevelsTakeDifferentPathsAtOnce(t *testing.T) {
	w := paperExample(t, 1, atSource(func(s *proto.Settings) {
		portClass(s, "low", 1, 0.7)
		portClass(s, "high", 2, 0.8)
		portClass(s, "highest", 3, 0.95)
	}))
	low, high, highest := w.Flow(0, 6, sim.FlowOptions{Port: 1}), w.Flow(0, 6, sim.FlowOptions{Port: 2}), w.Flow(0, 6, sim.FlowOptions{Port: 3})
	w.Run(2 * time.Second)
	wantShare(t, "at level 0.7", low.Watch(time.Second), 1)
	wantShare(t, "at level 0.8", high.Watch(time.Second), 1)
	wantPath(t, low, 0, 1, 3, 6)
	wantPath(t, high, 0, 2, 4, 5, 6)
	for _, d := range high.Datagrams {
		if len(d.Trail) > 1 && d.Trail[1] == 1 { // only node 0 rates node 1 below 0.8
			t.Fatalf("a packet that requires 0.8 went %v", d.Trail)
		}
	}
	if highest.Path() != nil || len(highest.Errors) == 0 || highest.Errors[0] != [2]byte{3, 13} {
		t.Errorf("the class that no path meets went %v, with the ICMP errors %v", highest.Path(), highest.Errors)
	}
}

// The watchdog may have the relay's link blamed before the first receipt has come.
func TestALaxClassStaysOnAPathThatDropsALittleFromTheStart(t *testing.T) {
	t.Parallel()
	detour := []int{0, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 2}
	for seed := range uint64(10) {
		w := world(t, sim.Config{Seed: seed, Settings: atSource(func(s *proto.Settings) {
			s.Trust.FastDetector = false
			portClass(s, "lax", 1, 0.3)
		})}, []int{0, 1, 2}, detour)
		w.Hosts[1].Conduct = sim.Conduct{Drop: 0.2}
		lax := w.Flow(0, 2, sim.FlowOptions{Port: 1, Rate: 200})
		w.Run(4 * time.Second)
		wantPath(t, lax, 0, 1, 2)
	}
}

func TestAClassStopsRatherThanUseARelayThatTurnedBad(t *testing.T) {
	w := world(t, sim.Config{Settings: atSource(func(s *proto.Settings) { portClass(s, "strict", 1, 0.85) })}, line(3))
	strict, lax := w.Flow(0, 2, sim.FlowOptions{Port: 1}), w.Flow(0, 2, sim.FlowOptions{Port: 2})
	wantShare(t, "while the relay is honest", strict.Watch(time.Second), 1)
	w.Hosts[1].Conduct = sim.Conduct{Drop: 0.7}
	w.Run(2 * time.Second)
	if got := strict.Watch(5 * time.Second); got > 0 || w.Hosts[0].Dropped(output.Refused) == 0 {
		t.Errorf("%.0f%% of the strict class still goes through the gray hole", 100*got)
	}
	wantShare(t, "of the default class", lax.Watch(5*time.Second), 0.2)
}

func TestOnlyMatchingPacketsAreWrapped(t *testing.T) {
	match := proto.Match{
		Destinations: []netip.Prefix{netip.PrefixFrom(sim.Address(2), 32)},
		Protocol:     ip.UDP, Ports: []proto.PortRange{{First: 10, Last: 20}}, DSCP: []uint8{46}, Mark: 7,
	}
	w := world(t, sim.Config{Settings: atSource(func(s *proto.Settings) {
		s.Classes = []proto.Class{{Name: "all four", Match: match, ForwardingPolicy: s.Default}}
	})}, line(3))
	for i, options := range []sim.FlowOptions{
		{Port: 20, DSCP: 46, Mark: 7},
		{Port: 21, DSCP: 46, Mark: 7}, {Port: 20, Mark: 7}, {Port: 20, DSCP: 46}, {Port: 20, DSCP: 46, Mark: 7, IPv6: true},
	} {
		before := w.Hosts[0].Count(output.WrappedSent)
		options.Count = 3
		wantShare(t, "in either class", w.Flow(0, 2, options).Watch(time.Second), 1)
		if wrapped := w.Hosts[0].Count(output.WrappedSent) > before; wrapped != (i == 0) {
			t.Errorf("packets %+v are wrapped: %v", options, wrapped)
		}
	}
}

func TestSpreadingKeepsEachFlowOnOnePath(t *testing.T) {
	w := world(t, sim.Config{Settings: atSource(func(s *proto.Settings) { s.Default.Spread = true })}, []int{0, 1, 4}, []int{0, 2, 4}, []int{0, 3, 4})
	w.Flow(0, 4, sim.FlowOptions{Count: 1})
	w.Run(time.Second)
	var flows []*sim.Flow
	for range 30 {
		flows = append(flows, w.Flow(0, 4, sim.FlowOptions{Rate: 5}))
	}
	w.Run(30*time.Second + 100*time.Millisecond)
	byRelay := map[int]int{}
	for _, flow := range flows {
		byRelay[flow.Path()[1]]++
		for _, d := range flow.Datagrams {
			if !slices.Equal(d.Trail, flow.Path()) {
				t.Fatalf("one flow took %v and %v", d.Trail, flow.Path())
			}
		}
	}
	if byRelay[1] < 3 || byRelay[2] < 3 || byRelay[3] < 3 {
		t.Errorf("30 flows are shared out as %v", byRelay)
	}
}

var wrapping = []strategy.Name{strategies.Reliable, strategies.Priced, strategies.Split}

func TestEveryStrategyCarriesFullSizePacketsFromTheFirst(t *testing.T) {
	t.Parallel()
	for _, name := range wrapping {
		w := world(t, sim.Config{Settings: using(name)}, line(8))
		for _, options := range []sim.FlowOptions{{Size: 1472}, {Size: 1452, IPv6: true}, {Size: 20}} {
			wantShare(t, "under "+string(name), w.Flow(0, 7, options).Watch(2*time.Second), 1)
			wantShare(t, "back to a source under "+string(name), w.Flow(7, 0, options).Watch(2*time.Second), 1)
		}
	}
}

func TestEveryStrategyRoutesAroundADropper(t *testing.T) {
	t.Parallel()
	for _, name := range wrapping {
		for _, air := range []sim.Air{{}, {Deaf: true}} {
			w, flow := ring(t, sim.Config{Settings: using(name), Air: air}, sim.FlowOptions{})
			w.Hosts[2].Conduct = sim.Conduct{Drop: 1}
			wantShare(t, "under "+string(name), flow.Watch(20*time.Second), 0.96)
			wantPath(t, flow, long...)
		}
	}
}

func TestEveryStrategySurvivesARestartAnywhere(t *testing.T) {
	t.Parallel()
	for _, name := range wrapping {
		for node := range 8 {
			w := world(t, sim.Config{Settings: using(name)}, line(8))
			flow := w.Flow(0, 7, sim.FlowOptions{})
			w.Run(3 * time.Second)
			w.Hosts[node].Start()
			w.Run(3 * time.Second)
			if got := flow.Watch(time.Second); got < 1 {
				t.Errorf("under %s, 3 s after node %d restarted, %.0f%% arrives", name, node, 100*got)
			}
		}
	}
}

func TestAReloadLosesNoPacket(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	for _, name := range append(wrapping[:len(wrapping):len(wrapping)], strategies.Trusted) {
		w.Hosts[0].Reconfigure(func(s *proto.Settings) { s.Default.Strategy = name })
		wantShare(t, "after changing to "+string(name), flow.Watch(4*time.Second), 1)
		if routes := w.Hosts[0].Node.Routes(w.Now()); routes[0].Strategy != name {
			t.Errorf("after changing to %s, the route is %+v", name, routes[0])
		}
	}
}

func TestTheWrappedPathAllocatesNothingForAPacket(t *testing.T) {
	for _, name := range wrapping {
		w := world(t, sim.Config{Settings: using(name)}, line(3))
		flow := w.Flow(0, 2, sim.FlowOptions{Rate: 20000})
		w.Run(500 * time.Millisecond)
		flow.Stop()
		w.Run(20 * time.Millisecond)
		packet := ip.Build(sim.Address(0), sim.Address(2), ip.UDP, make([]byte, 1000))
		delivered := 0
		// The frames go straight from core to core, since the simulator itself allocates.
		pass := func(from *sim.Host) {
			actions := from.Node.Actions()
			delivered += len(actions.Packets)
			for _, f := range actions.Frames {
				w.Hosts[f.To.MAC[5]].Node.Receive(w.Now(), output.Station{Interface: 1, MAC: from.Radio(0).MAC}, f.Payload)
			}
			actions.Reset()
		}
		allocations := testing.AllocsPerRun(1000, func() {
			w.Hosts[0].Node.Packet(w.Now(), packet)
			for _, node := range [...]int{0, 1, 2, 1} {
				pass(w.Hosts[node])
			}
		})
		if allocations > 0 || delivered != 1001 {
			t.Errorf("under %s, %d of 1001 packets arrive, with %v allocations each", name, delivered, allocations)
		}
	}
}
