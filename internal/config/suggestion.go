package config

import (
	"fmt"
	"slices"
	"strings"

	"meshd/internal/spelling"
)

// unknown reports an entry of table that the schema lacks, and what it may have meant.
func (in *scope) unknown(table *value, section []string, e entry) {
	if e.origin == header || e.origin == parentHeader {
		in.unknownSection(append(slices.Clip(section), e.name), e.at)
		return
	}
	written := []string{e.name}
	for v := e.value; v.origin == dottedKey; v = v.entries[0].value {
		written = append(written, v.entries[0].name)
	}
	name := dotted(slices.Concat(section, written))
	report := func(advice string) { in.found.add(e.at, "unknown key "+excerpt(in.prefix+name)+"; "+advice) }

	// A header's reach is easy to overlook: it lasts until the next header.
	for home := in; home != nil && table.origin == header; home = home.outer {
		if meant := dotted(written); slices.Contains(home.keys, meant) {
			home.markMisspelt(meant)
			report(moveAbove(table, meant))
			return
		}
	}
	if in.outer != nil && slices.Contains(in.outer.keys, name) { // a top-level key was written in an inline table, or in a nested section
		in.outer.markMisspelt(name)
		report(name + " is a key of the top level, so set it there")
		return
	}
	meant := in.guess(name, written[len(written)-1])
	in.markMisspelt(meant)
	home, leaf := cutLast(meant)
	inWrongSection := home != "" && home != dotted(section) && leaf == dotted(written)
	switch {
	case meant == "":
		report("the keys here are " + series(in.choices(section), "and"))
	case inWrongSection && !e.at.isFlag():
		report(fmt.Sprintf("%s belongs in the section [%s], as %[2]s.%[1]s", leaf, in.prefix+home))
	default:
		report("did you mean " + in.prefix + meant + "?")
	}
}

func moveAbove(section *value, key string) string {
	return fmt.Sprintf("TOML puts every key after %s (line %d) in that section, so move %s above it", excerpt(section.raw), section.at.line, key)
}

func (in *scope) unknownSection(path []string, at place) {
	var sections []string
	for _, name := range in.keys {
		if section, _ := cutLast(name); section != "" && !slices.Contains(sections, section) {
			sections = append(sections, section)
		}
	}
	advice := "there are none here"
	if meant := spelling.Closest(dotted(path), slices.Concat(sections, in.keys)); meant != "" {
		in.markMisspelt(meant)
		advice = "did you mean " + in.prefix + meant + "?"
	} else if len(sections) > 0 {
		advice = "the sections are " + series(sections, "and")
	}
	in.found.add(at, "unknown section ["+excerpt(in.prefix+dotted(path))+"]; "+advice)
}

func (in *scope) markMisspelt(name string) {
	if !slices.Contains(in.misspelt, name) {
		in.misspelt = append(in.misspelt, name)
	}
}

// guess returns the key that is spelt most like name, or else ends most like it.
func (in *scope) guess(name, leaf string) string {
	leaves := make([]string, len(in.keys))
	for i, k := range in.keys {
		_, leaves[i] = cutLast(k)
	}
	// A long section name that matches must not make up for a leaf that does not.
	nearLeaf := spelling.Closest(leaf, leaves)
	if meant := spelling.Closest(name, in.keys); meant != "" {
		if _, its := cutLast(meant); spelling.Closest(leaf, []string{its}) != "" || spelling.Distance(name, meant) <= 2 {
			return meant
		}
	}
	if i := slices.Index(leaves, nearLeaf); i >= 0 {
		return in.keys[i]
	}
	return ""
}

// choices lists what a section can hold, with a section inside it as one name.
func (in *scope) choices(section []string) []string {
	prefix := ""
	if len(section) > 0 {
		prefix = dotted(section) + "."
	}
	var names []string
	for _, name := range in.members(prefix) {
		if inner, _, nested := strings.Cut(name, "."); nested {
			name = inner + ".*"
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// cutLast splits a declared name into its section, if any, and the rest.
func cutLast(name string) (section, leaf string) {
	i := strings.LastIndexByte(name, '.')
	return name[:max(i, 0)], name[i+1:]
}
