package config

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"meshd/internal/udplink"
)

func TestListenAndPeersOnTheCommandLine(t *testing.T) {
	for text, want := range map[string]string{":7447": "[::]:7447", "0.0.0.0:1": "0.0.0.0:1", "[2001:db8::1]:7447": "[2001:db8::1]:7447"} {
		if c := load(t, Source{Set: []string{"listen=" + text}}); c.UDP.Listen != netip.MustParseAddrPort(want) || !c.HasLinks() || !c.ListensToAnyone() {
			t.Errorf("listen=%s gives %+v", text, c.UDP)
		}
	}
	for text, want := range map[string][]udplink.Peer{
		"":                   nil,
		"Hub.Example.org:07": {"hub.example.org:7"},
		"[2001:DB8::1]:7447": {"[2001:db8::1]:7447"},
		"[2001:db8::1]:1,192.0.2.1:2,[fe80::1%eth0]:3": {"[2001:db8::1]:1", "192.0.2.1:2", "[fe80::1%eth0]:3"},
		`["hub:1", "[::ffff:192.0.2.1]:2"]`:            {"hub:1", "192.0.2.1:2"},
	} {
		if c := load(t, Source{Set: []string{"peers=" + text}}); !slices.Equal(c.UDP.Peers, want) || c.HasLinks() != (want != nil) || c.ListensToAnyone() {
			t.Errorf("peers=%s gives %q", text, c.UDP.Peers)
		}
	}
}

func TestUDPMistakesSayWhatWasMeant(t *testing.T) {
	for setting, want := range map[string]string{
		"listen=7447":              `such as ":7447"`,
		"listen=hub:7447":          "one of this host's addresses",
		"listen=:0":                "between 1 and 65534",
		"listen=:65535":            "between 1 and 65534",
		"listen=10.77.0.1:7447":    "not be inside ipv4_prefix",
		"peers=hub":                "a host and a port",
		"peers=:7447":              "a host and a port",
		"peers=2001:db8::1:7447":   `"[2001:db8::1]:7447"`,
		"peers=192.0.2.256:7447":   "a host and a port",
		"peers=udp://hub:7447":     "a host and a port",
		"peers=hub:mesh":           "between 1 and 65534",
		"peers=0.0.0.0:7447":       "one host",
		`peers=["[fe80::1]:7447"]`: "must name its interface",
		"peers=hub:1,HUB:1":        "in the list twice",
		"peers=hub:1,10.77.0.2:1":  "10.77.0.2:1; a link cannot run through the mesh",
	} {
		if _, err := Load(Source{Set: []string{setting}}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v, want only %q", setting, err, want)
		}
	}
}
