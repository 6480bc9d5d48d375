package firewalls

import (
	"strings"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

var stockFirewalls = map[string]struct{ script, culprit string }{
	"ufw": {"ufw --force enable", "chain FORWARD in the firewall table filter"},
	"firewalld": {
		"mkdir -p /run/dbus; dbus-daemon --system; firewalld --nofork & until firewall-cmd --state; do sleep 0.2; done",
		"table firewalld",
	},
}

// startFirewall runs a script that ends by waiting, and returns once it has said that its rules are in.
func startFirewall(t *testing.T, node *lab.Node, script string) labtest.Debian {
	t.Helper()
	debian := labtest.NewDebian(t, node.Host, node.Name)
	debian.Start(script+"; echo filtering; sleep 300", "filtering")
	return debian
}

func TestDebiansFirewallsAsTheyAreInstalled(t *testing.T) {
	for name, c := range stockFirewalls {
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
