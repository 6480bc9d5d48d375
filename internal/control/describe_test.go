package control

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategies"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

func nameless(wire.NodeID) wire.Name { return "" }

func TestNoListIsNull(t *testing.T) {
	now := time.Unix(1, 0)
	s := Describe(now, proto.New(now, proto.Config{Key: identity.NewKey(identity.Seed{1}), Settings: proto.DefaultSettings()}))
	lonely, err := json.Marshal(s)
	must(t, err)
	s.Neighbors, s.Routes = []Neighbor{describeNeighbor(proto.Neighbor{}, nameless)}, []Route{describeRoute(proto.Route{}, nameless)}
	joined, err := json.Marshal(s)
	must(t, err)
	if text := string(lonely) + string(joined); strings.Contains(text, "null") {
		t.Error(text)
	}
}

func TestAHostIsABareAddress(t *testing.T) {
	for prefix, want := range map[string]string{"10.77.0.1/32": "10.77.0.1", "fd77::1/128": "fd77::1", "0.0.0.0/0": "0.0.0.0/0"} {
		r := describeRoute(proto.Route{Destination: netip.MustParsePrefix(prefix), Description: strategies.Description{Paths: []proto.Path{{Nodes: wire.Route{{1}, {2}}}}}}, nameless)
		if p := r.Paths[0]; r.Destination != want || p.NextHop != (wire.NodeID{1}) || p.Hops != 2 {
			t.Errorf("%s gives %+v", prefix, r)
		}
	}
}

func TestEveryReasonHasItsOwnName(t *testing.T) {
	seen := map[Reason]bool{"": true}
	for _, reason := range Reasons() {
		if seen[reason] {
			t.Errorf("the name %q is empty or taken", reason)
		}
		seen[reason] = true
	}
}

func TestTheWidestTablesFit(t *testing.T) {
	s := Snapshot{
		Status: Status{Warnings: []string{strings.Repeat("word ", 100)}, ClonedKey: true},
		Neighbors: []Neighbor{{
			Interface: "wlx001122334455", Addresses: []netip.Addr{netip.MustParseAddr("192.168.100.100")},
			Up: true, LinkQuality: 1, Verdict: trust.LessTrustworthy, Probation: true,
			Data: Tally{1e6, 1e6}, Control: Tally{1e6, 1e6}, SignalDBm: -100,
		}},
		Routes: []Route{{
			Destination: "fd6d:6573:6864:f7e5:7af7:9962:31fd:9a92", Class: "default", Wrapped: true,
			Paths: []Path{{Hops: 32, Active: true, Nodes: make([]wire.NodeID, 32)}},
		}},
	}
	for line := range strings.SplitSeq(s.StatusText()+s.NeighborsText()+s.RoutesText(), "\n") {
		if len(line) > lineWidth {
			t.Errorf("%d columns: %s", len(line), line)
		}
	}
}

func TestRoutesSayWhatEachStrategyKnows(t *testing.T) {
	names := func(id wire.NodeID) wire.Name { return map[byte]wire.Name{1: "attic", 3: "shed"}[id[0]] }
	path := []proto.Path{{Nodes: wire.Route{{1}, {3}}, Trust: 1, Active: true, Reliability: 12, PRF: 12}}
	loop := &split.PathPair{Managers: wire.Route{{9}, {3}}, Forward: wire.Route{{9}, {1}, {3}}, Return: wire.Route{{3}, {2}, {9}}, Disjoint: true}
	var s Snapshot
	for _, r := range []proto.Route{
		{Class: "alarm", Strategy: strategies.Reliable, Description: strategies.Description{Waiting: 4}},
		{Class: "paid", Strategy: strategies.Priced, Description: strategies.Description{Weight: 17, Ceiling: 28}},
		{Class: "bulk", Strategy: strategies.Split, Description: strategies.Description{PathPair: loop}},
	} {
		r.Destination, r.Wrapped, r.Paths = netip.MustParsePrefix("10.77.0.3/32"), true, path
		s.Routes = append(s.Routes, describeRoute(r, names))
	}
	const want = `DESTINATION  CLASS  NEXT HOP          HOPS  TRUST  USE
10.77.0.3    alarm  attic (01000000)  2     1.00   wrapped
                      then shed (03000000)
                      r_cum 12, PRF 12.0
                      reliable: 4 unacknowledged
10.77.0.3    paid   attic (01000000)  2     1.00   wrapped
                      then shed (03000000)
                      priced: the path costs 17, a packet at most 28
10.77.0.3    bulk   attic (01000000)  2     1.00   wrapped
                      split: the two paths are disjoint
                      managers 09000000, shed (03000000)
                      forward 09000000, attic (01000000), shed (03000000)
                      return shed (03000000), 02000000, 09000000
`
	if got := s.RoutesText(); got != want {
		t.Errorf("got:\n%s", got)
	}
}

func TestAGraphsLinkHasTheWorseOfItsDirections(t *testing.T) {
	a, b := wire.NodeID{1}, wire.NodeID{2}
	g := Snapshot{Topology: &Topology{Links: []KnownLink{
		{From: a, To: b, Cost: 1, Quality: 0.5, Trust: 1}, {From: b, To: a, Cost: 3, Quality: 0.9, Trust: 0.25, Blamed: true},
	}}}.NetworkGraph()
	if want := (graphLink{a, b, 3, linkProperties{0.5, 0.25, true}}); len(g.Links) != 1 || g.Links[0] != want {
		t.Errorf("the links are %+v", g.Links)
	}
}
