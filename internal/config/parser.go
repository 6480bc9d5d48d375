package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshd/internal/spelling"
)

// parser turns a setting into a V. If it rejects the setting, the V means nothing.
type parser[V any] func(*setting) V

func boolean(s *setting) bool {
	if s.kind != kindBool {
		s.reject("it must be true or false" + withoutQuotes(s))
	}
	return s.text == "true"
}

func withoutQuotes(s *setting) string {
	if s.kind == kindString {
		return ", without quotes"
	}
	return ""
}

func integer[V ~int | ~uint8 | ~uint32 | ~uint64](least, most V) parser[V] {
	return func(s *setting) V {
		n, err := strconv.ParseInt(s.text, 0, 64)
		inRange := n >= int64(least) && n <= int64(most)
		if s.kind != kindInteger || err != nil || !inRange {
			s.reject(fmt.Sprintf("it must be a whole number between %d and %d%s", least, most, withoutQuotes(s)))
		}
		return V(n)
	}
}

// fraction allows a number between 0 and 1.
func fraction[V ~float64](s *setting) V {
	x, isNumber := s.asNumber()
	if !isNumber {
		s.reject("it must be a number between 0 and 1, written like 0.5" + withoutQuotes(s))
	} else if inRange := x >= 0 && x <= 1; !inRange { // NaN is in no range
		s.reject("it must be between 0 and 1")
	}
	return V(x)
}

func duration(least, most time.Duration) parser[time.Duration] {
	allowed := fmt.Sprintf("between %q and %q", shortDuration(least), shortDuration(most))
	return func(s *setting) time.Duration {
		text, _ := s.asText()
		d, err := time.ParseDuration(strings.ToLower(text))
		switch {
		case err != nil && s.text != "" && strings.Trim(s.text, "0123456789.") == "":
			s.reject(fmt.Sprintf("it must have a unit, as in %q, and be %s", excerpt(s.text+"s"), allowed))
		case err != nil:
			s.reject(`it must be a duration such as "30s" or "1m30s", ` + allowed)
		case d < least || d > most:
			s.reject("it must be " + allowed)
		}
		return d
	}
}

// shortDuration writes "10m" for "10m0s".
func shortDuration(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}

// option is one word that a key allows, and what it stands for.
type option[V any] struct {
	word  string
	value V
}

// words returns options that stand for themselves.
func words[V ~string](values ...V) []option[V] {
	var options []option[V]
	for _, v := range values {
		options = append(options, option[V]{string(v), v})
	}
	return options
}

func oneOf[V any](options []option[V]) parser[V] {
	var plain, quoted []string
	for _, o := range options {
		plain, quoted = append(plain, o.word), append(quoted, strconv.Quote(o.word))
	}
	return func(s *setting) (none V) {
		text, _ := s.asText()
		for _, o := range options {
			if o.word == fold(text) {
				return o.value
			}
		}
		reason := "it must be " + series(quoted, "or")
		if meant := spelling.Closest(fold(text), plain); meant != "" {
			reason += fmt.Sprintf("; did you mean %q?", meant)
		}
		s.reject(reason)
		return none
	}
}

// orNone also allows the empty string, for the zero V.
func orNone[V comparable](parse parser[V]) parser[V] {
	return func(s *setting) (none V) {
		if text, isText := s.asText(); isText && text == "" {
			return none
		}
		return parse(s)
	}
}

// oneOrMore allows one item, or a list that is not empty.
func oneOrMore[V comparable](parse parser[V], limit int) parser[[]V] {
	return func(s *setting) []V {
		if s.kind == kindList {
			if len(s.items) == 0 {
				s.reject("an empty list matches nothing; to match everything, leave the key out")
			}
			return listOf(parse, limit)(s)
		}
		item := parse(s)
		if s.rejected {
			return nil
		}
		s.accepted = []*setting{s}
		return []V{item}
	}
}

// listOf allows up to limit different items. It returns those that are sound
// even if others are not, so that the checks see them too.
func listOf[V comparable](parse parser[V], limit int) parser[[]V] {
	return func(s *setting) []V {
		items := s.items
		if s.kind != kindList {
			text, isText := s.asText()
			if !isText || !s.at.isFlag() {
				s.reject(fmt.Sprintf("it must be a list, such as [%q]", excerpt(cmp.Or(text, "..."))))
				return nil
			}
			items = commaList(text, s.at)
		}
		if len(items) > limit {
			s.rejected = true
			s.scope.found.add(s.at, fmt.Sprintf("%s has %d items; it can have at most %d", s.name, len(items), limit))
			return nil
		}
		var list []V
		for _, v := range items {
			item := &setting{name: s.name, value: v, scope: s.scope, isItem: true}
			var parsed V
			item.read(func() { parsed = parse(item) })
			if !item.rejected && slices.Contains(list, parsed) {
				item.reject("it is in the list twice")
			}
			if item.rejected {
				s.rejected = true
				continue
			}
			list, s.accepted = append(list, parsed), append(s.accepted, item)
		}
		return list
	}
}
