package firewalls

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

const kernel, daemon = control.ByKernel, control.ByDaemon

func chain(hook, policy, rule string) string {
	return fmt.Sprintf("nft 'table inet wall { chain c { type filter hook %s priority 10; policy %s; %s; }; }'", hook, policy, rule)
}

func TestEveryHostRelaysAndNamesTheRule(t *testing.T) {
	need.Program(t, "nft")
	need.Program(t, "iptables-legacy")
	for name, c := range map[string]struct {
		firewall string
		by4, by6 control.Carrier
		culprit  string
	}{
		"a correct rule": {chain("forward", "drop", "ip saddr 10.77.0.0/16 ip daddr 10.77.0.0/16 accept"), kernel, daemon, "policy of chain c"},
		"a final reject": {chain("forward", "accept", "iifname docker0 accept; reject"), daemon, daemon, "handle 3 of chain c"},
		"invalid states": {chain("forward", "accept", "ct state invalid drop"), daemon, daemon, "handle 2 of chain c"},
		"a reverse path filter": {
			chain("prerouting", "accept", "meta nfproto ipv6 fib saddr . mark . iif oif missing drop"), kernel, daemon, "handle 2 of chain c",
		},
		"relaying only by known routes": {chain("forward", "accept", "oifname mesh0 drop"), daemon, daemon, "handle 2 of chain c"},
		"Docker":                        {"iptables-nft -P FORWARD DROP", daemon, kernel, "policy of chain FORWARD"},
		"Docker with legacy iptables":   {"iptables-legacy -P FORWARD DROP", daemon, kernel, "policy of chain FORWARD"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLine(t)
			for _, node := range l.Nodes() {
				sh(t, node, c.firewall)
			}
			start(t, l)
			for _, node := range l.Nodes() {
				awaitCarriers(t, node, c.by4, c.by6)
			}
			expectRelayed(t, l)

			relay := l.Node(1)
			report, _ := relay.Daemon.Ask(t.Context(), "doctor")
			for _, f := range awaitCarriers(t, relay, c.by4, c.by6) {
				if f.By == daemon && (!strings.Contains(f.Reason, c.culprit) || !strings.Contains(string(report), f.Fix)) {
					t.Errorf("%+v, and the doctor says\n%s", f, report)
				}
				sh(t, relay, f.Fix)
			}
			sh(t, relay, "ip link set lo mtu 60000") // any change is a reason to test again, and legacy iptables announces none
			awaitCarriers(t, relay, kernel, kernel)
			expectRelayed(t, l)
		})
	}
}

func TestAFirewallThatStartsLaterIsNoticed(t *testing.T) {
	l := newLine(t)
	key := filepath.Join(l.Dir(), "mesh.key")
	must(t, os.WriteFile(key, []byte("0TdKx1q8bWm5Zr3uVh7eYc9LsA2gNf4pJo6iQ+E/wHk="), 0o600))
	start(t, l, "mesh_key_file="+key) // the access list must let the probes through
	first, relay, last := l.Node(0), l.Node(1), l.Node(2)
	air, err := first.Radio().Capture()
	must(t, err)
	awaitCarriers(t, relay, kernel, kernel)
	must(t, relay.BlockForwarding())
	awaitCarriers(t, relay, daemon, daemon)
	for _, frame := range append(air.Frames(wire.EtherIPv4), air.Frames(wire.EtherIPv6)...) {
		if frame.From == relay.MAC() && !frame.To.IsGroup() {
			t.Errorf("a probe went on the air: %+v", frame)
		}
	}
	expectRelayed(t, l)
	for _, to := range look(t, last).Status.Addresses {
		if _, err := first.Transfer(t.Context(), last, to, lab.TransferOptions{Bytes: 4 << 20}); err != nil {
			t.Errorf("TCP to %v: %v", to, err)
		}
	}
	must(t, relay.AllowForwarding())
	awaitCarriers(t, relay, kernel, kernel)
	expectRelayed(t, l)
}

func TestAHostWithoutIPv6RelaysIt(t *testing.T) {
	l := newLine(t)
	must(t, l.Node(1).SetSysctl("net.ipv6.conf.all.disable_ipv6", "1"))
	start(t, l)
	awaitCarriers(t, l.Node(1), kernel, daemon)
	expectRelayed(t, l)
}

func TestAnInputRuleOnTheTUNHolds(t *testing.T) {
	need.Program(t, "nft")
	l := newLine(t)
	start(t, l)
	first, last := l.Node(0), l.Node(2)
	sh(t, last, chain("input", "accept", "iifname radio0 meta l4proto udp counter; iifname mesh0 meta l4proto udp reject"))
	for _, to := range look(t, last).Status.Addresses {
		flow, err := first.Flow(last, to, lab.FlowOptions{})
		must(t, err)
		labtest.Await(t, patience, "the rule to refuse", func() bool { return len(flow.Errors()) > 0 })
		flow.Stop()
	}
	if rules := sh(t, last, "nft list table inet wall"); !strings.Contains(rules, "packets 0 ") {
		t.Errorf("packets arrived on the radio:\n%s", rules)
	}
}
