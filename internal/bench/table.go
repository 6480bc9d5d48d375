package bench

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

// table has a line for each thing measured, and a column for each contender.
type table struct {
	labels  []string
	figures map[cell]string
	notes   []string
}

type cell struct{ label, column string }

func (t *table) set(label, column, figure string) {
	if t.figures == nil {
		t.figures = map[cell]string{}
	}
	if !slices.Contains(t.labels, label) {
		t.labels = append(t.labels, label)
	}
	t.figures[cell{label, column}] = figure
}

// write prints Markdown, with the columns lined up.
func (t *table) write(out io.Writer) error {
	lines := make([]string, 2+len(t.labels))
	addColumn := func(heading string, entry func(label string) string) {
		texts := []string{heading, ""}
		for _, label := range t.labels {
			texts = append(texts, entry(label))
		}
		width := len(slices.MaxFunc(texts, func(a, b string) int { return len(a) - len(b) }))
		texts[1] = strings.Repeat("-", width)
		for i, text := range texts {
			lines[i] += fmt.Sprintf("| %-*s ", width, text)
		}
	}
	addColumn("", func(label string) string { return label })
	for _, column := range columns {
		if slices.ContainsFunc(slices.Collect(maps.Keys(t.figures)), func(c cell) bool { return c.column == column }) {
			addColumn(column, func(label string) string { return cmp.Or(t.figures[cell{label, column}], "-") })
		}
	}
	text := strings.Join(lines, "|\n") + "|\n"
	for _, note := range t.notes {
		text += "\n" + note + "\n"
	}
	_, err := io.WriteString(out, text)
	return err
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// medianRatio compares runs with those of the same round, so that a drift in the machine's speed cancels.
func medianRatio(values, baseline []float64) float64 {
	ratios := make([]float64, len(values))
	for i := range values {
		ratios[i] = values[i] / baseline[i]
	}
	return median(ratios)
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func mebibytes(bytes int64) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }
