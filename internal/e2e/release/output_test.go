package release

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
)

// names is the set of things that a script or a dashboard could rely on, such
// as "routes[].paths[].hops is a number" or "meshd_routes has the label class".
type names map[string]bool

// addJSON adds every field of a value, with its type.
func (n names) addJSON(t *testing.T, path string, value json.RawMessage) {
	t.Helper()
	kind := "a number"
	switch value[0] {
	case '{':
		kind = "an object"
		var fields map[string]json.RawMessage
		must(t, json.Unmarshal(value, &fields))
		for name, field := range fields {
			n.addJSON(t, path+"."+name, field)
		}
	case '[':
		kind = "a list"
		var items []json.RawMessage
		must(t, json.Unmarshal(value, &items))
		for _, item := range items {
			n.addJSON(t, path+"[]", item)
		}
	case '"':
		kind = "a string"
	case 't', 'f':
		kind = "a boolean"
	case 'n':
		kind = "null"
	}
	n[path+" is "+kind] = true
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (meshd_\w+) (\w+)$`)
	metricLine  = regexp.MustCompile(`(?m)^(meshd_\w+)\{(.*)\} `)
	metricLabel = regexp.MustCompile(`(\w+)="([^"]*)"`)
	// enumeratedLabels have values that meshd defines, and that alerts name.
	enumeratedLabels = []string{"reason", "refusal", "verdict", "strategy", "class", "disjoint", "family"}
)

// addMetrics adds every metric of a page, with its type and its labels.
func (n names) addMetrics(page string) {
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		n[match[1]+" is a "+match[2]] = true
	}
	for _, line := range metricLine.FindAllStringSubmatch(page, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(line[2], -1) {
			n[line[1]+" has the label "+label[1]] = true
			if slices.Contains(enumeratedLabels, label[1]) {
				n[line[1]+" has "+label[0]] = true
			}
		}
	}
}

// lacks returns those of want that n does not have.
func (n names) lacks(want []string) []string {
	return slices.DeleteFunc(slices.Clone(want), func(name string) bool { return n[name] })
}

// conditionalNames appear only once something has happened. The test waits for
// the release to show them, so that they are compared too.
var conditionalNames = []string{
	"status.blamed_links[].from is a string",
	"status.uplinks[].family is a string",
	"routes[].price.cost is a number",
	"routes[].split.managers[].id is a string",
	"topology.links[].cost is a number",
	"ledger[].balance is a number",
	"meshd_ledger_balance is a gauge",
	"meshd_neighbor_credit_limit is a gauge",
	`meshd_strategy_routes has strategy="reliable"`,
}

// incidentalNames come and go with the load on the machine.
var incidentalNames = []string{
	"status.warnings[] is a string",
	"neighbors[].foe_because is a string",
}

func TestReleasedJSONFieldsAndMetricsRemain(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		promised := collectNames(t, released, conditionalNames)
		for _, name := range incidentalNames {
			delete(promised, name)
		}
		collectNames(t, today, slices.Sorted(maps.Keys(promised)))
		t.Logf("compared %d names", len(promised))
	})
}

// collectNames has a mesh of one version use every strategy and then meet a
// black hole. It reads the source's output until that has shown all of want.
func collectNames(t *testing.T, v version, want []string) names {
	t.Helper()
	const source, banker, hole, sink, firstPort = 0, 1, 2, 3, 7000
	m := newMesh(t, lab.Config{Links: lab.Line(4), Deaf: true})
	m.start(banker, v, "bank.serve = true")
	config := fmt.Sprintf(`priced.bank = %q
accept = ["0.0.0.0/0"]
announce = ["192.168.1.0/24"]
cooperation.credit_limit = 1000000
`, m.status(banker).ID)
	for i, strategy := range strategies {
		config += fmt.Sprintf("[[class]]\nname = %[1]q\nstrategy = %[1]q\nprotocol = \"udp\"\nport = %[2]d\n", strategy, firstPort+i)
	}
	m.start(source, v, config)
	m.start(hole, v, "")
	m.start(sink, v, "")
	m.awaitLinks()
	for i := range strategies {
		m.awaitDelivery(m.flow(sink, lab.FlowOptions{Label: lab.Label{Port: uint16(firstPort + i)}, Size: 200}))
	}

	seen := names{}
	look := func() {
		for _, command := range []string{"status", "neighbors", "routes", "ledger", "topology"} {
			seen.addJSON(t, command, m.ask(source, command))
		}
		seen.addMetrics(m.scrape(source))
	}
	awaitNames := func(want []string) {
		err := lab.Await(t.Context(), patience, func() bool {
			time.Sleep(pollPause)
			look()
			return len(seen.lacks(want)) == 0
		})
		if err != nil {
			t.Fatalf("%s does not show that:\n%s", v.name, strings.Join(seen.lacks(want), "\n"))
		}
	}
	target := m.status(sink).ID
	m.await("a trace to reach the sink", func() bool {
		trace, err := m.Node(source).Daemon.Ask(t.Context(), "trace", target, "--json")
		if err == nil {
			seen.addJSON(t, "trace", trace)
		}
		return err == nil
	})
	// The hole takes the routes away, so everything else must be seen before it.
	awaitNames(slices.DeleteFunc(slices.Clone(want), func(name string) bool { return strings.HasPrefix(name, "status.blamed_links[]") }))
	must(t, m.Node(hole).Misbehave(lab.Conduct{Drop: 1}))
	m.await("a link to be blamed", func() bool {
		seen.addJSON(t, "status", m.ask(source, "status"))
		return seen["status.blamed_links[] is an object"]
	})
	if missing := seen.lacks(want); len(missing) > 0 {
		t.Fatalf("%s does not show that:\n%s", v.name, strings.Join(missing, "\n"))
	}
	// The release's mesh would otherwise stay busy while today's runs.
	for _, node := range m.Nodes() {
		must(t, node.Daemon.Stop())
	}
	return seen
}
