package scenario

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// entry is one key and its value, wherever it was written.
type entry struct {
	place string // "file:line", or a flag
	key   string // dotted, with the variants numbered: "variant.0.radio.tries"
	value
}

// value is a TOML value other than a table.
type value struct {
	kind  unstable.Kind
	text  string
	items []value
}

func (v value) String() string {
	switch v.kind {
	case unstable.Array:
		return fmt.Sprintf("a list of %d", len(v.items))
	case unstable.InlineTable:
		return "a table"
	case unstable.String:
		return fmt.Sprintf("%.60q", v.text)
	}
	return fmt.Sprintf("%.60s", v.text)
}

// fault is a mistake in the entry's value.
func (e entry) fault(advice error) error {
	return fmt.Errorf("%s: %s is %v; %w", e.place, e.key, e.value, advice)
}

func valueOf(n *unstable.Node) value {
	v := value{kind: n.Kind, text: strings.TrimSpace(string(n.Data))}
	for items := n.Children(); n.Kind == unstable.Array && items.Next(); {
		v.items = append(v.items, valueOf(items.Node()))
	}
	return v
}

// flattener lists the entries of a file.
type flattener struct {
	unstable.Parser
	file     string
	entries  []entry
	variants []string // where each begins

	counted, breaks int // how far into the text lines have been counted, and how many ended there
}

// lineOf must be asked in the order of the text. The parser's Shape would count from the start each time.
func (f *flattener) lineOf(r unstable.Range) int {
	f.breaks += bytes.Count(f.Data()[f.counted:r.Offset], []byte("\n"))
	f.counted = int(r.Offset)
	return 1 + f.breaks
}

func flatten(file string, text []byte) (*flattener, error) {
	f := &flattener{file: file}
	section := ""
	for f.Reset(text); f.NextExpression(); {
		n := f.Expression()
		name, place := f.keyOf(n)
		inner, nested := strings.CutPrefix(name, "variant.")
		switch {
		case n.Kind == unstable.KeyValue:
			f.add(section, n)
		case n.Kind == unstable.ArrayTable && name == "variant":
			section, f.variants = variantPrefix(len(f.variants)), append(f.variants, place)
		case name == "variant" || nested && len(f.variants) == 0:
			return nil, fmt.Errorf("%s: begin each variant with [[variant]]", place)
		case nested:
			section = variantPrefix(len(f.variants)-1) + inner + "."
		default:
			section = name + "."
		}
	}
	var syntax *unstable.ParserError
	if errors.As(f.Error(), &syntax) {
		return nil, fmt.Errorf("%s:%d: %w", file, f.Shape(f.Range(syntax.Highlight)).Start.Line, syntax)
	}
	return f, f.repeated()
}

func variantPrefix(n int) string { return "variant." + strconv.Itoa(n) + "." }

func (f *flattener) keyOf(n *unstable.Node) (name, place string) {
	var parts []string
	for key := n.Key(); key.Next(); {
		parts = append(parts, strings.ToLower(strings.TrimSpace(string(key.Node().Data))))
		if place == "" {
			place = fmt.Sprintf("%s:%d", f.file, f.lineOf(key.Node().Raw))
		}
	}
	return strings.Join(parts, "."), place
}

func (f *flattener) add(section string, pair *unstable.Node) {
	name, place := f.keyOf(pair)
	if pair.Value().Kind != unstable.InlineTable {
		f.entries = append(f.entries, entry{place, section + name, valueOf(pair.Value())})
		return
	}
	for inner := pair.Value().Children(); inner.Next(); {
		f.add(section+name+".", inner.Node())
	}
}

// repeated leaves meshd's own tables to package config, where a class may come many times.
func (f *flattener) repeated() error {
	first := map[string]string{}
	for _, e := range f.entries {
		if at, seen := first[e.key]; seen && !slices.Contains(strings.Split(e.key, "."), "meshd") {
			return fmt.Errorf("%s: %.60q was set before, at %s; keep one of the two", e.place, e.key, at)
		}
		first[e.key] = e.place
	}
	return nil
}

// flagEntry reads KEY=VALUE, where the value is TOML or else a bare string.
func flagEntry(flag, assignment string) (entry, error) {
	key, text, ok := strings.Cut(assignment, "=")
	if !ok {
		return entry{}, fmt.Errorf("%s: %.60q must have the form KEY=VALUE", flag, assignment)
	}
	e := entry{flag, strings.ToLower(strings.TrimSpace(key)), value{kind: unstable.String, text: strings.TrimSpace(text)}}
	var p unstable.Parser
	if p.Reset([]byte("v=" + text)); p.NextExpression() {
		if v := valueOf(p.Expression().Value()); !p.NextExpression() && p.Error() == nil {
			e.value = v
		}
	}
	return e, nil
}
