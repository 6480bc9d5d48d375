package proto_test

import (
	"net/netip"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// scan has the host on node 0's LAN send that many packets a second, for as long as the world runs.
func scan(w *sim.World, rate int, target func(i int) netip.Addr) {
	var probe func(i int)
	probe = func(i int) {
		w.Hosts[0].Send(ip.Build(lanHost, target(i), ip.UDP, make([]byte, 8)), 0)
		w.After(time.Second/time.Duration(rate), func() { probe(i + 1) })
	}
	probe(0)
}

func meshAddress(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 77, byte(i >> 8), byte(i)}) }

// scanned returns a line of nodes that node 0 has never heard of.
func scanned(t *testing.T) *sim.World {
	return world(t, sim.Config{Settings: func(node int, s *proto.Settings) {
		if s.Accept = prefixes(lan); node == 0 {
			s.Announce = prefixes(lan)
		}
	}}, line(8))
}

func wantQuickFirstPacket(t *testing.T, w *sim.World, during string, source netip.Addr, to int) {
	t.Helper()
	flow := w.Flow(0, to, sim.FlowOptions{From: source, Count: 1})
	if !w.RunUntil(time.Second, func() bool { return flow.Path() != nil }) {
		t.Errorf("during %s, a first packet from %v to node %d did not arrive in a second", during, source, to)
	}
}

func TestAScanStarvesNobodyAndCostsFewFloods(t *testing.T) {
	for name, s := range map[string]struct {
		rate   int
		target func(int) netip.Addr
	}{
		"a slow sweep":                {50, func(i int) netip.Addr { return meshAddress(4096 + i) }},
		"a fast sweep":                {1000, func(i int) netip.Addr { return meshAddress(4096 + i%60000) }},
		"a sweep in random order":     {200, func(i int) netip.Addr { return meshAddress(256 + i*7919%65000) }},
		"a sweep beside the nodes":    {100, func(i int) netip.Addr { return meshAddress(20 + i%230) }},
		"pings to nodes that are off": {60, func(i int) netip.Addr { return meshAddress(100 + i%60) }},
	} {
		w := scanned(t)
		w.Hosts[7].Kill()
		scan(w, s.rate, s.target)
		w.Run(4 * time.Second)
		before := total(w, output.Floods)
		w.Run(5 * time.Second)
		if floods := total(w, output.Floods) - before; floods > 15 {
			t.Errorf("%s costs %d floods in 5 s", name, floods)
		}
		w.Hosts[7].Start()
		w.Run(time.Second)
		for to := 3; to <= 7; to++ {
			wantQuickFirstPacket(t, w, name, lanHost, to)
		}
	}
}

// watchRequests returns a flag that is set once a request for addr is on the air.
func watchRequests(w *sim.World, addr netip.Addr) (asked *bool) {
	asked = new(bool)
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if r, ok := m.(*wire.Request); ok && r.Origin.Ask != nil && r.Origin.Ask.Address == addr {
				*asked = true
			}
		}
	}
	return asked
}

// A node of the first release answers no roll call, so it is found only if its search gets a turn.
func TestAPromisingSearchGoesBeforeAScan(t *testing.T) {
	wanted := meshAddress(50)
	for name, s := range map[string]struct {
		source netip.Addr
		target func(int) netip.Addr
	}{
		"is from another host":  {lanHost.Next(), func(i int) netip.Addr { return meshAddress(256 + i*7919%65000) }},
		"is for another subnet": {lanHost, func(i int) netip.Addr { return meshAddress(4096 + i) }},
		"has not failed before": {lanHost, func(i int) netip.Addr { return meshAddress(100 + i%60) }},
	} {
		w := scanned(t)
		scan(w, 100, s.target)
		w.Run(12 * time.Second)
		asked := watchRequests(w, wanted)
		w.Flow(0, 1, sim.FlowOptions{From: s.source, To: wanted, Count: 1})
		if !w.RunUntil(700*time.Millisecond, func() bool { return *asked }) {
			t.Errorf("a search that %s did not get its turn", name)
		}
	}
}
