package firewalls

import (
	"strings"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

// startFirewall runs a script that ends by waiting, and returns once it has said that its rules are in.
func startFirewall(t *testing.T, node *lab.Node, script string) {
	t.Helper()
	labtest.NewDebian(t, node.Host, node.Name).Start(script+"; echo filtering; sleep 300", "filtering")
}

func TestDebiansFirewallsAsTheyAreInstalled(t *testing.T) {
	for name, c := range map[string]struct{ script, culprit string }{
		"ufw": {"ufw --force enable", "chain FORWARD"},
		"firewalld": {
			"mkdir -p /run/dbus; dbus-daemon --system; firewalld --nofork & until firewall-cmd --state; do sleep 0.2; done",
			"table firewalld",
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLine(t)
			startFirewall(t, l.Node(1), c.script)
			startFirewall(t, l.Node(2), c.script)
			start(t, l)
			awaitCarriers(t, l.Node(2), daemon, daemon)
			if found := awaitCarriers(t, l.Node(1), daemon, daemon); !strings.Contains(found[0].Reason, c.culprit) {
				t.Errorf("the relay has found %+v", found)
			}
			expectRelayed(t, l)
		})
	}
}
