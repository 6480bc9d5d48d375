package trial

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"meshd/internal/sim"
	"meshd/internal/sim/scenario"
)

// setup reads settings as --set would. links, if any, make a graph of the nodes a to e: "ab bc".
func setup(t *testing.T, links string, set ...string) scenario.Setup {
	t.Helper()
	o := scenario.Options{}
	for _, assignment := range set {
		o.Overrides = append(o.Overrides, scenario.Override{Flag: "--set", Assignment: assignment})
	}
	text := "duration = '12s'\ntraffic = {start = '3s', spread = '0s', count = 20}\n"
	if links != "" {
		var items []string
		for link := range strings.FieldsSeq(links) {
			items = append(items, `{"source": "`+link[:1]+`", "target": "`+link[1:]+`", "cost": 1}`)
		}
		graph := filepath.Join(t.TempDir(), "g.json")
		nodes := `[{"id": "a"}, {"id": "b"}, {"id": "c"}, {"id": "d"}, {"id": "e"}]`
		if err := os.WriteFile(graph, []byte(`{"type": "NetworkGraph", "nodes": `+nodes+`, "links": [`+strings.Join(items, ",")+"]}"), 0o600); err != nil {
			t.Fatal(err)
		}
		text += "topology.graph = '" + graph + "'"
	}
	s, err := scenario.Parse("s.toml", []byte(text), o)
	if err != nil {
		t.Fatal(err)
	}
	return s.Cases[0].Setup
}

// outcome runs a trial, and leaves out what depends on the machine.
func outcome(t *testing.T, trial Trial) Result {
	t.Helper()
	r, err := trial.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	delete(r.Figures, wallTime)
	delete(r.Figures, heap)
	return r
}

func wantFigures(t *testing.T, r Result, want map[string]float64) {
	t.Helper()
	for name, x := range want {
		if got, ok := r.Figures[name]; !ok || math.Abs(got-x) > 1e-9 {
			t.Errorf("%s is %v (measured: %v), want %v", name, got, ok, x)
		}
	}
}

func wantCounts(t *testing.T, r Result, b Breakdown, want map[string]float64) {
	t.Helper()
	if diff := cmp.Diff(want, r.Breakdowns[b]); diff != "" {
		t.Errorf("%s:\n%s", b, diff)
	}
}

func TestFiguresOfACleanChain(t *testing.T) {
	r := outcome(t, Trial{Setup: setup(t, "ab bc cd", "traffic.flows=[['a','d']]", "traffic.ack_size=16")})
	wantFigures(t, r, map[string]float64{
		packetsSent: 20, Delivery: 1, ackDelivery: 1, HonestPath: 1, meanHops: 3, optimality: 1, retries: 0, honestBlacklisted: 0,
		throughput:    20 * 512 * 8 / 1000.0 / 7,
		medianLatency: 3 * (0.2 + 554*8/2000.0), // each hop's delay, and its bytes at 2 Mbit/s
	})
	frames, bytes := r.Breakdowns[CoreEvents]["control_frames_sent"], r.Breakdowns[CoreEvents]["control_sent_bytes"]
	wantFigures(t, r, map[string]float64{controlFrames: frames, framesPerPacket: frames / 20, controlBytes: bytes + 14*frames})
	wantFigures(t, r, map[string]float64{energy: (r.Figures[controlBytes] + r.Breakdowns[BytesByType]["data"]) * 8 / 2e6 * 0.1})
}

func TestLossesAreLaidAtTheRightDoor(t *testing.T) {
	for kind, loss := range map[string]sim.Loss{"black": sim.Dropped, "modify": sim.Altered} {
		// Every packet to d passes two attackers, and e is out of reach.
		r := outcome(t, Trial{Setup: setup(t, "ab bc cd", "traffic.flows=[['a','d'],['a','e']]", "attackers.nodes=['b','c']", "attackers."+kind+"=1")})
		wantFigures(t, r, map[string]float64{Delivery: 0, HonestPath: 0})
		wantCounts(t, r, Losses, map[string]float64{string(loss): 20, "no_path": 20})
		if x, ok := r.Figures[latency]; ok {
			t.Errorf("nothing arrived, yet the latency is %v", x)
		}
	}
}

func TestOnlyAWatchfulMeshTakesTheLongWay(t *testing.T) {
	s := setup(t, "ab be ac cd de", "traffic.flows=[['a','e']]", "attackers.nodes=['b']", "attackers.black=1",
		"duration=100s", "traffic.count=0")
	r := outcome(t, Trial{Setup: s})
	wantFigures(t, r, map[string]float64{HonestPath: 1, meanHops: 3, optimality: 2.0 / 3, honestBlacklisted: 0})
	if r.Figures[Delivery] < 0.8 || r.Figures[attackersBlacklisted] == 0 {
		t.Errorf("with trust: %v", r.Figures)
	}
	s.Watch = false
	r = outcome(t, Trial{Setup: s})
	wantFigures(t, r, map[string]float64{Delivery: 0, attackersBlacklisted: 0})
	if sent, events := r.Breakdowns[FramesByType], r.Breakdowns[CoreEvents]; sent["query"]+sent["inquiry"] > 0 || events["route_discoveries"] != 1 {
		t.Errorf("without trust, one route should last and nobody ask: %v, %v", sent, events)
	}
}

func TestOnlyAMeshThatFitsInMemoryKeepsADirectory(t *testing.T) {
	for set, want := range map[string]bool{"topology.nodes=1000": true, "topology.nodes=1001": false} {
		if got := setup(t, "", set, "topology.side=9000").Directory; got != want {
			t.Errorf("with %s, the directory is %v", set, got)
		}
	}
	for set, want := range map[string]bool{"directory=true": true, "directory=false": false} {
		r := outcome(t, Trial{Setup: setup(t, "ab bc cd de", "traffic.flows=[['a','e']]", set)})
		wantFigures(t, r, map[string]float64{Delivery: 1})
		if news := r.Breakdowns[FramesByType]["news"]; news > 0 != want {
			t.Errorf("with %s, %v frames of news were sent", set, news)
		}
	}
}

func TestVCGRepeatsARequestForEachNewEdge(t *testing.T) {
	// a, b and c send once each, and d once for each way that it is reached.
	// Then b and c each learn of the other's way through d.
	r := outcome(t, Trial{Setup: setup(t, "ab ac bd cd de", "traffic.flows=[['a','e']]", "protocol=adhoc-vcg")})
	wantCounts(t, r, FramesByType, map[string]float64{"request": 3 + 2 + 2, "reply": 3, "data": 3 * 20})
	wantFigures(t, r, map[string]float64{Delivery: 1, meanHops: 3, discoveryBytes: 10*(14+12) + 10*(1+2+2+3+3+4+4) + 3*40})
}

var smallField = []string{"topology.nodes=8", "topology.side=600", "topology.speed=20", "traffic.pairs=3", "attackers.count=2"}

func TestARunIsAFunctionOfItsSeed(t *testing.T) {
	s := setup(t, "", smallField...)
	batch := Batch{Jobs: 2, Progress: func(float64) {}}
	results, err := batch.Run(t.Context(), &scenario.Scenario{Seeds: []uint64{1, 2}, Cases: []scenario.Case{{Setup: s}}})
	if err != nil {
		t.Fatal(err)
	}
	alone := outcome(t, Trial{Setup: s, Seed: 2})
	wantFigures(t, results[0][1], alone.Figures)
	if !reflect.DeepEqual(results[0][1].Breakdowns, alone.Breakdowns) || reflect.DeepEqual(results[0][0].Breakdowns, alone.Breakdowns) {
		t.Errorf("seed 2 alone gives %v, and seeds 1 and 2 together %v", alone, results)
	}
}

func TestACancelledRunGivesNoResult(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := (Trial{Setup: setup(t, "", smallField...), Progress: cancel}).Run(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestMoreAttackersAndMoreTimeChangeNothingElse(t *testing.T) {
	few := setup(t, "", "topology.speed=10", "attackers.count=10")
	many := setup(t, "", "topology.speed=10", "attackers.count=20", "duration=500s", "watch=false")
	kinds, all := map[sim.Conduct]int{}, conducts(many, 7)
	for n, c := range conducts(few, 7) {
		if kinds[all[n]]++; !c.Honest() && c != all[n] {
			t.Errorf("node %d is %+v among 10 and %+v among 20", n, c, all[n])
		}
	}
	if want := (map[sim.Conduct]int{{}: 30, {Drop: 1}: 6, {Drop: 0.7}: 8, {Alter: 1}: 6}); !reflect.DeepEqual(kinds, want) {
		t.Errorf("the mix is %v", kinds)
	}
	long := terrain(many, 7)
	for n, track := range terrain(few, 7).Tracks {
		if !slices.Equal(track, long.Tracks[n][:len(track)]) {
			t.Errorf("node %d moves differently in the longer run", n)
		}
	}
	if !slices.Equal(pairs(few, 7), pairs(many, 7)) {
		t.Error("the flows differ")
	}
}

func TestShippedScenariosLoad(t *testing.T) {
	files, _ := filepath.Glob("../../../configs/scenarios/*.toml")
	manual, err := os.ReadFile("../../../docs/simulator.md")
	if len(files) == 0 || err != nil {
		t.Fatal(files, err)
	}
	names := FigureNames()
	for _, file := range files {
		names = append(names, filepath.Base(file))
		if _, err := scenario.Load(file, scenario.Options{Figures: FigureNames()}); err != nil {
			t.Error(err)
		}
	}
	for _, name := range names {
		if !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("docs/simulator.md lacks %s", name)
		}
	}
}
