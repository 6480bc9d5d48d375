package report

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"math"
	"slices"

	"meshd/internal/sim/trial"
)

// The plot's frame, in pixels. The legend is to its right.
const (
	plotWidth, plotHeight = 820, 420
	left, right           = 80.0, 600.0
	top, bottom           = 64.0, 364.0
)

// colours are Okabe and Ito's, which the colour-blind can tell apart. Dashes help in print.
var (
	colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31"}
	dashes  = []string{"none", "8 3", "3 3", "10 3 2 3"}
)

// series is a variant's estimates, one for each value of the sweep.
type series struct {
	name, colour, dash string
	points             []estimate
}

type plot struct {
	bytes.Buffer
	ceiling float64
}

func (r Report) series(f trial.Figure) (all []series) {
	count := len(r.values())
	add := func(name, colour, dash, figure string, cases [][]trial.Result) {
		s := series{name: name, colour: colour, dash: dash}
		for _, results := range cases {
			s.points = append(s.points, estimateOf(results, figure))
		}
		if slices.ContainsFunc(s.points, func(e estimate) bool { return e.runs > 0 }) {
			all = append(all, s)
		}
	}
	for i := range len(r.Cases) / count {
		add(r.Cases[i*count].Variant, colours[i%len(colours)], dashes[i%len(dashes)], f.Name, r.Results[i*count:][:count])
	}
	if f.Name == trial.Delivery {
		add("an honest path existed", "#999999", "1 3", trial.HonestPath, r.Results[:count])
	}
	return all
}

// writePlot draws lines over the sweep, or without one a bar for each variant.
func (r Report) writePlot(w io.Writer, f trial.Figure) error {
	all := r.series(f)
	p := new(plot)
	fmt.Fprintf(p, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13">`+"\n", plotWidth, plotHeight)
	p.WriteString(`<rect width="100%" height="100%" fill="white"/>` + "\n")
	p.text(left, 24, `font-size="15" font-weight="bold"`, r.Title)
	p.text(left, 44, `fill="#555"`, r.method())
	p.axis(f, all)
	if values := r.values(); len(values) > 1 {
		p.text((left+right)/2, bottom+42, `text-anchor="middle"`, r.Sweep)
		p.lines(all, values)
	} else {
		p.bars(f, all)
	}
	for i, s := range all {
		y := top + 8 + 22*float64(i)
		p.line(right+16, y, right+44, y, fmt.Sprintf(`stroke=%q stroke-width="3" stroke-dasharray=%q`, s.colour, s.dash))
		p.text(right+50, y+4, "", s.name)
	}
	p.WriteString("</svg>\n")
	_, err := p.WriteTo(w)
	return err
}

func (p *plot) text(x, y float64, style, text string) {
	fmt.Fprintf(p, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, style, html.EscapeString(text))
}

func (p *plot) line(x1, y1, x2, y2 float64, style string) {
	fmt.Fprintf(p, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`+"\n", x1, y1, x2, y2, style)
}

func (p *plot) y(value float64) float64 { return bottom - (bottom-top)*min(max(value/p.ceiling, 0), 1) }

// axis chooses a scale from zero in round steps, and draws it.
func (p *plot) axis(f trial.Figure, all []series) {
	highest := 0.0
	for _, s := range all {
		for _, e := range s.points {
			// With few seeds an interval can dwarf its mean. It is then cut off at the frame.
			highest = max(highest, e.mean+min(e.margin, e.mean/2))
		}
	}
	if highest == 0 || f.Share && highest > 1 {
		highest = 1
	}
	step := math.Pow(10, math.Floor(math.Log10(highest))-1)
	for _, factor := range []float64{2, 2.5, 2, 2} {
		if highest/step > 6 {
			step *= factor
		}
	}
	steps := int(math.Ceil(highest/step - 1e-9))
	p.ceiling = step * float64(steps)
	for i := range steps + 1 {
		value := step * float64(i)
		p.line(left, p.y(value), right, p.y(value), `stroke="#ddd"`)
		p.text(left-8, p.y(value)+4, `text-anchor="end"`, tick(f, value))
	}
	p.text(-(top+bottom)/2, 20, `transform="rotate(-90)" text-anchor="middle"`, f.Label)
}

func tick(f trial.Figure, value float64) string {
	switch {
	case f.Share:
		return fmt.Sprintf("%.4g%%", 100*value)
	case value >= 1e6:
		return fmt.Sprintf("%.4gM", value/1e6)
	case value >= 1e4:
		return fmt.Sprintf("%.4gk", value/1e3)
	}
	return fmt.Sprintf("%.4g", value)
}

func (p *plot) interval(x float64, e estimate, colour string) {
	if e.margin == 0 {
		return
	}
	style, high, low := fmt.Sprintf("stroke=%q", colour), p.y(e.mean+e.margin), p.y(e.mean-e.margin)
	p.line(x, high, x, low, style)
	for _, y := range []float64{high, low} {
		if y > top && y < bottom {
			p.line(x-3, y, x+3, y, style)
		}
	}
}

func (p *plot) lines(all []series, values []float64) {
	const inset = 24
	first, last := values[0], values[len(values)-1]
	place := func(value float64) float64 { return left + inset + (right-left-2*inset)*(value-first)/(last-first) }
	for _, value := range values {
		p.text(place(value), bottom+20, `text-anchor="middle"`, plain(value))
	}
	for n, s := range all {
		points := ""
		for i, e := range s.points {
			if e.runs == 0 {
				continue
			}
			x := place(values[i]) + 3*(float64(n)-float64(len(all)-1)/2) // so that intervals do not hide each other
			points += fmt.Sprintf("%.1f,%.1f ", x, p.y(e.mean))
			p.interval(x, e, s.colour)
			fmt.Fprintf(p, `<circle cx="%.1f" cy="%.1f" r="3" fill=%q/>`+"\n", x, p.y(e.mean), s.colour)
		}
		fmt.Fprintf(p, `<polyline points=%q fill="none" stroke=%q stroke-width="2" stroke-dasharray=%q/>`+"\n", points, s.colour, s.dash)
	}
}

func (p *plot) bars(f trial.Figure, all []series) {
	slot := (right - left) / float64(len(all))
	width := min(0.6*slot, 80)
	for i, s := range all {
		x, e := left+slot*(float64(i)+0.5), s.points[0]
		fmt.Fprintf(p, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill=%q/>`+"\n", x-width/2, p.y(e.mean), width, bottom-p.y(e.mean), s.colour)
		p.interval(x, e, "#222")
		p.text(x, bottom+20, `text-anchor="middle"`, e.format(f))
	}
}
