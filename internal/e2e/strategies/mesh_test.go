package strategies

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "24") // the tests mostly wait; the command line still wins
	need.Main(m)
}

// patience bounds each wait for something that should happen.
const patience = 30 * time.Second

var must = labtest.Must

// mesh is a lab in which node 0 is called A, node 1 B, and so on.
type mesh struct {
	*lab.Lab
	t *testing.T
}

func newMesh(t *testing.T, links ...[]lab.Link) mesh {
	t.Helper()
	t.Parallel()
	return mesh{labtest.New(t, lab.Config{Links: slices.Concat(links...)}), t}
}

func (m mesh) start(node int, config string, settings ...string) {
	m.t.Helper()
	labtest.Start(m.t, m.Node(node), lab.DaemonOptions{Config: config, Set: append(settings, fmt.Sprintf("name=%c", 'A'+node))})
}

// startRest starts a daemon on each node that has none.
func (m mesh) startRest(settings ...string) {
	m.t.Helper()
	for _, node := range m.Nodes() {
		if node.Daemon == nil {
			m.start(node.ID, "", slices.Clone(settings)...)
		}
	}
}

func (m mesh) reload(node int, config string) {
	m.t.Helper()
	reloads := func() int {
		events := m.ask(node, control.Query{Events: true}).Events
		return len(slices.DeleteFunc(events, func(e control.Event) bool { return e.Message != "reloaded the config" }))
	}
	before := reloads()
	must(m.t, os.WriteFile(m.Node(node).ConfigFile(), []byte(config), 0o600))
	must(m.t, m.Node(node).Daemon.Signal(syscall.SIGHUP))
	m.await("the reload", func() bool { return reloads() > before })
}

func (m mesh) await(what string, holds func() bool) {
	m.t.Helper()
	labtest.Await(m.t, patience, what, holds)
}

// awaitLinks waits until both ends of each link have it up.
func (m mesh) awaitLinks(links ...[]lab.Link) {
	m.t.Helper()
	for _, l := range slices.Concat(links...) {
		m.await(fmt.Sprint("the link ", l), func() bool { return m.neighbor(l.A, l.B).Up && m.neighbor(l.B, l.A).Up })
	}
}

func (m mesh) ask(node int, query control.Query) control.Snapshot {
	m.t.Helper()
	snapshot, err := control.Ask(m.t.Context(), m.Node(node).Socket(), query)
	must(m.t, err)
	return snapshot
}

func (m mesh) look(node int) control.Snapshot {
	m.t.Helper()
	return m.ask(node, control.Query{})
}

func (m mesh) id(node int) wire.NodeID { return m.look(node).Status.ID }

func (m mesh) addresses(node int) []netip.Addr { return m.look(node).Status.Addresses }

func (m mesh) count(node int, event string) uint64 {
	m.t.Helper()
	n, known := m.look(node).Counters.Events[event]
	if !known {
		m.t.Fatalf("there is no counter %s", event)
	}
	return n
}

// command returns what meshd prints on a node.
func (m mesh) command(node int, args ...string) string {
	m.t.Helper()
	out, err := m.Node(node).Daemon.Ask(m.t.Context(), args...)
	must(m.t, err)
	return string(out)
}

// neighbor returns a node's opinion of another, which is zero if they have no link.
func (m mesh) neighbor(node, of int) control.Neighbor {
	for _, n := range m.look(node).Neighbors {
		if n.MAC == m.Node(of).MAC() {
			return n
		}
	}
	return control.Neighbor{}
}

// route returns the route of one of node 0's classes, which is zero if there is none.
func (m mesh) route(to int, class string) control.Route {
	for _, r := range m.look(0).Routes {
		if r.Destination == m.Node(to).Numbered().String() && r.Class == class {
			return r
		}
	}
	return control.Route{}
}

// nextHop returns the node that node 0 sends a class's packets to, or -1.
func (m mesh) nextHop(to int, class string) int {
	for _, p := range m.route(to, class).Paths {
		for _, node := range m.Nodes() {
			if p.Active && m.id(node.ID) == p.NextHop {
				return node.ID
			}
		}
	}
	return -1
}

func (m mesh) flow(from, to int, options lab.FlowOptions) *lab.Flow {
	m.t.Helper()
	flow, err := m.Node(from).Flow(m.Node(to), m.Node(to).Numbered(), options)
	must(m.t, err)
	m.t.Cleanup(flow.Stop)
	return flow
}

func (m mesh) awaitDelivery(flow *lab.Flow) {
	m.t.Helper()
	_, err := flow.AwaitDelivery(m.t.Context(), time.Now(), patience)
	must(m.t, err)
}

func delivered(flow *lab.Flow) (n int) {
	for _, d := range flow.Datagrams() {
		if d.Delivered() {
			n++
		}
	}
	return n
}

// expectAll waits until every datagram that was sent by now has arrived.
func (m mesh) expectAll(flow *lab.Flow) {
	m.t.Helper()
	end := time.Now()
	m.await("every datagram", func() bool { return flow.Delivered(time.Time{}, end) == 1 })
	if n := flow.Duplicates(); n > 0 {
		m.t.Errorf("%d datagrams came twice", n)
	}
}

func (m mesh) expectShare(flow *lab.Flow, least float64) {
	m.t.Helper()
	share, err := flow.Watch(m.t.Context(), 2*time.Second)
	if must(m.t, err); share < least {
		m.t.Errorf("%.3f of the flow arrived, want at least %.3f", share, least)
	}
}

// transfer sends full-size TCP segments in both families.
func (m mesh) transfer(from, to int) {
	m.t.Helper()
	for _, addr := range m.addresses(to) {
		_, err := m.Node(from).Transfer(m.t.Context(), m.Node(to), addr, lab.TransferOptions{Bytes: 1 << 20})
		must(m.t, err)
	}
}
