package config

import "strings"

// kind is the type of a value, as it was written.
type kind int

const (
	kindString kind = iota
	kindInteger
	kindFloat
	kindBool
	kindDate
	kindList
	kindTable
	kindBare      // text without quotes, which only the command line may have
	kindMalformed // not TOML; its text says why
)

// origin is what made a table or a list. It decides what may add to it.
type origin int

const (
	inline       origin = iota // { ... } or [ ... ], complete as written
	dottedKey                  // the a of a.b = 1
	header                     // [a] or [[a]]
	parentHeader               // the a of [a.b]
)

// value is a piece of a TOML document that remembers where it was written.
type value struct {
	kind   kind
	at     place
	raw    string // as written, for messages
	text   string // of a scalar; a string's is unquoted and trimmed
	origin origin

	items   []*value          // of a list
	entries []entry           // of a table, in order, duplicates included
	latest  map[string]*value // of a table, by name
}

type entry struct {
	name string // folded
	*value
}

func newTable(at place, o origin) *value {
	return &value{kind: kindTable, at: at, raw: "a table", origin: o, latest: map[string]*value{}}
}

// add puts child in a table, and returns it. A name that is taken gets a second
// entry, which is reported when the table is read.
func (v *value) add(name string, child *value) *value {
	v.entries, v.latest[name] = append(v.entries, entry{name, child}), child
	return child
}

// assign carries out `path = child` in a table.
func (v *value) assign(path []string, child *value) {
	last := len(path) - 1
	for _, name := range path[:last] {
		next := v.latest[name]
		if next == nil || next.origin != dottedKey {
			next = v.add(name, newTable(child.at, dottedKey))
		}
		v = next
	}
	v.add(path[last], child)
}

// open carries out the header [path], or if repeated [[path]], and returns the table that it begins.
func (v *value) open(path []string, repeated bool, at place) *value {
	last := len(path) - 1
	for _, name := range path[:last] {
		switch next := v.latest[name]; {
		case next == nil || next.origin == inline:
			v = v.add(name, newTable(at, parentHeader))
		case next.kind == kindList:
			v = next.items[len(next.items)-1]
		default:
			v = next
		}
	}
	name, table := path[last], newTable(at, header)
	table.raw = "[" + dotted(path) + "]"
	old := v.latest[name]
	switch {
	case repeated:
		table.raw = "[" + table.raw + "]"
		if old == nil || old.kind != kindList || old.origin != header {
			old = v.add(name, &value{kind: kindList, at: at, raw: table.raw, origin: header})
		}
		old.items = append(old.items, table)
		return table
	case old != nil && old.origin == parentHeader:
		old.origin, old.raw = header, table.raw
		return old
	}
	return v.add(name, table)
}

// dotted writes a path as TOML would, with quotes where a name needs them.
func dotted(path []string) string {
	names := make([]string, len(path))
	for i, name := range path {
		if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
			name = `"` + name + `"`
		}
		names[i] = name
	}
	return strings.Join(names, ".")
}
