package report

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"meshd/internal/sim/trial"
)

// decimals is how many places give x three digits.
func decimals(x float64) int {
	if x == 0 {
		return 0
	}
	return min(max(2-int(math.Floor(math.Log10(math.Abs(x)))), 0), 4)
}

func plain(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }

func (e estimate) format(f trial.Figure) string {
	places, unit := decimals(e.mean), ""
	if f.Share {
		e.mean, e.margin, places, unit = 100*e.mean, 100*e.margin, 1, "%"
	}
	switch e.runs {
	case 0:
		return "-"
	case 1:
		return fmt.Sprintf("%.*f%s", places, e.mean, unit)
	}
	return fmt.Sprintf("%.*f%s ±%.*f", places, e.mean, unit, places, e.margin)
}

func (r Report) method() string {
	c := r.Cases[0]
	text := fmt.Sprintf("radio %s, %v", c.Radio.Model, c.Duration)
	if !c.Directory {
		text += ", no directory"
	}
	if len(r.Seeds) == 1 {
		return fmt.Sprintf("%s, seed %d", text, r.Seeds[0])
	}
	return fmt.Sprintf("%s, means of %d seeds with 95%% confidence intervals", text, len(r.Seeds))
}

// WriteTable writes a table with a column for each variant, one for each value
// of the sweep. With detail it adds the breakdowns.
func (r Report) WriteTable(w io.Writer, detail bool) error {
	var text bytes.Buffer
	fmt.Fprintf(&text, "%s\n%s\n", r.Title, r.method())
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	for _, value := range r.values() {
		header := []string{""}
		if r.Sweep != "" {
			header[0] = r.Sweep + " = " + plain(value)
		}
		var columns [][]trial.Result
		for i, c := range r.Cases {
			if c.Value == value {
				header, columns = append(header, c.Variant), append(columns, r.Results[i])
			}
		}
		fmt.Fprintf(table, "\n%s\n", strings.Join(header, "\t"))
		for _, f := range r.figures() {
			writeRow(table, f.Label, columns, func(results []trial.Result) string { return estimateOf(results, f.Name).format(f) })
		}
		for i := 0; detail && i < len(trial.Breakdowns); i++ {
			writeBreakdown(table, trial.Breakdowns[i], columns)
		}
	}
	_ = table.Flush() // into memory
	_, err := text.WriteTo(w)
	return err
}

func (r Report) values() (values []float64) {
	for _, c := range r.Cases {
		if !slices.Contains(values, c.Value) {
			values = append(values, c.Value)
		}
	}
	return values
}

func writeRow(w io.Writer, label string, columns [][]trial.Result, cell func([]trial.Result) string) {
	for _, results := range columns {
		label += "\t" + cell(results)
	}
	fmt.Fprintln(w, label)
}

func writeBreakdown(w io.Writer, b trial.Breakdown, columns [][]trial.Result) {
	for _, name := range slices.Sorted(maps.Keys(meanCounts(slices.Concat(columns...), b))) {
		writeRow(w, string(b)+"."+name, columns, func(results []trial.Result) string {
			return plain(math.Round(10*meanCounts(results, b)[name]) / 10)
		})
	}
}
