package control

import (
	"fmt"
	"strings"
)

const (
	lineWidth = 100
	columnGap = 2
)

// table aligns rows in columns. A row may have a note of several lines, which goes below it.
type table struct {
	rows   []row
	widths []int
}

type row struct {
	cells []string
	note  string
}

func (t *table) add(note string, cells ...string) {
	t.rows = append(t.rows, row{cells, note})
	for i, cell := range cells {
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], len(cell))
	}
}

// text indents the notes by that many spaces.
func (t *table) text(noteIndent int) string {
	var b strings.Builder
	for _, r := range t.rows {
		line := ""
		for i, cell := range r.cells {
			line += fmt.Sprintf("%-*s", t.widths[i]+columnGap, cell)
		}
		b.WriteString(strings.TrimRight(line, " ") + "\n")
		for note := range strings.SplitSeq(r.note, "\n") {
			if note != "" {
				b.WriteString(wrap(strings.Repeat(" ", noteIndent), note))
			}
		}
	}
	return b.String()
}

// wrap breaks text into lines. The first starts with lead, and the others with as many spaces.
// A command to run gets a line to itself, so that it can be copied.
func wrap(lead, text string) string {
	const run = " run: "
	if before, command, ok := strings.Cut(text, run); ok {
		return wrap(lead, before+strings.TrimRight(run, " ")) + strings.Repeat(" ", len(lead)) + command + "\n"
	}
	var b strings.Builder
	line, gap := lead, ""
	for word := range strings.FieldsSeq(text) {
		if gap != "" && len(line)+len(gap)+len(word) > lineWidth {
			b.WriteString(line + "\n")
			line, gap = strings.Repeat(" ", len(lead)), ""
		}
		line, gap = line+gap+word, " "
	}
	return b.String() + line + "\n"
}
