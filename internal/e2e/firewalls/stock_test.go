package firewalls

import (
	"os"
	"strings"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

// inDebian runs its third argument in a throwaway copy of the root that is its first, in the node's network.
const inDebian = `mount -t tmpfs tmpfs "$2"; cd "$2"; mkdir changes work root
mount -t overlay overlay -o "lowerdir=$1,upperdir=changes,workdir=work" root
mount -t proc proc root/proc; mount --bind /dev root/dev
exec chroot root sh -ec "PATH=/usr/sbin:/usr/bin; $3"`

// startFirewall runs a script that ends by waiting, and returns once it has said that its rules are in.
func startFirewall(t *testing.T, node *lab.Node, script string) {
	t.Helper()
	system := os.Getenv("MESHD_TEST_SYSTEM")
	if system == "" || os.Geteuid() != 0 {
		need.Skip(t, "Debian's firewalls need root, and MESHD_TEST_SYSTEM=$(.ci/fetch-system)")
	}
	p, err := node.Start("unshare", "--mount", "--pid", "--kill-child", "sh", "-ec", inDebian, "-", system, t.TempDir(), script+"; echo filtering; sleep 300")
	must(t, err)
	t.Cleanup(p.Kill)
	labtest.Await(t, 4*patience, "the firewall", func() bool { return strings.Contains(p.Log(), "filtering") || !p.Running() })
	if !p.Running() {
		t.Fatal(p.Log())
	}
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
