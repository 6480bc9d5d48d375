package daemon

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

func TestAReloadDropsNothing(t *testing.T) {
	l := newLine(t, 3)
	first, relay, last := l.Node(0), l.Node(1), l.Node(2)
	start(t, relay, lab.DaemonOptions{Set: []string{"name=relay"}}) // with the host's name, it would warn of sharing that
	startRest(t, l)
	awaitPing(t, first.Host, last.Numbered())
	flow, err := first.Flow(last, last.Numbered(), lab.FlowOptions{Rate: 500})
	must(t, err)
	reload := func(text string) {
		must(t, os.WriteFile(relay.ConfigFile(), []byte(text), 0o600))
		must(t, relay.Daemon.Signal(syscall.SIGHUP))
	}
	announces := func(s control.Snapshot) bool {
		return slices.Equal(s.Status.Announced, []netip.Prefix{netip.MustParsePrefix("192.168.7.0/24")})
	}
	reload("announce = ['192.168.7.0/24']\nmetrics = 'off'")
	awaitWarning(t, relay, "restart meshd to change metrics")
	await(t, relay, "the announcement", announces)

	reload("announce = []\nmonitr = false")
	awaitWarning(t, relay, "the old settings stay: "+relay.ConfigFile()+":2")
	if !announces(look(t, relay)) {
		t.Error("a bad file changed the settings")
	}

	reload("log_level = 'error'")
	await(t, relay, "the warning to end", func(s control.Snapshot) bool { return len(s.Status.Warnings) == 0 && !announces(s) })
	end := time.Now()
	labtest.Await(t, patience, "every datagram", func() bool { return flow.Delivered(time.Time{}, end) == 1 })
	must(t, relay.Daemon.Stop())
	if log := relay.Daemon.Log(); strings.Contains(log, "stopping") {
		t.Errorf("the log level did not change:\n%s", log)
	}
}

func TestTheReloadCommandTellsTheOutcome(t *testing.T) {
	node := newLine(t, 2).Node(0)
	start(t, node, lab.DaemonOptions{})
	for _, c := range []struct{ config, want string }{
		{"announce = []", "Reloaded. Nothing has changed.\n"},
		{
			"name = 'barn'\nmetrics = 'off'\nstrategy = 'reliable'\nspeed.radio0 = 5",
			"Reloaded. Changed: name, strategy, speed.\nRestart meshd to change: metrics.\n",
		},
		{
			"name = 'barn'\nipv6_prefix = 'fd77::/48'\naccept = ['::/0']",
			"Reloaded. Changed: strategy, speed.\nRestart meshd to change: ipv6_prefix, accept.\n",
		},
	} {
		must(t, os.WriteFile(node.ConfigFile(), []byte(c.config), 0o600))
		if said, err := node.Daemon.Ask(t.Context(), "reload"); err != nil || string(said) != c.want {
			t.Errorf("after %q it says %q, %v", c.config, said, err)
		}
	}
	must(t, os.WriteFile(node.ConfigFile(), []byte("name = 'mill'\nmonitr = false"), 0o600))
	said, err := node.Daemon.Ask(t.Context(), "reload")
	if err == nil || !strings.Contains(string(said)+err.Error(), node.ConfigFile()+":2: unknown key monitr") || look(t, node).Status.Name != "barn" {
		t.Errorf("with a bad file it says %q, %v", said, err)
	}
}

func TestSystemdIsKeptInformed(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	node := l.Node(0)
	start(t, l.Node(1), lab.DaemonOptions{})
	address := &net.UnixAddr{Net: "unixgram", Name: filepath.Join(l.Dir(), "notify")}
	manager, err := net.ListenUnixgram(address.Net, address)
	must(t, err)
	defer manager.Close()
	expect := func(start string) {
		t.Helper()
		must(t, manager.SetReadDeadline(time.Now().Add(patience)))
		for message, buffer := "", make([]byte, 512); !strings.HasPrefix(message, start); {
			n, err := manager.Read(buffer)
			if err != nil {
				t.Fatalf("waiting for %q: %v", start, err)
			}
			message = string(buffer[:n])
		}
	}
	t.Setenv("NOTIFY_SOCKET", address.Name)
	t.Setenv("WATCHDOG_USEC", "300000")
	t.Setenv("JOURNAL_STREAM", "0:0")
	start(t, node, lab.DaemonOptions{})
	expect("READY=1\nSTATUS=Address: 10.77.0.1")
	expect("WATCHDOG=1")
	expect("STATUS=Address: 10.77.0.1, links: 1")
	must(t, node.Daemon.Signal(syscall.SIGHUP))
	expect("RELOADING=1\nMONOTONIC_USEC=")
	expect("READY=1")
	expect("WATCHDOG=1")
	must(t, node.Daemon.Signal(syscall.SIGINT))
	expect("STOPPING=1")
	must(t, node.Daemon.Wait(t.Context()))
	if log := node.Daemon.Log(); !strings.HasPrefix(log, "level=INFO") {
		t.Errorf("the log has timestamps:\n%s", log)
	}
}
