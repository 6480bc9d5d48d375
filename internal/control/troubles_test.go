package control

import (
	"net/netip"
	"strings"
	"testing"

	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

func TestEachWarningNamesItsCauseAndHasAFix(t *testing.T) {
	prefix, where := netip.MustParsePrefix, trouble.Neighbor{MAC: wire.MAC{2, 0, 0, 0, 0, 7}, Interface: "wlan0"}
	lan := prefix("192.168.2.0/24")
	cases := map[trouble.Trouble]string{
		trouble.OtherMeshKey{Neighbor: where, Closed: true}:                                                    "02:00:00:00:00:07 wlan0 another mesh_key_file",
		trouble.OtherMeshKey{Neighbor: where}:                                                                  "02:00:00:00:00:07 wlan0 none mesh_key_file",
		trouble.OtherPrefix{Neighbor: where, Ours: prefix("10.77.0.0/16"), Theirs: prefix("10.88.0.0/16")}:     "ipv4_prefix 10.77.0.0/16 10.88.0.0/16",
		trouble.OtherPrefix{Neighbor: where, Ours: prefix("fd77::/48"), Stray: netip.MustParseAddr("fd88::1")}: "ipv6_prefix fd77::/48 fd88::1",
		trouble.Unaccepted{Network: lan, Behind: wire.NodeID{1}}:                                               "192.168.2.0/24 attic accept",
		trouble.UnacceptedBy{Network: lan, Node: wire.NodeID{1}}:                                               "192.168.2.0/24 attic accept",
		trouble.CannotDecrypt{Node: wire.NodeID{1}}:                                                            "attic decrypt upgrade",
		trouble.Unencrypted{Node: wire.NodeID{1}}:                                                              "attic drops upgrade",
		trouble.NoReturn{Network: lan}:                                                                         "192.168.2.0/24 NAT masquerade",
		trouble.Full{Table: trouble.Neighbors, Size: 64, Interface: "wlan0"}:                                   "neighbours wlan0 64",
	}
	for table := range trouble.Tables {
		cases[trouble.Full{Table: table, Size: 99}] = "99"
	}
	for c, words := range cases {
		warning := Warning(c, func(wire.NodeID) wire.Name { return "attic" })
		if cause, fix, _ := strings.Cut(warning, "; "); cause == "" || fix == "" {
			t.Errorf("%q lacks a cause or a fix", warning)
		}
		for word := range strings.FieldsSeq(words) {
			if !strings.Contains(warning, word) {
				t.Errorf("%q does not say %s", warning, word)
			}
		}
	}
}

func TestTheStatusShowsAGatewayInPlaceOfAnUplinkThatIsNotNeeded(t *testing.T) {
	tower := Peer{wire.NodeID{1}, "tower"}
	absent := Uplink{Family: "IPv4", Reason: "there is no IPv4 default route", Unneeded: true}
	for want, c := range map[string]struct {
		uplink Uplink
		known  bool
	}{
		"Gateway     IPv4 through tower (01000000)\n":                                                             {absent, true},
		"Gateway     none is known yet for IPv4\n":                                                                {absent, false},
		"Uplink      IPv4 works\nGateway     IPv4 through tower (01000000), should this node's own uplink fail\n": {Uplink{Family: "IPv4", Works: true}, true},
		"Uplink      IPv4 is dead: no carrier\nGateway     IPv4 through tower (01000000)\n":                       {Uplink{Family: "IPv4", Reason: "no carrier"}, true},
	} {
		s := Snapshot{Status: Status{Relaying: true}, Topology: &Topology{Nodes: []KnownNode{{Peer: tower}}}}
		if c.known {
			s.Status.Gateways = []Gateway{{Family: "IPv4", Peer: tower}}
		}
		s.Status.SetUplinks([]Uplink{c.uplink})
		if _, got, _ := strings.Cut(s.StatusText(), "Relaying    yes\n"); got != want {
			t.Errorf("got:\n%swant:\n%s", got, want)
		}
		if marked := len(s.NetworkGraph().Nodes[0].Properties.GatewayFor) > 0; marked != c.known {
			t.Errorf("the topology marks a gateway: %v, want %v", marked, c.known)
		}
	}
}
