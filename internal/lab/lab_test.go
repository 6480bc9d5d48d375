package lab_test

import (
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

const patience = 20 * time.Second

var must = labtest.Must

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && roles[os.Args[1]] != nil {
		play(roles[os.Args[1]])
	}
	need.Main(m)
}

// routed is a lab with static routes.
func routed(t *testing.T, config lab.Config) *lab.Lab {
	t.Helper()
	l := labtest.New(t, config)
	must(t, l.StaticRoutes())
	return l
}

// eachFamily runs a subtest for IPv4 and for IPv6.
func eachFamily(t *testing.T, test func(t *testing.T, address func(*lab.Node) netip.Addr)) {
	t.Run("IPv4", func(t *testing.T) { test(t, (*lab.Node).IPv4) })
	t.Run("IPv6", func(t *testing.T) { test(t, (*lab.Node).IPv6) })
}

func ping(t *testing.T, from *lab.Host, to netip.Addr, options lab.PingOptions, want lab.Outcome) lab.Answer {
	t.Helper()
	if options.Timeout = patience; want == lab.TimedOut {
		options.Timeout = 100 * time.Millisecond
	}
	answer, err := from.Ping(t.Context(), to, options)
	must(t, err)
	if answer.Outcome != want {
		t.Fatalf("ping from %s to %v with %+v: %s, want %s", from.Name, to, options, answer.Outcome, want)
	}
	return answer
}

func TestTopologies(t *testing.T) {
	for name, c := range map[string]struct{ got, want []lab.Link }{
		"line": {lab.Line(3), []lab.Link{{0, 1}, {1, 2}}},
		"ring": {lab.Ring(2, 3), []lab.Link{{0, 1}, {1, 2}, {0, 3}, {3, 4}, {4, 2}}},
		"grid": {lab.Grid(3, 2), []lab.Link{{0, 1}, {1, 2}, {0, 3}, {3, 4}, {1, 4}, {4, 5}, {2, 5}}},
	} {
		if !slices.Equal(c.got, c.want) {
			t.Errorf("%s = %v, want %v", name, c.got, c.want)
		}
	}
}

func TestSenselessRequestsAreRefused(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	_, loop := l.AddMedium(lab.Config{Links: lab.Path(1, 1)})
	_, unaddressed := l.Node(0).Flow(l.Node(1), l.Node(1).IPv4(), lab.FlowOptions{})
	for what, err := range map[string]error{
		"a link from a node to itself": loop,
		"a flow to no address":         unaddressed,
		"cutting what is not a link":   l.Cut(0, 2),
		"a loss in percent":            l.SetLoss(0, 1, 40),
		"a drop in percent":            l.Node(1).Misbehave(lab.Conduct{Drop: 70}),
		"plugging in twice":            l.Node(1).Radio().Plug(),
	} {
		if err == nil {
			t.Errorf("%s was accepted", what)
		}
	}
}

func TestTwoHundredNodes(t *testing.T) {
	l := routed(t, lab.Config{Links: lab.Grid(20, 10)})
	ping(t, l.Node(0).Host, l.Node(199).IPv4(), lab.PingOptions{}, lab.Replied)
	ping(t, l.Node(19).Host, l.Node(180).IPv6(), lab.PingOptions{}, lab.Replied)
}

func TestCloseGivesBackEveryDescriptor(t *testing.T) {
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	l := routed(t, lab.Config{Links: lab.Line(2)})
	_, err := l.Node(0).Flow(l.Node(1), l.Node(1).IPv4(), lab.FlowOptions{})
	must(t, err)
	capture(t, l.Node(1))
	must(t, l.Node(0).Radio().Send(frame(l.Node(1).MAC(), 1)))
	must(t, l.Close())
	if after := descriptors(); after > before {
		t.Errorf("%d descriptors before the lab, %d after", before, after)
	}
	if l.Cut(0, 1) == nil || l.Node(0).Do(func() error { return nil }) == nil {
		t.Error("a closed lab still takes orders")
	}
}
