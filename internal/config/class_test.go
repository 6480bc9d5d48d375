package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"meshd/internal/proto"
	"meshd/internal/proto/strategies"
	"meshd/internal/wire/ip"
)

const everyClassKey = `accept = ["192.168.0.0/16"]
min_trust = 0.6
spread = true
reliable.backup_paths = 1

[[class]]
name = "Telemetry"
destination = ["10.77.0.9", "192.168.1.0/24", "fd6d:6573:6864::9"]
protocol = "UDP"
port = [5683, "6000 - 6010", "53"]
mark = 0xffffffff
dscp = ["EF", "af41", "CS1", 0]
strategy = "reliable"
min_trust = 0.85
reliable.retransmissions = 9

[[class]]
protocol = 58
spread = true

[[class]]
mark = "0X10"
strategy = "split"
[class.split]
interval = 3
`

func TestEveryClassKeyReachesItsField(t *testing.T) {
	prefix, want := netip.MustParsePrefix, Default()
	// The classes inherit what --set says after they were read, but never the default class's trust or spreading.
	want.Node.Default.Reliable.BackupPaths, want.Node.Default.Priced.Reserve = 1, 77
	telemetry, ping, marked := want.Node.Default, want.Node.Default, want.Node.Default
	want.Node.Accept, want.Node.Default.MinTrust, want.Node.Default.Spread = []netip.Prefix{prefix("192.168.0.0/16")}, 0.6, true
	telemetry.Strategy, telemetry.MinTrust, telemetry.Reliable.Retransmissions = strategies.Reliable, 0.85, 9
	ping.Spread = true
	marked.Strategy, marked.Split.Interval = strategies.Split, 3
	want.Node.Classes = []proto.Class{
		{Name: "Telemetry", ForwardingPolicy: telemetry, Match: proto.Match{
			Destinations: []netip.Prefix{prefix("10.77.0.9/32"), prefix("192.168.1.0/24"), prefix("fd6d:6573:6864::9/128")},
			Ports:        []proto.PortRange{{First: 5683, Last: 5683}, {First: 6000, Last: 6010}, {First: 53, Last: 53}},
			Protocol:     ip.UDP, Mark: 0xffffffff, DSCP: []uint8{46, 34, 8, 0},
		}},
		{Name: "class2", ForwardingPolicy: ping, Match: proto.Match{Protocol: ip.ICMP}},
		{Name: "class3", ForwardingPolicy: marked, Match: proto.Match{Mark: 16}},
	}
	enter(t)
	for _, save := range editors {
		source := file(t, save(everyClassKey))
		source.Set = []string{"priced.reserve=77"}
		same(t, load(t, source), want)
	}
}

func TestSetReplacesTheClasses(t *testing.T) {
	enter(t)
	source, want := file(t, "[[class]]\nmark = 1"), Default()
	source.Set = []string{"class="}
	same(t, load(t, source), want)

	source.Set = []string{`class=[{dscp = "le"}]`, "strategy=split"}
	want.Node.Classes = []proto.Class{{Name: "class1", Match: proto.Match{DSCP: []uint8{1}}, ForwardingPolicy: want.Node.Default}}
	want.Node.Default.Strategy = strategies.Split
	same(t, load(t, source), want)

	refused(t, Source{Set: []string{"class=[{protocol=udp}]"}},
		`--set: class is [{protocol=udp}]; it must be a list of tables, with their text in quotes: '[{key = "text"}, {...}]'`)
}

func TestOnlyAClassThatIsWhollyShadowedIsRefused(t *testing.T) {
	for _, c := range []struct {
		first, second string
		shadowed      bool
	}{
		{`mark=1`, `mark=1, port=80`, true},
		{`mark=1, port=80`, `mark=1`, false},
		{`mark=1`, `mark=2`, false},
		{`protocol="tcp"`, `port=80`, false},
		{`port=80`, `port=80, protocol="udp"`, true},
		{`port=["11-65535", "1-10"]`, `port="5-65535"`, true},
		{`port=["12-20", "1-10"]`, `port="5-15"`, false},
		{`dscp=["EF", 0]`, `dscp=46`, true},
		{`dscp="EF"`, `dscp=[46, 0]`, false},
		{`destination="10.77.1.0/24"`, `destination=["10.77.1.1", "10.77.1.128/25"]`, true},
		{`destination="10.77.1.0/24"`, `destination=["10.77.1.1", "10.77.2.1"]`, false},
		{`destination=["10.0.0.0/8", "::/0"]`, `port=80`, true},
		{`destination="0.0.0.0/0"`, `port=80`, false},
	} {
		_, err := Load(Source{Set: []string{fmt.Sprintf("class=[{%s}, {%s}]", c.first, c.second)}})
		if (err != nil) != c.shadowed || err != nil && !strings.Contains(err.Error(), "class1 comes first") {
			t.Errorf("{%s} and then {%s} gives the error %v", c.first, c.second, err)
		}
	}
}

// numbered returns a list of that many items, in each of which the format has its number.
func numbered(count int, format string) string {
	var items []string
	for i := range count {
		items = append(items, fmt.Sprintf(format, i+1))
	}
	return "[" + strings.Join(items, ",") + "]"
}

func TestClassLimits(t *testing.T) {
	load(t, Source{Set: []string{"class=" + numbered(proto.MaxClasses, "{mark=%d}")}})
	refused(t, Source{Set: []string{"class=" + numbered(proto.MaxClasses+1, "{mark=%d}")}},
		"--set: there are 17 classes; a node can have at most 16")

	// 2 families * 3 protocols * 20 ports * 2 DSCPs, and one rule for each destination.
	rules := func(destinations int) Source {
		return Source{Set: []string{fmt.Sprintf("class=[{port=%s, dscp=[1, 2]}, {destination=%s}]",
			numbered(20, "%d"), numbered(destinations, `"10.77.0.%d"`))}}
	}
	load(t, rules(16))
	refused(t, rules(17), "--set: the class class2 brings the kernel rules to 257, and there can be at most 256; "+
		"each combination of destination, protocol, port and DSCP takes one, so use ranges, or match on a firewall mark")
}
