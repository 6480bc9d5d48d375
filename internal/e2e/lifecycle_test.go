package e2e

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

func footprint(t *testing.T, node *lab.Node) []string {
	t.Helper()
	lines, err := node.Footprint()
	must(t, err)
	return lines
}

func TestARestartAfterAKillIsBriefAndLeavesNothing(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	pristine := footprint(t, l.Node(0))
	startRest(t, l)
	flow := steadyFlow(t, l.Node(0).Host, l.Node(2), l.Node(2).Numbered())
	for _, node := range l.Nodes() {
		node.Daemon.Kill()
		// How long a program takes to start is the machine's affair.
		must(t, node.Daemon.Restart(t.Context()))
		wantRecovery(t, flow, 2*time.Second, func() error { return nil })
	}
	wantNoConviction(t, l)
	for _, node := range l.Nodes() {
		must(t, node.Daemon.Stop())
		if diff := cmp.Diff(pristine, footprint(t, node)); diff != "" {
			t.Errorf("%s: %s", node.Name, diff)
		}
	}
}

func TestAReflashedNodeIsReachableAtItsOldAddress(t *testing.T) {
	t.Parallel()
	l := mesh(t, lab.Config{Links: lab.Line(4)})
	node := l.Node(3)
	flow, old := steadyFlow(t, l.Node(0).Host, node, node.Numbered()), look(t, node).Status.ID
	node.Daemon.Kill()
	must(t, node.Daemon.RestartFresh(t.Context()))
	wantRecovery(t, flow, 10*time.Second, func() error { return nil })
	awaitPing(t, node.Host, l.Node(0).Numbered())
	// The kernel's old routes would carry that much, so ask who holds the address.
	labtest.Await(t, patience, "the address to pass to the new key", func() bool {
		return slices.ContainsFunc(look(t, l.Node(0)).Routes, func(r control.Route) bool {
			return r.Destination == node.Numbered().String() && r.Node != old
		})
	})
	must(t, flow.AwaitSteady(t.Context(), calm, patience))
}

func TestAClonedKeyIsReported(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	original, clone := l.Node(0), l.Node(2)
	start(t, original)
	must(t, original.Daemon.Stop())
	must(t, os.CopyFS(clone.StateDir(), os.DirFS(original.StateDir())))
	must(t, original.Daemon.Restart(t.Context()))
	startRest(t, l)
	var reporter *lab.Node
	labtest.Await(t, patience, "a report", func() bool {
		for _, reporter = range []*lab.Node{original, clone} {
			// They are out of each other's range, and so meet only through a flood, such as this search.
			ping(t, reporter.Host, netip.MustParseAddr("10.77.9.9"), lab.PingOptions{Timeout: 100 * time.Millisecond})
			if look(t, reporter).Status.ClonedKey {
				return true
			}
		}
		return false
	})
	if metric(t, reporter, "meshd_key_cloned") != 1 {
		t.Error("/metrics does not say so")
	}
	labtest.Await(t, patience, "the log to say so", func() bool { return strings.Contains(reporter.Daemon.Log(), "this node's key") })
}

// flush deletes what was listed, as "ip route flush" does. The daemon runs meanwhile, and may have got to some of it first.
func flush[T netlink.Route | netlink.Rule](listed []T, remove func(*T) error) error {
	outcome := errors.New("there is nothing to delete")
	for i := range listed {
		switch err := remove(&listed[i]); {
		case err == nil:
			outcome = nil
		case !errors.Is(err, syscall.ESRCH) && !errors.Is(err, syscall.ENOENT):
			return err
		}
	}
	return outcome
}

func TestTrafficIsSoonBackAfterOthersMeddle(t *testing.T) {
	t.Parallel()
	l := mesh(t, lab.Config{Links: lab.Line(3)})
	flow, relay := steadyFlow(t, l.Node(0).Host, l.Node(2), l.Node(2).Numbered()), l.Node(1)
	flushRoutes := func() error {
		routes, err := netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Table: kernel.MeshTable}, netlink.RT_FILTER_TABLE)
		return errors.Join(err, flush(routes, netlink.RouteDel))
	}
	flushRules := func() error {
		rules, err := netlink.RuleListFiltered(netlink.FAMILY_V4, &netlink.Rule{Table: kernel.MeshTable}, netlink.RT_FILTER_TABLE)
		return errors.Join(err, flush(rules, netlink.RuleDel))
	}
	wantRecovery(t, flow, 2*time.Second, func() error { return relay.Do(flushRoutes) })
	wantRecovery(t, flow, 2*time.Second, func() error { return relay.Do(flushRules) })
	must(t, errors.Join(relay.Radio().Unplug(), relay.Radio().Plug()))
	wantRecovery(t, flow, 2*time.Second, func() error { return nil })
	wantNoConviction(t, l)
}

// A test cannot suspend the machine, but it can make a daemon miss some seconds.
func TestADaemonThatStoodStillBlamesNobody(t *testing.T) {
	t.Parallel()
	l := mesh(t, lab.Config{Links: lab.Line(4)})
	flow, sleeper := steadyFlow(t, l.Node(0).Host, l.Node(3), l.Node(3).Numbered()), l.Node(1)
	must(t, sleeper.Daemon.Signal(syscall.SIGSTOP))
	labtest.Await(t, patience, "its neighbour to miss it", func() bool { return !opinion(t, l.Node(0), sleeper).Up })
	wantRecovery(t, flow, 5*time.Second, func() error { return sleeper.Daemon.Signal(syscall.SIGCONT) })
	wantNoConviction(t, l)
}

func TestADaemonRunsWhereSysctlsAreReadOnly(t *testing.T) {
	t.Parallel()
	unshare, mount := need.Program(t, "unshare"), need.Program(t, "mount")
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	node := l.Node(0)
	_, err := node.Start(unshare, "--mount", "sh", "-c", mount+` --bind -o ro /proc/sys /proc/sys && exec "$@"`, "sh",
		labtest.Meshd(t), "run", "--config", os.DevNull, "--state-dir", node.StateDir(), "--socket", node.Socket(),
		"--address", node.Numbered().String(), node.Radio().Name)
	must(t, err)
	start(t, l.Node(1))
	awaitPing(t, l.Node(1).Host, node.Numbered())
	if status := look(t, node).Status; !strings.Contains(strings.Join(append(status.Warnings, status.NotRelaying...), "\n"), "read-only") {
		t.Errorf("the status does not say so: %+v", status)
	}
}

func TestCollidingDerivedAddressesSortThemselvesOut(t *testing.T) {
	t.Parallel()
	// Nodes get new keys until two derive the same of these six addresses.
	const prefix = "ipv4_prefix=10.77.0.0/29"
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	must(t, errors.Join(l.Cut(0, 1), l.Cut(1, 2)))
	must(t, l.StartDaemons(t.Context(), lab.DaemonOptions{Binary: labtest.Meshd(t), Set: []string{prefix}}))
	first, last := l.Node(0), l.Node(2)
	for tries := 0; first.IPv4() != last.IPv4(); tries++ {
		if tries == 100 {
			t.Fatal("the addresses never collided")
		}
		last.Daemon.Kill()
		must(t, last.Daemon.RestartFresh(t.Context()))
	}
	must(t, errors.Join(l.Reconnect(0, 1), l.Reconnect(1, 2)))
	awaitPing(t, first.Host, last.IPv6())
	labtest.Await(t, patience, "three addresses", func() bool {
		held := map[netip.Addr]bool{{}: true, first.IPv4(): true, l.Node(1).IPv4(): true, last.IPv4(): true}
		return len(held) == 4 && ping(t, first.Host, last.IPv4(), lab.PingOptions{Timeout: calm}) == lab.Replied
	})
}
