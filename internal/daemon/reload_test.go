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
