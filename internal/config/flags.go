package config

import "strings"

// flags returns one table for each thing said on the command line, in the order that they apply.
func (s Source) flags(found *mistakes) []*value {
	var layers []*value
	layer := func(v *value, path ...string) {
		table := newTable(v.at, inline)
		table.assign(path, v)
		layers = append(layers, table)
	}
	for _, assignment := range s.Set {
		at := place{source: "--set"}
		name, text, hasValue := strings.Cut(assignment, "=")
		if path, ok := parseKey(name); ok && hasValue {
			layer(flagValue(trim(text), at), path...)
		} else if hasValue && hasBareGlob(name) {
			found.add(at, `a key that is a pattern needs quotes, as in --set 'speed."wlan*"=20'`)
		} else {
			found.add(at, `"`+excerpt(assignment)+`" is not KEY=VALUE, such as routing.paths=2`)
		}
	}
	if len(s.Addresses) > 0 {
		layer(bareList(s.Addresses, place{source: "--address"}), "addresses")
	}
	if len(s.Interfaces) > 0 {
		layer(bareList(s.Interfaces, place{source: "command line"}), "interfaces")
	}
	if s.Metrics != nil {
		layer(bare(*s.Metrics, place{source: "--metrics"}), "metrics")
	}
	if s.Join != nil {
		layer(bare(*s.Join, place{source: "--join"}), "wifi", "join")
	}
	return layers
}

// flagValue reads text as TOML, or failing that as a bare string.
func flagValue(text string, at place) *value {
	e, err := parseExpression(join(split("value = "+text)), at)
	if err != nil {
		return unparsed(text, at, err)
	}
	e.value.raw = text
	return e.value
}

func bare(text string, at place) *value {
	return &value{kind: kindBare, at: at, raw: trim(text), text: trim(text)}
}

func bareList(texts []string, at place) *value {
	list := &value{kind: kindList, at: at, raw: strings.Join(texts, " ")}
	for _, text := range texts {
		list.items = append(list.items, bare(text, at))
	}
	return list
}

// commaList reads "a,b" as a list. It also reads "[a,b]", which is what a shell
// leaves of ["a","b"], but knows that from a pattern such as "[ew]lan[01]".
func commaList(text string, at place) []*value {
	if last := len(text) - 1; last > 0 && text[0] == '[' && text[last] == ']' {
		inner := text[1:last]
		if i := strings.IndexAny(inner, "[]"); i < 0 || inner[i] == '[' {
			text = inner
		}
	}
	if trim(text) == "" {
		return nil
	}
	var items []*value
	for item := range strings.SplitSeq(text, ",") {
		items = append(items, flagValue(trim(item), at))
	}
	return items
}
