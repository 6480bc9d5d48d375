package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/trust"
)

func TestMain(m *testing.M) {
	// Most of these tests only wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "8")
	need.Main(m)
}

const (
	// patience bounds each wait for something that should happen.
	patience = 30 * time.Second
	// calm is how long a flow must lose nothing to count as working.
	calm = time.Second
)

var must, startRest, look = labtest.Must, labtest.StartRest, labtest.Look

// mesh starts a daemon on every node, and waits until all links are up.
func mesh(t *testing.T, config lab.Config) *lab.Lab {
	t.Helper()
	l := labtest.New(t, config)
	startRest(t, l)
	awaitLinks(t, l, config.Links)
	return l
}

func start(t *testing.T, node *lab.Node, settings ...string) {
	t.Helper()
	labtest.Start(t, node, lab.DaemonOptions{Set: settings})
}

func awaitLinks(t *testing.T, l *lab.Lab, links []lab.Link) {
	t.Helper()
	for _, link := range links {
		a, b := l.Node(link.A), l.Node(link.B)
		labtest.Await(t, patience, a.Name+" and "+b.Name+" to meet", func() bool { return opinion(t, a, b).Up && opinion(t, b, a).Up })
	}
}

// opinion is what a node thinks of a neighbour, or zero if it is none.
func opinion(t *testing.T, node, of *lab.Node) control.Neighbor {
	t.Helper()
	for _, n := range look(t, node).Neighbors {
		if slices.ContainsFunc(of.Radios, func(r *lab.Radio) bool { return r.MAC == n.MAC }) {
			return n
		}
	}
	return control.Neighbor{}
}

// ask runs "meshd COMMAND --json" on a node.
func ask[T control.Status | []control.Neighbor](t *testing.T, node *lab.Node, command string) (answer T) {
	t.Helper()
	text, err := node.Daemon.Ask(t.Context(), command, "--json")
	must(t, err)
	must(t, json.Unmarshal(text, &answer))
	return answer
}

func metric(t *testing.T, node *lab.Node, series string) float64 {
	t.Helper()
	value, err := node.Metric(t.Context(), series)
	must(t, err)
	return value
}

func ping(t *testing.T, from *lab.Host, to netip.Addr, options lab.PingOptions) lab.Outcome {
	t.Helper()
	answer, err := from.Ping(t.Context(), to, options)
	must(t, err)
	return answer.Outcome
}

func awaitPing(t *testing.T, from *lab.Host, to netip.Addr) {
	t.Helper()
	labtest.Await(t, patience, fmt.Sprint(from.Name, " to reach ", to), func() bool {
		return ping(t, from, to, lab.PingOptions{Timeout: 250 * time.Millisecond}) == lab.Replied
	})
}

func steadyFlow(t *testing.T, from *lab.Host, sink lab.Endpoint, to netip.Addr) *lab.Flow {
	t.Helper()
	flow, err := from.Flow(sink, to, lab.FlowOptions{})
	must(t, err)
	must(t, flow.AwaitSteady(t.Context(), calm, patience))
	return flow
}

// wantRecovery does harm, and waits for the flow to work again. It may lose what is sent in the time of limit.
func wantRecovery(t *testing.T, flow *lab.Flow, limit time.Duration, harm func() error) {
	t.Helper()
	began := time.Now()
	must(t, harm())
	must(t, flow.AwaitSteady(t.Context(), calm, patience))
	// Counting datagrams, rather than time, forgives a machine that stood still.
	lost := slices.DeleteFunc(flow.Since(began), lab.Datagram.Delivered)
	outage := time.Duration(len(lost)) * time.Second / 50
	if t.Logf("the outage was %v", outage); outage > limit {
		t.Errorf("that is over %v", limit)
	}
}

// ring returns a ring in which node 0 sends steadily to node 3, through 1 and 2.
// The other way, through 4 to 7, is too long to be chosen by chance.
func ring(t *testing.T, config lab.Config) (*lab.Lab, *lab.Flow) {
	t.Helper()
	config.Links = lab.Ring(3, 5)
	l := mesh(t, config)
	flow := steadyFlow(t, l.Node(0).Host, l.Node(3), l.Node(3).Numbered())
	if sent, err := l.Node(2).Sent(); err != nil || sent.Data.Frames < 25 {
		t.Fatalf("the flow does not take the short way: node 2 sent %+v, %v", sent, err)
	}
	return l, flow
}

// wantNoConviction fails if any node holds a neighbour to be malicious, other than the culprits.
func wantNoConviction(t *testing.T, l *lab.Lab, culprits ...*lab.Node) {
	t.Helper()
	for _, node := range l.Nodes() {
		snapshot := look(t, node)
		for _, n := range snapshot.Neighbors {
			if n.Verdict == trust.Malicious && !slices.ContainsFunc(culprits, func(c *lab.Node) bool { return c.MAC() == n.MAC }) {
				t.Errorf("%s holds an honest neighbour to be malicious: %+v", node.Name, n)
			}
		}
		if count := snapshot.Counters.Events["convictions"]; count > 0 && len(culprits) == 0 {
			t.Errorf("%s has convicted %d times", node.Name, count)
		}
	}
}
