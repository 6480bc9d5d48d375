package firewalls

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	need.Main(m)
}

// patience bounds each wait for something that should happen.
const patience = 30 * time.Second

var must, start, look = labtest.Must, labtest.StartRest, labtest.Look

func newLine(t *testing.T) *lab.Lab {
	t.Helper()
	t.Parallel()
	return labtest.New(t, lab.Config{Links: lab.Line(3)})
}

func sh(t *testing.T, node *lab.Node, script string) string {
	t.Helper()
	out, err := node.Run(context.Background(), "sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin; "+script)
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// awaitCarriers waits until a node has found out who forwards IPv4 and IPv6, and returns its findings.
func awaitCarriers(t *testing.T, node *lab.Node, want ...control.Carrier) (found []control.Forwarding) {
	t.Helper()
	labtest.Await(t, patience, fmt.Sprint(node.Name, " to forward by ", want), func() bool {
		found = look(t, node).Status.Forwarding
		return slices.EqualFunc(found, want, func(f control.Forwarding, by control.Carrier) bool { return f.By == by })
	})
	return found
}

// expectRelayed checks that the ends of a line of three can ping each other in both families, and that nobody is convicted.
// A path may fail before the relay has tested its host, so blame alone shows nothing.
func expectRelayed(t *testing.T, l *lab.Lab) {
	t.Helper()
	first, last := l.Node(0), l.Node(2)
	for _, to := range look(t, last).Status.Addresses {
		answered := func() bool {
			answer, err := first.Ping(t.Context(), to, lab.PingOptions{Timeout: 2 * time.Second})
			must(t, err)
			return answer.Outcome == lab.Replied
		}
		labtest.Await(t, patience, fmt.Sprint("a first answer from ", to), answered)
		for i := range 20 {
			if !answered() {
				t.Fatalf("ping %d to %v was lost", i, to)
			}
		}
	}
	for _, node := range l.Nodes() {
		if s := look(t, node); !s.Status.Relaying || s.Counters.Events["convictions"] > 0 {
			t.Errorf("%s: %+v, %v", node.Name, s.Status, s.Counters.Events)
		}
	}
}
