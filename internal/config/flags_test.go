package config

import (
	"net/netip"
	"slices"
	"testing"
)

func TestSetReachesEveryKey(t *testing.T) {
	enter(t)
	same(t, load(t, Source{Set: []string{
		"interfaces=wlan0, Eth*", "monitor=FALSE", "metrics=[::1]:9000", "Log_Level = debug", "mesh_key_file=Mesh.key",
		"ipv4_prefix=10.9.0.0/24", `ipv6_prefix="fd09::/64"`, `addresses=["10.9.0.1", "fd09::a"]`,
		"announce=[0.0.0.0/0,192.168.1.0/24]", `accept="::/0"`, "name=Roof-1", "uplink.check=192.0.2.1", "resolv_conf=/run/Resolv.conf",
		"wifi.join=Our Village", "wifi.mode=802.11s", "wifi.channel=36", "wifi.country=GB", "wifi.take_in_use=true",
		"routing.paths=1", "routing.paths=8", `routing={retries=0, lifetime="10m"}`,
		"trust.control_weight=1", "trust.window=1m30s", "trust.update_interval=500ms",
		"trust.threshold=0.25", "trust.required=0.75", "trust.fast_detector=false",
		"speed.wlan0=5.5", `speed={"eth*"=50}`,
	}}), everyKeyConfig())
}

func TestSetLists(t *testing.T) {
	for text, want := range map[string][]string{
		"":                nil,
		"[]":              nil,
		"7":               {"7"},
		"True":            {"True"},
		"a#b":             {"a#b"},
		"it's":            {"it's"},
		"[ew]lan[01]":     {"[ew]lan[01]"},
		"[wlan[01],eth0]": {"wlan[01]", "eth0"},
		`"a,b"`:           {"a", "b"},
	} {
		if got := load(t, Source{Set: []string{"interfaces=x", "interfaces=" + text}}).Interfaces; !slices.Equal(got, want) {
			t.Errorf("interfaces=%s gives %q; want %q", text, got, want)
		}
	}
}

func TestFlagsOverrideSetWhichOverridesTheFile(t *testing.T) {
	enter(t)
	source := file(t, everyKey)
	source.Set = []string{"routing.paths=2", "interfaces=a", "addresses=10.9.0.2", "metrics=:1"}
	source.Interfaces, source.Addresses, source.Metrics = []string{"b"}, []string{"10.9.0.3"}, new("Off")
	want := everyKeyConfig()
	want.Node.Paths, want.Interfaces, want.Metrics = 2, []string{"b"}, ""
	want.Node.Addresses = []netip.Addr{netip.MustParseAddr("10.9.0.3")}
	same(t, load(t, source), want)
}

func TestMetricsAddresses(t *testing.T) {
	for text, want := range map[string]string{"": "", "off": "", ":80": ":80", "LocalHost:0": "localhost:0"} {
		if got := load(t, Source{Metrics: &text}).Metrics; got != want {
			t.Errorf("--metrics %q gives %q; want %q", text, got, want)
		}
	}
}

func TestMistakesNameTheFlag(t *testing.T) {
	enter(t)
	source := file(t, "\ntrust.required = 0.6\nmonitor = 0")
	source.Set = []string{
		"monitor", "trust.treshold=0.1", "paths=2", "routing.lifetime=30", "routing.paths=2\nmonitor=false",
		`announce=["10.0.0.0/8`, "trust.threshold=0.7",
	}
	source.Addresses, source.Interfaces, source.Metrics = []string{"10.1.0.1"}, []string{"a", "a"}, new("9477")
	refused(t, source,
		`meshd.toml:3: monitor is 0; it must be true or false`,
		`--set: "monitor" is not KEY=VALUE, such as routing.paths=2`,
		`--set: unknown key trust.treshold; did you mean trust.threshold?`,
		`--set: unknown key paths; did you mean routing.paths?`,
		`--set: routing.lifetime is 30; it must have a unit, as in "30s", and be between "1s" and "10m"`,
		`--set: routing.paths is 2 monitor=false; it must be a whole number between 1 and 8`,
		`--set: announce is ["10.0.0.0/8; a quote is not closed`,
		`command line: interfaces has a; it is in the list twice`,
		`--metrics: metrics is 9477; it must be an IP address and a port, such as "127.0.0.1:9477" or "[::1]:9477", or "off"`,
		`--address: addresses has 10.1.0.1; it must be inside ipv4_prefix, which is 10.77.0.0/16`,
	)
	refused(t, Source{Set: []string{"trust.required=0.6", "trust.threshold=0.7"}},
		`--set: trust.threshold is 0.7; it must be below trust.required, which is 0.6`)
}
