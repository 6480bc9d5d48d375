package scenario

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"meshd/internal/sim"
)

func graphWith(links string) string {
	return `{"type": "NetworkGraph", "label": {"nodes": 1},
"nodes": [{"id": "a"}, {"id": "b"}, {"id": 3}],
"links": [
` + links + "]}"
}

var threeNodes = graphWith(`{"source": "a", "target": "b", "cost": 2}, {"source": "b", "target": "a", "cost": 1},
	{"source": "b", "target": 3, "cost": 8}, {"source": "b", "target": "3", "cost": 4}`)

func TestLinksArePerDirectionUnlessGivenOnce(t *testing.T) {
	want := &Graph{Nodes: []string{"a", "b", "3"}, Labels: []string{"", "", ""}, Links: []sim.Link{
		{From: 0, To: 1, Loss: 0.5}, {From: 1, To: 0}, {From: 1, To: 2, Loss: 0.75}, {From: 2, To: 1, Loss: 0.75},
	}}
	utf16 := "\xff\xfe" + strings.Join(strings.Split(threeNodes, ""), "\x00") + "\x00"
	for _, text := range []string{threeNodes, "\ufeff" + threeNodes, utf16} {
		got, err := ParseGraph("g.json", []byte(text))
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%.8q: %v\n%s", text, err, diff)
		}
	}
}

func TestALinksPropertiesGiveItASpeedAndADelay(t *testing.T) {
	far := sim.Shape{BitRate: 500_000, Delay: 300 * time.Millisecond}
	want := []sim.Link{{From: 0, To: 1, Shape: far}, {From: 1, To: 2, Shape: sim.Shape{BitRate: 40e6}}, {From: 2, To: 1}, {From: 1, To: 0, Shape: far}}
	got, err := ParseGraph("g.json", []byte(graphWith(`
		{"source": "a", "target": "b", "cost": 2, "properties": {"bit_rate": 9}},
		{"source": "a", "target": "b", "cost": 1, "properties": {"bit_rate": 0.5, "delay_ms": 300, "band": [5]}},
		{"source": "b", "target": 3, "cost": 1, "properties": {"bit_rate": "40", "delay_ms": null}},
		{"source": 3, "target": "b", "cost": 1, "properties": []}`)))
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(want, got.Links); diff != "" {
		t.Error(diff)
	}
}

// costing returns a graph of two nodes, whose link names one by an address.
func costing(protocol, metric string, cost float64) string {
	return fmt.Sprintf(`{"type": "NetworkGraph", "protocol": %q, "metric": %q,
"nodes": [{"id": "a", "local_addresses": ["10.0.0.1"]}, {"id": "b"}],
"links": [{"source": "10.0.0.1", "target": "b", "cost": %v, "properties": {"link_quality": 0.5625}}]}`, protocol, metric, cost)
}

func TestCostsAreScaledByTheGraphsMetric(t *testing.T) {
	collection := `{"type": "NetworkCollection", "collection": [{"type": "NetworkRoutes"}, ` + costing("olsrv1", "etx_ff", 1024) + ", " + threeNodes + "]}"
	for text, loss := range map[string]float64{
		costing("static", "etx", 4): 0.75, costing("OLSR", "ETX", 0.1): 0, costing("olsrv1", "etx_ffeth", 102): 0, collection: 0,
		costing("OLSR", "ETX", 4096): 0.5, costing("babel", "", 1024): 0.5, costing("meshd", "cost", 9): 0.25,
	} {
		g, err := ParseGraph("g.json", []byte(text))
		if err != nil || !slices.Equal(g.Links, []sim.Link{{From: 0, To: 1, Loss: loss}, {From: 1, To: 0, Loss: loss}}) {
			t.Errorf("%s gives %+v, %v; want a loss of %v", text, g, err, loss)
		}
	}
}

const community = `{"timestamp": "2026-01-01T00:00:00+0000", "nodes": [
{"node_id": "01", "hostname": "Pier", "is_online": true}, {"node_id": "02", "hostname": "roof", "is_online": true},
{"node_id": "03", "hostname": "roof", "is_online": true}, {"node_id": "04", "hostname": "shed", "is_online": false},
{"node_id": "05", "hostname": "hill", "is_online": true}], "links": [
{"type": "wifi", "source": "01", "target": "02", "source_tq": 1, "target_tq": 0.25},
{"type": "wifi", "source": "02", "target": "01", "source_tq": 0.5, "target_tq": 0.75},
{"type": "vpn", "source": "02", "target": "03", "source_tq": 1, "target_tq": 0},
{"type": "wifi", "source": "03", "target": "04", "source_tq": 1, "target_tq": 1},
{"type": "other", "source": "03", "target": "99", "source_tq": 1, "target_tq": 1},
{"type": "wifi", "source": "03", "target": "05", "source_tq": 0, "target_tq": 0.9}]}`

func TestACommunitysMapKeepsWhatWorks(t *testing.T) {
	want := &Graph{
		Nodes: []string{"01", "02", "03"}, Labels: []string{"Pier", "roof", "roof"},
		Links: []sim.Link{{From: 0, To: 1, Loss: 0.25}, {From: 1, To: 0, Loss: 0.5}, {From: 1, To: 2}, {From: 2, To: 1}},
		Notes: []string{
			"nodes that are offline or have no link, left out: 2", "links to a node that is offline or unknown, left out: 2",
			"links that do not work both ways, left out: 1",
		},
	}
	got, err := ParseGraph("g.json", []byte(community))
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestAMapAloneIsAScenarioWhoseFlowsCanNameLabels(t *testing.T) {
	file := filepath.Join(t.TempDir(), `our "mesh".json`)
	if err := os.WriteFile(file, []byte(community), 0o600); err != nil {
		t.Fatal(err)
	}
	s, err := Load(file, options(`traffic.flows=[["pier", "03"]]`))
	if err != nil || !slices.Equal(s.Cases[0].Traffic.Flows, [][2]int{{0, 2}}) || len(s.Notes) != 3 {
		t.Fatalf("got %+v, %v", s, err)
	}
	for set, want := range map[string]string{
		`traffic.flows=[["pier", "roof"]]`: `several nodes have the label "roof"`, `traffic.flows=[["pier", "01"]]`: "the same node",
		`traffic.flows=[["pier", "shed"]]`: `has the id or the label "shed"`, `attackers.nodes=["pier", "01"]`: "one node twice",
	} {
		if _, err := Load(file, options(set)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", set, err, want)
		}
	}
}

func linkWith(properties string) string {
	return graphWith(`{"source": "a", "target": "b", "cost": 1, "properties": {` + properties + "}}")
}

var graphMistakes = []struct{ text, want string }{
	{"", "g.json:1:1: this is not JSON"},
	{"[]", "g.json:1:1: a graph must be an object"},
	{"{\n\"label\": \"\xe9\"}", "g.json:2:11: this is not UTF-8"},
	{`{"type": "NetworkCollection"}`, `g.json: "type" is "NetworkCollection"`},
	{`{"type": "FeatureCollection"}`, "g.json: this is GeoJSON; a map must be a NetJSON NetworkGraph or NetworkCollection, or a meshviewer.json"},
	{`{"version": 1, "batadv": {}}`, "this is the graph.json of"},
	{`{"version": "1.0.1", "nodes": [{"id": "a"}]}`, "a nodelist.json"},
	{`{"version": 1, "nodes": {"a": {}}}`, "or a meshviewer.json"},
	{`{"nodes": [{"node_id": "a"}], "links": []}`, "no link of this map works"},
	{costing("OLSRv2", "ff_dat_metric", 2105088), `cannot turn the metric "ff_dat_metric" of the protocol "OLSRv2" into loss`},
	{`{"nodes": 5}`, `g.json:1:11: "nodes" must be a list`},
	{`{"type": "NetworkGraph", "nodes": [{"id": "a"}, {"id": "a"}]}`, `g.json:1:49: this node's "id" is "a"`},
	{graphWith(""), "a graph needs at least"},
	{graphWith("{,}"), "g.json:4:2: this is not JSON"},
	{graphWith("7"), `g.json:4:1: each of "links" must be an object`},
	{graphWith(`{"source": "a", "target": "z", "cost": 1}`), `g.json:4:1: this link's "target" is "z"`},
	{graphWith(`{"source": "a", "target": "a", "cost": 1}`), "the same node"},
	{graphWith(`{"source": "a", "target": "b", "cost": 0.5}`), `g.json:4:1: this link's "cost" is "0.5"`},
	{graphWith(`{"source": "a", "target": "b", "cost": "NaN"}`), `"cost" is "NaN"`},
	{graphWith(`{"source": "a", "target": "b"}`), `"cost" is ""`},
	{linkWith(`"bit_rate": 2000000`), `g.json:4:1: this link's "bit_rate" is 2000000; it must be a number of Mbit/s from 0.1 to 1000`},
	{linkWith(`"bit_rate": 0`), `"bit_rate" is 0`},
	{linkWith(`"delay_ms": "300ms"`), `"delay_ms" is "300ms"; it must be a number of milliseconds from 0 to 2000`},
	{linkWith(`"delay_ms": -1`), `"delay_ms" is -1`},
	{linkWith(`"delay_ms": true`), `"delay_ms" is true`},
}

func TestGraphMistakesNameTheirPlace(t *testing.T) {
	check := func(text, want string) {
		if _, err := ParseGraph("g.json", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q gives %v, want %s", text, err, want)
		}
	}
	for _, m := range graphMistakes {
		check(m.text, m.want)
	}
	check(`{"nodes": [`+strings.Repeat("{},\n", maxNodes)+"{}]}", fmt.Sprintf("g.json:%d:1: a graph can have at most", maxNodes+1))
}

func FuzzParseGraph(f *testing.F) {
	f.Add(threeNodes)
	f.Add(community)
	f.Add(costing("olsr", "etx", 2048))
	for _, m := range graphMistakes {
		f.Add(m.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		g, err := ParseGraph("g.json", []byte(text))
		if err != nil {
			if !strings.HasPrefix(err.Error(), "g.json:") {
				t.Fatalf("the error names no file: %v", err)
			}
			return
		}
		directions := map[[2]int]int{}
		for _, l := range g.Links {
			directions[[2]int{l.From, l.To}]++
		}
		for _, l := range g.Links {
			if sound := l.Loss >= 0 && l.Loss < 1; !sound || l.From == l.To || l.From >= len(g.Nodes) || directions[[2]int{l.To, l.From}] != 1 {
				t.Fatalf("accepted %+v in %+v", l, g)
			}
		}
	})
}
