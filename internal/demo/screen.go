package demo

import (
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"meshd/internal/trust"
)

const (
	// The timeline has a mark for each slot. A datagram that takes longer than one counts as lost.
	slot         = 150 * time.Millisecond
	timelineSpan = 44 * slot
	panelWidth   = 64
	panelHeight  = 9
	barWidth     = 20
)

// colour is a terminal's code for one.
type colour string

const (
	bold   colour = "1"
	faint  colour = "2"
	red    colour = "1;31"
	green  colour = "32"
	yellow colour = "33"
)

// screen prints lines that scroll. On a terminal it keeps a live panel below them.
type screen struct {
	out            io.Writer
	live, coloured bool
	panel          string // as last drawn
}

func newScreen(out *os.File) *screen {
	size, err := unix.IoctlGetWinsize(int(out.Fd()), unix.TIOCGWINSZ)
	live := err == nil && size.Col >= panelWidth && size.Row > panelHeight && os.Getenv("TERM") != "dumb"
	return &screen{out: out, live: live, coloured: os.Getenv("NO_COLOR") == ""}
}

func (s *screen) say(text string) { s.draw(text+"\n", s.panel) }

// keep lets the panel scroll away as it is.
func (s *screen) keep() { s.panel = "" }

// draw writes over the old panel in one piece, so that nothing flickers.
func (s *screen) draw(text, panel string) {
	text += panel
	if s.panel != "" {
		text = fmt.Sprintf("\r\x1b[%dA", strings.Count(s.panel, "\n")) + strings.ReplaceAll(text, "\n", "\x1b[K\n")
	}
	_, _ = io.WriteString(s.out, text) // the exit code tells the outcome all the same
	s.panel = panel
}

func (s *screen) paint(c colour, text string) string {
	if !s.coloured {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}

func (s *screen) show(now scene) {
	if !s.live {
		return
	}
	s.draw("", strings.Join([]string{
		"",
		"      " + s.way(now, shortWay, 7, "┏━┓", "┌─┐"),
		fmt.Sprintf("    %s%32s%s", s.paint(bold, names[sender]), "", s.paint(bold, names[receiver])),
		"      " + s.way(now, longWay, 3, "┗━┛", "└─┘"),
		"",
		s.trustBar(now, shortWay[1]),
		s.trustBar(now, longWay[1]),
		fmt.Sprintf("  %-15s %s", "delivery", s.timeline(now)),
		"",
	}, "\n"))
}

// way draws one half of the ring, with strokes for its left corner, its links and its right corner.
func (s *screen) way(now scene, nodes []int, linkWidth int, inUse, idle string) string {
	strokes, c := strings.Split(idle, ""), faint
	if slices.Equal(now.path, nodes) {
		strokes, c = strings.Split(inUse, ""), green
	}
	link := strings.Repeat(strokes[1], linkWidth)
	line := s.paint(c, strokes[0]+link)
	for _, node := range nodes[1 : len(nodes)-1] {
		if node == now.relay && now.swallows {
			line += s.paint(red, "["+names[node]+"]")
		} else {
			line += " " + names[node] + " "
		}
		line += s.paint(c, link)
	}
	const width = 35
	drawn := linkWidth * (len(nodes) - 1)
	for _, node := range nodes[1 : len(nodes)-1] {
		drawn += len(names[node]) + 2
	}
	return line + s.paint(c, strings.Repeat(strokes[1], width-drawn)+strokes[2])
}

func (s *screen) trustBar(now scene, node int) string {
	opinion, c := now.opinion(node), yellow
	switch opinion.Verdict {
	case trust.Trustworthy:
		c = green
	case trust.Malicious:
		c = red
	}
	full := int(math.Round(float64(opinion.Trust) * barWidth))
	bar := s.paint(c, strings.Repeat("█", full)) + s.paint(faint, strings.Repeat("░", barWidth-full))
	return fmt.Sprintf("  trust in %-6s %s %.2f %s", names[node], bar, opinion.Trust, s.paint(c, string(opinion.Verdict)))
}

func (s *screen) timeline(now scene) string {
	var marks strings.Builder
	rest, last := now.recent, now.now.Truncate(slot).Add(-slot)
	for end := last.Add(slot - timelineSpan); !end.After(last); end = end.Add(slot) {
		_, sent, lost := tally(rest, end)
		switch rest = rest[sent:]; {
		case sent == 0:
			marks.WriteString(s.paint(faint, "·"))
		case lost == 0:
			marks.WriteString(s.paint(green, "▇"))
		case lost < sent:
			marks.WriteString(s.paint(yellow, "▄"))
		default:
			marks.WriteString(s.paint(red, "▁"))
		}
	}
	return marks.String()
}
