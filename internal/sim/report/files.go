package report

import (
	"bytes"
	"encoding/csv"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"meshd/internal/sim/trial"
)

// Save writes the table, the JSON, the CSV files and the plots into dir, under names that begin with the scenario's.
func (r Report) Save(dir string) error {
	files := map[string]func(io.Writer) error{
		".txt":          func(w io.Writer) error { return r.WriteTable(w, true) },
		"-results.json": r.WriteJSON, // not ".json", which may be the graph
		".csv":          r.writeMeans,
		"-runs.csv":     r.writeRuns,
	}
	for _, f := range r.figures() {
		files["-"+f.Name+".svg"] = func(w io.Writer) error { return r.writePlot(w, f) }
	}
	for _, suffix := range slices.Sorted(maps.Keys(files)) {
		var content bytes.Buffer
		if err := files[suffix](&content); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(dir, r.Name+suffix), content.Bytes(), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// heading returns the first cells of the CSV header, and label those of a case's rows.
func (r Report) heading() []string {
	if r.Sweep == "" {
		return []string{"variant"}
	}
	return []string{"variant", r.Sweep}
}

func (r Report) label(i int) []string {
	return slices.Clip([]string{r.Cases[i].Variant, plain(r.Cases[i].Value)}[:len(r.heading())])
}

func cell(x float64, known bool) string {
	if !known {
		return ""
	}
	return strconv.FormatFloat(x, 'g', 10, 64)
}

// writeMeans writes a row for each case.
func (r Report) writeMeans(w io.Writer) error {
	header := r.heading()
	for _, f := range trial.Figures {
		header = append(header, f.Name, f.Name+"_ci95")
	}
	rows := [][]string{header}
	for i, results := range r.Results {
		row := r.label(i)
		for _, f := range trial.Figures {
			e := estimateOf(results, f.Name)
			row = append(row, cell(e.mean, e.runs > 0), cell(e.margin, e.runs > 1))
		}
		rows = append(rows, row)
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// writeRuns writes a row for each case and seed.
func (r Report) writeRuns(w io.Writer) error {
	rows := [][]string{slices.Concat(r.heading(), []string{"seed"}, trial.FigureNames())}
	for i, results := range r.Results {
		for _, result := range results {
			row := append(r.label(i), strconv.FormatUint(result.Seed, 10))
			for _, f := range trial.Figures {
				x, known := result.Figures[f.Name]
				row = append(row, cell(x, known))
			}
			rows = append(rows, row)
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}
