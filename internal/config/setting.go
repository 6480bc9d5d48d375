package config

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// setting is a value that was given for a key, or as an item of its list.
type setting struct {
	name string
	*value
	scope *scope
	order int // later settings have higher ones

	isItem   bool
	rejected bool
	accepted []*setting // the items behind a parsed list, index for index
	inner    *scope     // the reading of an item that is a table
}

// isGiven is false for a key that was left at its default.
func (s *setting) isGiven() bool { return s.order > 0 }

// reject reports the value as wrong. The reason says what is allowed.
func (s *setting) reject(reason string) {
	verb := "is"
	if s.isItem {
		verb = "has"
	}
	s.rejected = true
	s.scope.found.add(s.at, fmt.Sprintf("%s %s %s; %s", s.name, verb, cmp.Or(excerpt(s.raw), "empty"), reason))
}

func (s *setting) duplicates(earlier *value) {
	where := "already"
	if !earlier.at.isFlag() {
		where = fmt.Sprintf("on line %d", earlier.at.line)
	}
	if s.kind == kindTable {
		s.scope.found.add(s.at, fmt.Sprintf("the section %s was begun %s; keep its keys together", s.name, where))
	} else {
		s.scope.found.add(s.at, fmt.Sprintf("%s was set %s; keep one of the two", s.name, where))
	}
}

// read runs parse unless the value is beyond reading, and holds a file to TOML's syntax.
func (s *setting) read(parse func()) {
	if s.kind == kindMalformed {
		s.reject(s.text)
		return
	}
	parse()
	if s.kind == kindBare && !s.at.isFlag() && !s.rejected {
		s.reject(fmt.Sprintf("it must be in quotes: %q", excerpt(s.text)))
	}
}

// asText returns the value as a string. On the command line, any scalar can be one.
func (s *setting) asText() (string, bool) {
	switch {
	case s.kind == kindString || s.kind == kindBare:
		return s.text, true
	case s.at.isFlag() && s.kind != kindList && s.kind != kindTable:
		return s.raw, true
	}
	return "", false
}

// asNumber returns the value of an integer or a float. One that is too large to read is NaN.
func (s *setting) asNumber() (x float64, isNumber bool) {
	var err error
	switch s.kind {
	case kindInteger:
		var n int64
		n, err = strconv.ParseInt(s.text, 0, 64)
		x = float64(n)
	case kindFloat:
		x, err = strconv.ParseFloat(strings.ReplaceAll(s.text, "_", ""), 64)
	default:
		return 0, false
	}
	if err != nil {
		return math.NaN(), true
	}
	return x, true
}
