package strategies

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/trust"
)

func TestTraceAndTopologyNameEveryHop(t *testing.T) {
	m := newMesh(t, lab.Line(4))
	m.startRest()
	m.awaitLinks(lab.Line(4))
	hops := regexp.MustCompile(`(?m)^1 +B \(.*% +[\d.]+ ms .*\n2 +C \(.*% +[\d.]+ ms .*\n3 +D \(\w{8}\) +1.00 +\d+% +[\d.]+ ms +10 Gbit/s +([\d.]+ ms|unknown)$`)
	for _, target := range []string{"10.77.0.4", "D", "d.local", m.id(3).String(), m.id(3).String()[:8]} {
		if text := m.command(0, "trace", target); !hops.MatchString(text) || !strings.Contains(text, ") at 10.77.0.4 and fd6d:") {
			t.Errorf("the trace to %s is:\n%s", target, text)
		}
	}
	for target, want := range map[string]string{"nobody": "no known node", "A": "own address", "192.168.9.9": "not in the mesh", "10.77.0.99": "no route"} {
		if _, err := m.Node(0).Daemon.Ask(t.Context(), "trace", target); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the trace to %s gave %v", target, err)
		}
	}
	var graph control.NetworkGraph
	text := m.command(0, "topology", "--json")
	must(t, json.Unmarshal([]byte(text), &graph))
	if graph.Type != "NetworkGraph" || len(graph.Nodes) != 4 || len(graph.Links) != 3 || !strings.Contains(text, `"label": "C"`) || strings.Contains(text, "null") {
		t.Errorf("the topology is:\n%s", text)
	}
}

// There is no way round, or on a busy machine the traffic could leave before the watchdog has enough.
func TestAConvictionIsInTheEventsAndTheHistory(t *testing.T) {
	m := newMesh(t, lab.Line(3))
	m.startRest()
	m.awaitLinks(lab.Line(3))
	m.awaitDelivery(m.flow(0, 2, lab.FlowOptions{Rate: 200}))
	must(t, m.Node(1).Misbehave(lab.Conduct{Drop: 1}))
	m.await("the conviction", func() bool { return m.neighbor(0, 1).Verdict == trust.Malicious })
	if s := m.look(0); s.Events != nil || s.History != nil || s.Topology != nil || s.Ledger != nil {
		t.Error("a snapshot has parts that were not asked for")
	}
	s := m.ask(0, control.Query{Events: true, History: true})
	if !slices.ContainsFunc(s.Events, func(e control.Event) bool {
		return e.Level == "warn" && slices.ContainsFunc(e.Details, func(d control.Detail) bool { return d.Value == "B" })
	}) {
		t.Errorf("no warning names B: %+v", s.Events)
	}
	if !slices.ContainsFunc(s.History, func(h control.History) bool {
		return h.Name == "B" && h.Samples[0].Verdict != trust.Malicious && h.Samples[len(h.Samples)-1].Verdict == trust.Malicious
	}) {
		t.Errorf("the history is %+v", s.History)
	}
}
