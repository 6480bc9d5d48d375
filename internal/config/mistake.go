package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"
)

// place is a line of a file, or with line zero, a flag.
type place struct {
	source string
	line   int
}

func (p place) isFlag() bool { return p.line == 0 }

func (p place) String() string {
	if p.isFlag() {
		return p.source
	}
	return fmt.Sprintf("%s:%d", p.source, p.line)
}

// compare puts lines in order, and flags after them.
func (p place) compare(other place) int {
	return cmp.Compare(cmp.Or(p.line, math.MaxInt), cmp.Or(other.line, math.MaxInt))
}

type mistake struct {
	at      place
	message string
}

type mistakes []mistake

// maxShown keeps the wrong file altogether from flooding a log.
const maxShown = 50

func (m *mistakes) add(at place, message string) { *m = append(*m, mistake{at, message}) }

// err joins the mistakes, one to a line, or returns nil.
func (m *mistakes) err() error {
	slices.SortStableFunc(*m, func(a, b mistake) int { return a.at.compare(b.at) })
	var errs []error
	for _, one := range (*m)[:min(len(*m), maxShown)] {
		errs = append(errs, fmt.Errorf("%s: %s", one.at, printable(one.message)))
	}
	if len(*m) > maxShown {
		errs = append(errs, fmt.Errorf("and %d more", len(*m)-maxShown))
	}
	return errors.Join(errs...)
}

// printable makes text one line that is safe to show on a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return unicode.ReplacementChar
		}
		return r
	}, strings.Join(strings.Fields(text), " "))
}

// excerpt shortens what the operator wrote, to quote it back.
func excerpt(text string) string {
	const longest = 70
	if runes := []rune(printable(text)); len(runes) > longest {
		return string(runes[:longest]) + "..."
	}
	return text
}

// series writes "a, b or c", with the given conjunction.
func series(words []string, conjunction string) string {
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " " + conjunction + " " + words[last]
}
