// Package report sums up the runs of a scenario, as text, JSON, CSV and plots.
package report

import (
	"encoding/json"
	"io"
	"math"
	"slices"

	"meshd/internal/sim/scenario"
	"meshd/internal/sim/trial"
)

// Report is a scenario with its results.
type Report struct {
	*scenario.Scenario
	// Results has a list for each case, with a result for each seed.
	Results [][]trial.Result
}

// estimate is a figure's mean over the seeds.
type estimate struct {
	mean   float64
	margin float64 // half of the 95% confidence interval; 0 with one run
	runs   int     // that had the figure
}

// studentT returns the 97.5th percentile of Student's distribution.
func studentT(freedom int) float64 {
	if exact := []float64{12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262}; freedom <= len(exact) {
		return exact[freedom-1]
	}
	n := float64(freedom)
	return 1.96 + 2.372/n + 2.823/(n*n) + 2.556/(n*n*n) // Fisher's expansion
}

func estimateOf(results []trial.Result, figure string) (e estimate) {
	var squares float64
	for _, r := range results {
		if x, ok := r.Figures[figure]; ok {
			e.runs++
			step := x - e.mean
			e.mean += step / float64(e.runs)
			squares += step * (x - e.mean)
		}
	}
	if e.runs > 1 {
		e.margin = studentT(e.runs-1) * math.Sqrt(squares/float64(e.runs-1)/float64(e.runs))
	}
	return e
}

// meanCounts averages a breakdown. A run that lacks a member counted none of it.
func meanCounts(results []trial.Result, b trial.Breakdown) map[string]float64 {
	means := map[string]float64{}
	for _, r := range results {
		for name, n := range r.Breakdowns[b] {
			means[name] += n
		}
	}
	for name := range means {
		means[name] /= float64(len(results))
	}
	return means
}

// figures returns those that the scenario asks for, or else all that some run has.
func (r Report) figures() (figures []trial.Figure) {
	for _, f := range trial.Figures {
		measured := slices.ContainsFunc(r.Results, func(results []trial.Result) bool { return estimateOf(results, f.Name).runs > 0 })
		if measured && (r.Figures == nil || slices.Contains(r.Figures, f.Name)) {
			figures = append(figures, f)
		}
	}
	return figures
}

// object is a JSON object whose members are figures, and some others.
type object map[string]json.RawMessage

func raw[V string | float64 | uint64 | []uint64 | map[string]float64 | []object](v V) json.RawMessage {
	text, _ := json.Marshal(v) // no figure is ever NaN
	return text
}

func summary(results []trial.Result) object {
	o, margins := object{}, map[string]float64{}
	for _, f := range trial.Figures {
		e := estimateOf(results, f.Name)
		if e.runs > 0 {
			o[f.Name] = raw(e.mean)
		}
		if e.runs > 1 {
			margins[f.Name] = e.margin
		}
	}
	for _, b := range trial.Breakdowns {
		o[string(b)] = raw(meanCounts(results, b))
	}
	o["ci95"] = raw(margins)
	return o
}

// WriteJSON writes one object. It has the figures of the first case, and under "cases" those of all.
func (r Report) WriteJSON(w io.Writer) error {
	var cases []object
	for i, c := range r.Cases {
		var runs []object
		for _, result := range r.Results[i] {
			run := object{"seed": raw(result.Seed)}
			for name, x := range result.Figures {
				run[name] = raw(x)
			}
			runs = append(runs, run)
		}
		o := summary(r.Results[i])
		o["variant"], o["protocol"], o["radio"], o["runs"] = raw(c.Variant), raw(string(c.Protocol)), raw(string(c.Radio.Model)), raw(runs)
		if r.Sweep != "" {
			o["value"] = raw(c.Value)
		}
		cases = append(cases, o)
	}
	o := summary(r.Results[0])
	o["scenario"], o["seeds"], o["radio"], o["cases"] = raw(r.Name), raw(r.Seeds), cases[0]["radio"], raw(cases)
	if r.Sweep != "" {
		o["sweep"] = raw(r.Sweep)
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(o)
}
