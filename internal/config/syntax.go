package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"
)

const curlyQuotes = "“”„‟‘’‚‛«»"

// parse returns a file's top-level table.
func parse(file string, statements []statement, found *mistakes) *value {
	root := newTable(place{file, 1}, inline)
	table := root
	for _, s := range statements {
		text, at := trim(s.text), place{file, s.line}
		if text == "" {
			continue
		}
		e, err := parseExpression(text, at)
		switch {
		case err == nil && e.value == nil:
			table = root.open(e.path, e.repeated, at)
		case err == nil:
			table.assign(e.path, e.value)
		case strings.HasPrefix(text, "```"):
			found.add(at, "this line is a Markdown fence, copied along with the settings; delete it")
		case text[0] == '[':
			found.add(at, "this line is not a [section] header; "+diagnose(text, err))
			table = newTable(at, header) // its keys cannot be judged
		default:
			// With a sound key, the mistake is reported by whoever knows what that key allows.
			name, rest, hasValue := strings.Cut(text, "=")
			if path, ok := parseKey(name); ok && hasValue {
				table.assign(path, unparsed(trim(rest), at, err))
			} else if hasValue && hasBareGlob(name) {
				found.add(at, `a key that is a pattern needs quotes, as in "wlan*" = 20`)
			} else {
				found.add(at, "this line is not key = value, a [section] or a # comment; "+diagnose(text, err))
			}
		}
	}
	return root
}

func hasBareGlob(key string) bool {
	return strings.ContainsAny(key, "*?") && !strings.ContainsAny(trim(key), `"' `+curlyQuotes)
}

// unparsed holds a value that is not TOML.
func unparsed(raw string, at place, err error) *value {
	meantAsTOML := strings.ContainsAny(raw, `"'[]{}`)
	if at.isFlag() { // in a flag, a bare path may have an apostrophe, and a bare pattern may have brackets
		meantAsTOML = strings.Contains(raw, `"`) || strings.HasPrefix(strings.TrimLeft(raw, "[ "), "'")
	}
	if meantAsTOML || strings.ContainsAny(raw, curlyQuotes) || !utf8.ValidString(raw) {
		why := diagnose(raw, err)
		if strings.HasPrefix(raw, "[") && strings.HasSuffix(raw, "]") && !strings.ContainsAny(raw, `"'=`+curlyQuotes) {
			why = `text in a list needs quotes, as in ["a", "b"]`
		}
		return &value{kind: kindMalformed, at: at, raw: raw, text: why}
	}
	return &value{kind: kindBare, at: at, raw: raw, text: raw}
}

// diagnose names the likely cause of a syntax error, where the parser would name only its effect.
func diagnose(text string, err error) string {
	switch {
	case !utf8.ValidString(text):
		return "it has bytes that are not UTF-8; save the file as UTF-8"
	case strings.ContainsAny(text, curlyQuotes):
		return `it has curly quotes; type straight ones (") instead`
	case strings.Count(text, `"`)%2 != 0:
		return "a quote is not closed"
	case strings.Count(text, "[") > strings.Count(text, "]"):
		return "a [ is not closed"
	}
	return "TOML's parser says: " + excerpt(err.Error())
}

// expression is a header, or with a value, an assignment.
type expression struct {
	path     []string
	repeated bool // [[path]]
	value    *value
}

// parseKey reads a dotted key.
func parseKey(text string) ([]string, bool) {
	e, err := parseExpression(trim(text)+" = 0", place{})
	return e.path, err == nil && e.value != nil
}

// parseExpression parses text, which starts at the given place and must hold exactly one.
func parseExpression(text string, at place) (expression, error) {
	c := converter{text: text, start: at}
	for i := range len(text) {
		if text[i] == '\n' {
			c.breaks = append(c.breaks, i)
		}
	}
	var p unstable.Parser
	p.Reset([]byte(text))
	var e expression
	count := 0
	for ; p.NextExpression(); count++ {
		node := p.Expression()
		e = expression{path: pathOf(node), repeated: node.Kind == unstable.ArrayTable}
		if node.Kind == unstable.KeyValue {
			e.value = c.assigned(node)
		}
	}
	if failure, ok := errors.AsType[*unstable.ParserError](p.Error()); ok && len(failure.Highlight) > 0 {
		if where := c.place(p.Range(failure.Highlight)); where != at {
			return e, fmt.Errorf("on line %d, %w", where.line, failure)
		}
	}
	if p.Error() == nil && count != 1 {
		return e, errors.New("expected one value")
	}
	return e, p.Error()
}

func pathOf(node *unstable.Node) []string {
	var path []string
	for key := node.Key(); key.Next(); {
		path = append(path, fold(string(key.Node().Data)))
	}
	return path
}

// converter copies values out of the parser's nodes, which last only until the next expression.
type converter struct {
	text   string
	start  place
	breaks []int // offsets of line breaks
}

func (c *converter) place(r unstable.Range) place {
	if c.start.isFlag() {
		return c.start
	}
	lines, _ := slices.BinarySearch(c.breaks, int(r.Offset))
	return place{c.start.source, c.start.line + lines}
}

// assigned returns the value of a key-value node.
func (c *converter) assigned(node *unstable.Node) *value {
	v := c.convert(node.Value(), c.place(node.Raw))
	if v.kind == kindList { // the parser gives a list no range of its own
		_, raw, _ := strings.Cut(c.text[node.Raw.Offset:][:node.Raw.Length], "=")
		v.raw = trim(raw)
	}
	return v
}

var scalarKinds = map[unstable.Kind]kind{
	unstable.String: kindString, unstable.Integer: kindInteger, unstable.Float: kindFloat, unstable.Bool: kindBool,
	unstable.LocalDate: kindDate, unstable.LocalTime: kindDate, unstable.LocalDateTime: kindDate, unstable.DateTime: kindDate,
}

func (c *converter) convert(node *unstable.Node, near place) *value {
	switch node.Kind {
	case unstable.Array:
		list := &value{kind: kindList, at: near, raw: "a list"}
		for item := node.Children(); item.Next(); {
			list.items = append(list.items, c.convert(item.Node(), near))
		}
		return list
	case unstable.InlineTable:
		table := newTable(c.place(node.Raw), inline)
		for pair := node.Children(); pair.Next(); {
			if pair.Node().Kind == unstable.KeyValue {
				table.assign(pathOf(pair.Node()), c.assigned(pair.Node()))
			}
		}
		return table
	}
	return &value{
		kind: scalarKinds[node.Kind], at: c.place(node.Raw),
		raw: c.text[node.Raw.Offset:][:node.Raw.Length], text: trim(string(node.Data)),
	}
}
