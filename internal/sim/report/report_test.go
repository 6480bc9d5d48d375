package report

import (
	"encoding/json"
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshd/internal/sim/scenario"
	"meshd/internal/sim/trial"
)

func runs(deliveries ...float64) (results []trial.Result) {
	for i, x := range deliveries {
		results = append(results, trial.Result{Seed: uint64(1 + i), Figures: map[string]float64{trial.Delivery: x}})
	}
	results[0].Breakdowns = map[trial.Breakdown]map[string]float64{trial.Losses: {"no_path": 6}}
	return results
}

func TestStudentTMatchesTheTables(t *testing.T) {
	for freedom, want := range map[int]float64{4: 2.776, 10: 2.228, 20: 2.086, 60: 2.000} {
		if got := studentT(freedom); math.Abs(got-want) > 0.001 {
			t.Errorf("with %d degrees of freedom: %v, want %v", freedom, got, want)
		}
	}
}

func TestSavedFilesAgree(t *testing.T) {
	r := Report{
		Scenario: &scenario.Scenario{Name: "s", Title: "<A & B>", Seeds: []uint64{1, 2, 3}, Sweep: "topology.speed", Cases: []scenario.Case{
			{Variant: "a, b", Value: 1}, {Variant: "a, b", Value: 5}, {Variant: "c", Value: 1}, {Variant: "c", Value: 5},
		}},
		// The first has a deviation of 0.1, and so a margin of 4.303 * 0.1 / sqrt(3).
		Results: [][]trial.Result{runs(0.4, 0.5, 0.6), runs(1, 1, 1), runs(0, 0, 0), runs(0.25, 0.25, 0.25)},
	}
	dir := t.TempDir()
	if err := r.Save(dir); err != nil {
		t.Fatal(err)
	}
	read := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	for name, want := range map[string]string{
		"s.txt":      "topology.speed = 1 a, b c delivery 50.0% ±24.8 0.0% ±0.0 lost_packets.no_path 2 2",
		"s.csv":      `"a, b",1,0.5,0.24843`,
		"s-runs.csv": "c,5,3,0.25,,",
	} {
		if got := strings.Join(strings.Fields(string(read(name))), " "); !strings.Contains(got, want) {
			t.Errorf("%s lacks %s:\n%s", name, want, got)
		}
	}
	var object struct {
		Delivery float64
		Cases    []struct{ Value, Delivery float64 }
	}
	if err := json.Unmarshal(read("s-results.json"), &object); err != nil || object.Delivery != 0.5 || len(object.Cases) != 4 || object.Cases[3].Delivery != 0.25 {
		t.Errorf("the JSON has %+v: %v", object, err)
	}
	var svg struct {
		Lines []struct {
			Points string `xml:"points,attr"`
		} `xml:"polyline"`
	}
	// A half lies midway between the frame's bottom and top, and 1 at the top.
	if err := xml.Unmarshal(read("s-delivery.svg"), &svg); err != nil || len(svg.Lines) != 2 || svg.Lines[0].Points != "102.5,214.0 574.5,64.0 " {
		t.Errorf("the plot has %+v: %v", svg, err)
	}
}
