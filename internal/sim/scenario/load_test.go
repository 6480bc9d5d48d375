package scenario

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/config"
)

const shipped = "../../../configs/scenarios/"

func options(set ...string) Options {
	o := Options{Figures: []string{"delivery"}}
	for _, assignment := range set {
		o.Overrides = append(o.Overrides, Override{"--set", assignment})
	}
	return o
}

var mistakes = []struct{ text, want string }{
	{"", "s.toml is empty"},
	{"title = 'x'\n[topology\n", "s.toml:2: "},
	{"[topology]\nnode = 5", `s.toml:2: unknown key "topology.node"; the keys here are graph, loss, movement, nodes,`},
	{"[topology]\n\nnodes = 5001", "s.toml:3: topology.nodes is 5001; it must be a whole number between 2 and 5000"},
	{"topology.nodes = 5000", "s.toml:1: topology.nodes is 5000; that makes about"},
	{"directory = true\ntopology = {nodes = 1001, side = 9000}", "s.toml:1: directory is true; the simulator has room for"},
	{"topology.side = nan", "s.toml:1: topology.side is nan; it must be a number"},
	{"topology.speed = 1e-300", "s.toml:1: topology.speed is 1e-300; it must be 0, or"},
	{"topology = {nodes = '9'}", `s.toml:1: topology.nodes is "9"; it must be a whole number`},
	{"duration = 60", `s.toml:1: duration is 60; it must be a duration such as "30s"`},
	{"duration = '12s'", `s.toml:1: duration is "12s"; a run must last longer`},
	{"seeds = [1]\nseeds = [2]", "s.toml:2: "},
	{"seeds = [1, 1]", "s.toml:1: seeds is a list of 2; it has 1 twice"},
	{"figures = ['speed']", `s.toml:1: figures is a list of 1; item 1 is "speed"`},
	{"traffic.rate = 10000", "s.toml:1: traffic.rate is 10000; the flows would send 11000000 packets"},
	{"traffic.flows = [[1, 50]]", `s.toml:1: traffic.flows is a list of 1; "50" is no node`},
	{"traffic.flows = [[1, 1]]", "item 1 is a list of 2; it has 1 twice"},
	{"traffic.flows = [[1, 2]]\ntraffic.pairs = 3", "s.toml:2: traffic.pairs is 3; it cannot go with traffic.flows"},
	{"attackers.count = 51", "s.toml:1: attackers.count is 51; there are only 50 nodes"},
	{"attackers.gray = 0", "s.toml:1: attackers.gray is 0; at least one kind"},
	{"protocol = 'aodv'", `s.toml:1: protocol is "aodv"; that protocol is ns-3's own`},
	{"protocol = 'adhoc-vcg'\ntopology.nodes = 300", `s.toml:1: protocol is "adhoc-vcg"; it might send over`},
	{"[radio]\nmodel = 'ns3'\nbit_rate = 54", "s.toml:3: radio.bit_rate is 54; on ns-3"},
	{"watch = false\nmeshd.strategy = 'split'", "s.toml:1: watch is false; only plain packets"},
	{"[topology]\ngraph = 'none.json'", `s.toml:2: topology.graph is "none.json"; open none.json`},
	{"[topology]\ngraph = 'g.json'\nspeed = 1", "s.toml:3: topology.speed is 1; it describes a field"},
	{"[meshd]\ntrust.threshold = 2", "s.toml:2: trust.threshold is 2"},
	{"[[variant]]\nname = 'a'\n[variant.meshd]\nrouting.path = 1", "s.toml:4: unknown key"},
	{"[[variant]]\nname = 'a'\n[[variant]]\nname = 'a'", "s.toml:3: this variant needs a name of its own"},
	{"[[variant]]\nname = 'a'\nseeds = [1]", `s.toml:3: unknown key "seeds"`},
	{"[variant]\nname = 'a'", "s.toml:1: begin each variant with [[variant]]"},
	{"sweep.key = 'topology.speed'", "s.toml:1: a sweep needs both"},
	{"[sweep]\nkey = 'topology.nodes'\nvalues = [9, 2.5]", "s.toml:3: topology.nodes is 2.5"},
	{"[sweep]\nkey = 'meshd.routing.paths'\nvalues = [99]", "s.toml:3: routing.paths is 99"},
}

func TestMistakesNameTheirPlace(t *testing.T) {
	for _, m := range mistakes {
		if _, err := Parse("s.toml", []byte(m.text), options()); err == nil || !strings.Contains(err.Error(), m.want) {
			t.Errorf("%q gives %v, want %s", m.text, err, m.want)
		}
	}
	for set, want := range map[string]string{
		"radio.tries=0": "--set: radio.tries is 0", "duration=5s": "--set: duration is", "routing.paths=0": "--set: routing.paths is 0", "x": "KEY=VALUE",
	} {
		if _, err := Parse("s.toml", []byte("title = 'x'"), options(set)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("--set %s gives %v, want %s", set, err, want)
		}
	}
}

func TestOversizedFileIsRefused(t *testing.T) {
	file := filepath.Join(t.TempDir(), "big.toml")
	if err := os.WriteFile(file, []byte("title = 'x'"+strings.Repeat("\n", maxFile)), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(file, options()); err == nil || !strings.Contains(err.Error(), "big.toml is larger than the limit") {
		t.Errorf("got %v", err)
	}
}

const layered = `
radio.tries = 2
meshd.routing.paths = 4
sweep = {key = "topology.speed", values = [5, 0.5]}
[[variant]]
name = "a"
[[variant]]
name = "b"
topology.speed = 99
[variant.radio]
tries = 3
[variant.meshd]
routing.paths = 5
`

func TestLaterLayersWin(t *testing.T) {
	for _, c := range []struct {
		set, variants []string
		want          string // for each case: variant, speed, tries, paths
	}{
		{want: "a 0.5 2 4, a 5 2 4, b 0.5 3 5, b 5 3 5"},
		{variants: []string{"b"}, want: "b 0.5 3 5, b 5 3 5"},
		{set: []string{"topology.speed=7", "radio.tries=9", "meshd.routing.paths=1"}, want: "a 7 9 1, b 7 9 1"},
		{set: []string{"sweep.key=meshd.routing.paths", "sweep.values=[2]"}, want: "a 0 2 2, b 99 3 2"},
	} {
		o := options(c.set...)
		o.Variants = c.variants
		s, err := Parse("s.toml", []byte(layered), o)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, k := range s.Cases {
			got = append(got, fmt.Sprint(k.Variant, " ", k.Topology.Speed, k.Radio.Tries, k.Meshd.Paths))
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("%v %v gives %q, want %q", c.set, c.variants, got, c.want)
		}
	}
}

func TestPapersVariantMatchesTheExampleConfig(t *testing.T) {
	example, err := config.Load(config.Source{File: shipped + "../aotdv-paper.toml"})
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{"aotdv-test1.toml", "aotdv-test2.toml"} {
		o := options()
		o.Variants = []string{"paper's parameters"}
		o.Figures = strings.Fields("delivery honest_path latency_ms path_optimality control_frames_per_packet control_bytes_per_packet honest_blacklisted")
		s, err := Load(shipped+file, o)
		if err != nil {
			t.Fatal(err)
		}
		if got := s.Cases[0].Meshd; !reflect.DeepEqual(got, example.Node) {
			t.Errorf("%s has %+v, want %+v", file, got, example.Node)
		}
	}
}

func TestManualNamesEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/simulator.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, keys := range []map[string]setter{new(draft).keys(), new(loader).keys()} {
		for key := range keys {
			if !strings.Contains(string(manual), "`"+key+"`") {
				t.Errorf("docs/simulator.md lacks %s", key)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(layered)
	for _, m := range mistakes {
		f.Add(m.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if lower := strings.ToLower(text); strings.ContainsAny(text, "\\\x00") || strings.Contains(lower, "graph") || strings.Contains(lower, "_file") {
			t.Skip("it might name a file to read")
		}
		s, err := Parse("s.toml", []byte(text), options())
		if err != nil {
			if !strings.HasPrefix(err.Error(), "s.toml") {
				t.Fatalf("the error names no file: %v", err)
			}
			return
		}
		for _, c := range s.Cases {
			outside := func(n int) bool { return n < 0 || n >= c.Topology.Nodes }
			badFlow := func(f [2]int) bool { return f[0] == f[1] || slices.ContainsFunc(f[:], outside) }
			if c.Topology.Nodes > maxNodes || c.Duration > time.Hour || c.Attackers.Count > c.Topology.Nodes ||
				slices.ContainsFunc(c.Attackers.Nodes, outside) || slices.ContainsFunc(c.Traffic.Flows, badFlow) {
				t.Fatalf("accepted %+v", c)
			}
		}
	})
}
