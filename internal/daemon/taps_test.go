package daemon

import (
	"errors"
	"io/fs"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/doctor"
	"meshd/internal/lab"
	"meshd/internal/lab/need"
)

func limitFilters(t *testing.T, node *lab.Node, bytes string) {
	t.Helper()
	err := node.SetSysctl("net.core.optmem_max", bytes)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		need.Skip(t, "net.core.optmem_max belongs to a namespace only from Linux 6.8")
	}
	must(t, err)
}

func TestAFastFlowIsWatchedInTheFilterMemoryOfA32BitKernel(t *testing.T) {
	l := newLine(t, 3)
	first, relay, last := l.Node(0), l.Node(1), l.Node(2)
	for _, node := range []*lab.Node{first, relay, last} {
		limitFilters(t, node, "10240")
	}
	startRest(t, l)
	awaitPing(t, first.Host, last.Numbered())
	_, err := first.Flow(last, last.Numbered(), lab.FlowOptions{Rate: 3000, Count: 6000})
	must(t, err)
	await(t, first, "the relay to be credited", func(s control.Snapshot) bool { return s.Neighbors[0].Data.Forwarded >= 20 })
	for _, node := range []*lab.Node{first, relay, last} {
		if log := node.Daemon.Log(); strings.Contains(log, "filter") {
			t.Errorf("%s logged:\n%s", node.Name, log)
		}
	}
}

func TestATapThatCannotBeSetIsAWarningUntilItIs(t *testing.T) {
	l := newLine(t, 2)
	node, peer := l.Node(0), l.Node(1)
	limitFilters(t, node, "4096")
	startRest(t, l)
	awaitWarning(t, node, "the tap on radio0 does not work")
	awaitWarning(t, node, "sysctl -w net.core.optmem_max=131072")
	awaitPing(t, node.Host, peer.Numbered())
	var report doctor.Report
	must(t, node.Do(func() (err error) {
		report, err = doctor.Examine(t.Context(), config.Source{}, node.Socket())
		return err
	}))
	if !strings.Contains(report.String(), "fix: sysctl -w net.core.optmem_max=131072") {
		t.Errorf("the doctor says:\n%v", report)
	}

	limitFilters(t, node, "131072")
	change(t, node, "radio0", func(l netlink.Link) error { return netlink.LinkSetAlias(l, "changed") }) // brings the next survey forward
	await(t, node, "the warning to end", func(s control.Snapshot) bool { return len(s.Status.Warnings) == 0 })
}
