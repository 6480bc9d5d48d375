package control

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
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
		r := describeRoute(proto.Route{Destination: netip.MustParsePrefix(prefix), Paths: []proto.Path{{Nodes: wire.Route{{1}, {2}}}}}, nameless)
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
