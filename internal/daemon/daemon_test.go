package daemon

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

func TestTheFirstPacketArrivesAndIsWatched(t *testing.T) {
	l := newLine(t, 3)
	startRest(t, l)
	first, relay, last := l.Node(0), l.Node(1), l.Node(2)
	await(t, relay, "both neighbours", func(s control.Snapshot) bool { return s.Status.Neighbors == 2 })
	// This one packet waits for its route, so it leaves through the daemon's socket.
	flow, err := first.Flow(last, last.Numbered(), lab.FlowOptions{Count: 1})
	must(t, err)
	labtest.Await(t, patience, "the datagram", func() bool { return len(flow.Datagrams()) == 1 && flow.Datagrams()[0].Delivered() })
	await(t, first, "the relay to be credited", func(s control.Snapshot) bool { return s.Neighbors[0].Data.Forwarded == 1 })

	if !answers(t, first.Host, look(t, last).Status.Addresses[1], patience) {
		t.Error("the first IPv6 ping got no answer")
	}
	via := look(t, relay).Status.ID
	for _, route := range look(t, first).Routes {
		if p := route.Paths[0]; route.Destination == "10.77.0.3" && (p.NextHop != via || p.Hops != 2 || !p.Active) {
			t.Errorf("the path is %+v", p)
		}
	}
	page, err := first.Get(t.Context(), "http://127.0.0.1:9477/metrics")
	must(t, err)
	if want := `meshd_neighbor_trust{neighbor="` + via.String() + `"} 1`; !strings.Contains(string(page), want) {
		t.Errorf("the metrics lack %s:\n%s", want, page)
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	l := newLine(t, 2)
	node, peer := l.Node(0), l.Node(1)
	before := footprint(t, node)
	cleanUp := func() error {
		_, err := node.Daemon.Ask(t.Context(), "cleanup")
		return err
	}
	expectClean := func(after string) {
		t.Helper()
		if diff := cmp.Diff(before, footprint(t, node)); diff != "" {
			t.Errorf("after %s: %s", after, diff)
		}
		if left, _ := filepath.Glob(node.Socket() + "*"); len(left) > 0 {
			t.Errorf("after %s there is still %v", after, left)
		}
	}
	startRest(t, l)
	awaitPing(t, node.Host, peer.Numbered())
	id := look(t, node).Status.ID
	if err := cleanUp(); err == nil || !answers(t, node.Host, peer.Numbered(), patience) {
		t.Errorf("a cleanup beside a running daemon gave %v, or did harm", err)
	}
	must(t, node.Daemon.Stop())
	expectClean("a stop")
	awaitLog(t, peer, "neighbour lost")

	must(t, node.Daemon.Restart(t.Context()))
	awaitPing(t, node.Host, peer.Numbered())
	if now := look(t, node).Status.ID; now != id {
		t.Errorf("the id was %v, and is now %v", id, now)
	}
	node.Daemon.Kill()
	if cmp.Equal(before, footprint(t, node)) {
		t.Fatal("the kill left nothing to clean up")
	}
	must(t, cleanUp())
	expectClean("a kill and a cleanup")
}

func TestARefusedStartChangesNothing(t *testing.T) {
	l := newLine(t, 2)
	idle, busy := l.Node(0), l.Node(1)
	start(t, busy, lab.DaemonOptions{})
	var squatter net.Listener
	must(t, idle.Do(func() (err error) {
		squatter, err = net.Listen("tcp", "127.0.0.1:9477")
		return err
	}))
	defer squatter.Close()
	stateDir, socket := filepath.Join(l.Dir(), "unused"), filepath.Join(l.Dir(), "unused", "meshd.sock")
	// The running daemon tests its forwarding whenever it likes, with a route to the last address of each prefix.
	lasting := func(node *lab.Node) []string {
		return slices.DeleteFunc(footprint(t, node), func(line string) bool {
			return node == busy && (strings.Contains(line, ".255.255/32") || strings.Contains(line, ":ffff:ffff/128"))
		})
	}
	for _, c := range []struct {
		node *lab.Node
		args []string
		want string
	}{
		{idle, []string{"--set", "routing.paths=0"}, "routing.paths"},
		{idle, nil, "cannot serve metrics on 127.0.0.1:9477: another program listens there"},
		{idle, []string{"--metrics", "off", "--socket", busy.Socket()}, "in use by another meshd"},
		{idle, []string{"--metrics", "off", "--state-dir", busy.StateDir()}, "in use by another meshd"},
		{busy, nil, "another meshd is running in this network namespace"},
	} {
		before := lasting(c.node)
		args := append([]string{"run", "--config", busy.ConfigFile(), "--state-dir", stateDir, "--socket", socket, "radio0"}, c.args...)
		if _, err := c.node.Run(t.Context(), labtest.Meshd(t), args...); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: got %v, want %q", c.args, err, c.want)
		}
		if _, err := os.Stat(stateDir); !errors.Is(err, fs.ErrNotExist) || !cmp.Equal(before, lasting(c.node)) {
			t.Errorf("with %q, the host was changed", c.args)
		}
	}
	look(t, busy)
}

func TestAMissingPrivilegeIsNamed(t *testing.T) {
	node := newLine(t, 2).Node(0)
	refused := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the weakened thread ends here
		var result error
		_ = node.Do(func() error {
			header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
			result = unix.Capget(&header, &sets[0])
			sets[0].Effective &^= 1 << unix.CAP_NET_RAW
			if result = errors.Join(result, unix.Capset(&header, &sets[0])); result == nil {
				result = Run(t.Context(), Options{
					Config: config.Source{Interfaces: []string{"radio0"}}, StateDir: node.StateDir(), Socket: node.Socket(), Log: t.Output(),
				})
			}
			return nil
		})
		refused <- result
	}()
	if err := <-refused; err == nil || !strings.Contains(err.Error(), "meshd needs CAP_NET_RAW") {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(node.StateDir()); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the state directory was made: %v", err)
	}
}
