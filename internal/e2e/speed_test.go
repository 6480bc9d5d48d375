package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

// hopsTo returns the length of the path on which a node sends to another, or 0.
func hopsTo(t *testing.T, from, to *lab.Node) int {
	t.Helper()
	for _, r := range look(t, from).Routes {
		i := slices.IndexFunc(r.Paths, func(p control.Path) bool { return p.Active })
		if r.Destination == to.Numbered().String() && i >= 0 {
			return r.Paths[i].Hops
		}
	}
	return 0
}

func wantNoAlarm(t *testing.T, l *lab.Lab) {
	t.Helper()
	for _, node := range l.Nodes() {
		events := look(t, node).Counters.Events
		for _, name := range []string{"link_failures", "failed_paths", "blames", "convictions"} {
			if n, known := events[name]; n > 0 || !known {
				t.Errorf("%s counts %d %s", node.Name, n, name)
			}
		}
	}
}

func TestAStreamTakesThreeFastHopsRatherThanOneSlowOne(t *testing.T) {
	// The speed is taken from what is sent, and as BBR starts it sends far more than passes.
	for congestion, highest := range map[string]float64{"cubic": 2.8e6, "bbr": 6e6} {
		t.Run(congestion, func(t *testing.T) {
			t.Parallel()
			need.Congestion(t, congestion)
			links := lab.Ring(1, 3)
			l := labtest.New(t, lab.Config{Links: links})
			source, sink := l.Node(0), l.Node(1)
			must(t, l.SetShape(0, 1, lab.Shape{BitRate: 2e6}))
			for _, link := range links[1:] {
				must(t, l.SetShape(link.A, link.B, lab.Shape{BitRate: 40e6}))
			}
			startRest(t, l)
			awaitLinks(t, l, links)
			awaitPing(t, source.Host, sink.Numbered())

			ctx, stop := context.WithCancel(t.Context())
			ended, began := make(chan error, 1), time.Now()
			go func() {
				_, err := source.Transfer(ctx, sink, sink.Numbered(), lab.TransferOptions{Duration: time.Minute, Congestion: congestion})
				ended <- err
			}()
			// The slow link could not carry as much in the time allowed.
			const allowed, enough = 20 * time.Second, 6e6
			labtest.Await(t, allowed, "the stream to take the fast way", func() bool {
				sent, err := l.Node(3).Sent()
				must(t, err)
				return sent.Data.Bytes > enough || len(ended) > 0
			})
			if len(ended) > 0 {
				t.Fatalf("the stream ended: %v", <-ended)
			}
			stop()
			if err := <-ended; !errors.Is(err, context.Canceled) {
				t.Errorf("the stream ended with %v", err)
			}
			slow := opinion(t, source, sink)
			t.Logf("after %v, the slow link is %+v", time.Since(began), slow.Performance)
			if !slow.SpeedMeasured || slow.Speed < 1.4e6 || slow.Speed > highest {
				t.Errorf("2 Mbit/s was taken for %+v", slow)
			}
			wantNoConviction(t, l)
		})
	}
}

func TestASatelliteLinkCarriesTrafficWithoutAlarm(t *testing.T) {
	t.Parallel()
	links := lab.Line(4)
	l := labtest.New(t, lab.Config{Links: links, Deaf: true})
	must(t, l.SetShape(1, 2, lab.Shape{BitRate: 10e6, Delay: 300 * time.Millisecond}))
	startRest(t, l)
	awaitLinks(t, l, links)
	source, sink := l.Node(0), l.Node(3)
	flow, err := source.Flow(sink, sink.Numbered(), lab.FlowOptions{Count: 300})
	must(t, err)
	_, err = source.Transfer(t.Context(), sink, sink.Numbered(), lab.TransferOptions{Bytes: 1 << 19})
	must(t, err)
	labtest.Await(t, patience, "every datagram", func() bool {
		sent := flow.Datagrams()
		return len(sent) == 300 && !slices.ContainsFunc(sent, func(d lab.Datagram) bool { return !d.Delivered() })
	})
	wantNoAlarm(t, l)

	far := opinion(t, l.Node(1), l.Node(2))
	series := fmt.Sprintf(`meshd_neighbor_delay_seconds{interface="radio0",mac="%v",neighbor="%v"}`, far.MAC, far.ID)
	if delay := metric(t, l.Node(1), series); delay < 0.55 || delay > 0.7 {
		t.Errorf("the link's delay is %v s", delay)
	}
	text, err := source.Daemon.Ask(t.Context(), "trace", sink.Numbered().String())
	must(t, err)
	if !regexp.MustCompile(`\n2 .*% +[6-9]\d\d\.\d\d ms .*bit/s +6\d0 ms\n3 .*% +[6-9]\d\d\.\d\d ms `).Match(text) {
		t.Errorf("the trace is:\n%s", text)
	}
}

func TestASpeedInTheConfigMovesARoute(t *testing.T) {
	t.Parallel()
	detour := lab.Config{Links: lab.Path(0, 2, 1)}
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	_, err := l.AddMedium(detour)
	must(t, err)
	startRest(t, l)
	awaitLinks(t, l, append(detour.Links, lab.Line(2)...))
	source, sink := l.Node(0), l.Node(1)
	flow := steadyFlow(t, source.Host, sink, sink.Numbered())
	for _, step := range []struct {
		config, shown string
		hops          int
	}{{"", "speed 10 Gbit/s;", 1}, {"[speed]\nradio0 = 2", "speed 2 Mbit/s;", 2}, {"", "speed 10 Gbit/s;", 1}} {
		must(t, os.WriteFile(source.ConfigFile(), []byte(step.config), 0o600))
		must(t, source.Daemon.Signal(syscall.SIGHUP))
		began := time.Now()
		labtest.Await(t, patience, fmt.Sprint("a path of ", step.hops), func() bool { return hopsTo(t, source, sink) == step.hops })
		t.Logf("with %q, that took %v", step.config, time.Since(began))
		labtest.Await(t, patience, "both ends to show "+step.shown, func() bool {
			return strings.Contains(look(t, source).NeighborsText(), step.shown) && opinion(t, sink, source).Speed == opinion(t, source, sink).Speed
		})
	}
	must(t, flow.AwaitSteady(t.Context(), calm, patience))
}
