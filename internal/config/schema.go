package config

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// schema is what a table may hold, and how that fills in a T.
type schema[T any] struct {
	keys   []key[T]
	checks []check[T]
}

// key is one declaration. Sections are not declared: they follow from the dots in names.
type key[T any] struct {
	name string
	set  func(*T, *setting)
	// differs reports whether two have other values for the key.
	differs func(a, b *T) bool
	// needsRestart is nil for a key that a reload applies.
	needsRestart func(running, wanted *T) bool
}

// check compares keys with each other, once all have been read.
type check[T any] func(*T, *scope)

// define declares a key: its dotted name, what it allows, and where that goes.
func define[T, V any](name string, parse parser[V], field func(*T) *V) key[T] {
	return key[T]{name: name, set: func(t *T, s *setting) { *field(t) = parse(s) }, differs: differsIn(field)}
}

// differsIn compares one field. A list that is empty is the same as one that was not given.
func differsIn[T, V any](field func(*T) *V) func(a, b *T) bool {
	empty := func(v reflect.Value) bool { return v.Kind() == reflect.Slice && v.Len() == 0 }
	return func(a, b *T) bool {
		x, y := *field(a), *field(b)
		bothEmpty := empty(reflect.ValueOf(x)) && empty(reflect.ValueOf(y))
		return !bothEmpty && !reflect.DeepEqual(x, y)
	}
}

// defineFixed declares a key that cannot change while meshd runs.
func defineFixed[T any, V comparable](name string, parse parser[V], field func(*T) *V) key[T] {
	k := define(name, parse, field)
	k.needsRestart = func(running, wanted *T) bool { return *field(running) != *field(wanted) }
	return k
}

// inside declares for a T the keys of one of its parts. A reload must be able to apply them.
func inside[T, Part any](keys []key[Part], part func(*T) *Part) []key[T] {
	var lifted []key[T]
	for _, k := range keys {
		lifted = append(lifted, key[T]{
			name: k.name, set: func(t *T, s *setting) { k.set(part(t), s) },
			differs: func(a, b *T) bool { return k.differs(part(a), part(b)) },
		})
	}
	return lifted
}

func namesOf[T any](keys []key[T]) []string {
	var names []string
	for _, k := range keys {
		names = append(names, k.name)
	}
	return names
}

// tables parses an array of tables, such as [[class]]. Each starts as initial returns it.
func tables[T any](each schema[T], initial func() T) parser[[]T] {
	return func(s *setting) []T {
		if text, isText := s.asText(); isText && s.at.isFlag() {
			if text != "" {
				s.reject(`it must be a list of tables, with their text in quotes: '[{key = "text"}, {...}]'`)
			}
			return nil
		}
		if s.kind != kindList || slices.ContainsFunc(s.items, func(v *value) bool { return v.kind != kindTable }) {
			s.reject(fmt.Sprintf("it must be a list of tables, each headed [[%s]]", s.name))
			return nil
		}
		var list []T
		for _, table := range s.items {
			t, inner := initial(), newScope(s.name+".", s.scope, s.scope.found)
			each.read(&t, inner, table)
			list = append(list, t)
			s.accepted = append(s.accepted, &setting{name: s.name, value: table, scope: s.scope, inner: inner})
		}
		return list
	}
}

// read applies tables to t, in order, and then checks the result.
func (sc schema[T]) read(t *T, in *scope, layers ...*value) {
	in.keys = namesOf(sc.keys)
	for _, table := range layers {
		in.at = table.at
		sc.readTable(t, in, table, nil)
	}
	for _, check := range sc.checks {
		check(t, in)
	}
}

func (sc schema[T]) readTable(t *T, in *scope, table *value, section []string) {
	first := map[string]*value{}
	for _, e := range table.entries {
		path := append(slices.Clip(section), e.name)
		name := dotted(path)
		s := &setting{name: in.prefix + name, value: e.value, scope: in}
		index, members := slices.Index(in.keys, name), in.members(name+".")
		if index < 0 && len(members) == 0 {
			in.unknown(table, section, e)
			continue
		}
		if earlier := first[e.name]; earlier != nil {
			s.duplicates(earlier)
		} else {
			first[e.name] = e.value
		}
		switch {
		case index >= 0:
			in.record(name, s)
			s.read(func() { sc.keys[index].set(t, s) })
		case e.kind == kindTable:
			sc.readTable(t, in, e.value, path)
		default:
			s.read(func() {
				s.reject(fmt.Sprintf("it must be a section, [%s], which can hold %s", s.name, series(members, "and")))
			})
		}
	}
}

// scope is the reading of one table against one schema.
type scope struct {
	prefix string // of its keys in messages, such as "class."
	outer  *scope
	found  *mistakes
	at     place    // of the table
	keys   []string // that the schema declares

	given    map[string]*setting // the latest for each key
	count    int                 // of settings so far
	misspelt []string            // keys and sections of which an unknown name may be a misspelling
}

func newScope(prefix string, outer *scope, found *mistakes) *scope {
	return &scope{prefix: prefix, outer: outer, found: found, given: map[string]*setting{}}
}

func (in *scope) record(name string, s *setting) {
	in.count++
	in.given[name], s.order = s, in.count
}

// members returns the keys that start with prefix, without it.
func (in *scope) members(prefix string) []string {
	var names []string
	for _, name := range in.keys {
		if rest, ok := strings.CutPrefix(name, prefix); ok {
			names = append(names, rest)
		}
	}
	return names
}

// setting returns what gave a key its value. For a default, that is the table as a whole.
func (in *scope) setting(name string) *setting {
	if s := in.given[name]; s != nil {
		return s
	}
	return &setting{name: in.prefix + name, value: &value{at: in.at, raw: "not set"}, scope: in}
}

// inherited is setting for a key that a table takes from the one around it, unless it has its own.
func (in *scope) inherited(name string) *setting {
	if in.given[name] == nil && in.outer != nil {
		return in.outer.inherited(name)
	}
	return in.setting(name)
}

// valid reports whether the keys hold what the operator meant. A check that
// went on without that would report mistakes that are not there.
func (in *scope) valid(names ...string) bool {
	return !slices.ContainsFunc(names, func(name string) bool {
		section, _, _ := strings.Cut(name, ".")
		return in.setting(name).rejected || slices.Contains(in.misspelt, name) || slices.Contains(in.misspelt, section)
	})
}
