package config

import (
	"strconv"
	"strings"
)

// Document is a TOML file of another kind, such as a scenario, in which some
// tables hold meshd's settings. The rest of it is for its owner to judge.
type Document struct {
	text string
	root *value
}

// ParseDocument reads data as leniently as a config file. The file's name
// appears in errors, and relative paths start from its directory.
func ParseDocument(file string, data []byte) (*Document, error) {
	text, err := decodeText(file, data)
	if err != nil {
		return nil, err
	}
	var found mistakes
	statements := split(text)
	root := parse(file, statements, &found)
	if err := found.err(); err != nil {
		return nil, err
	}
	return &Document{text: join(statements), root: root}, nil
}

// TOML returns the document as plain UTF-8, line for line, for its owner's decoder.
func (d *Document) TOML() []byte { return []byte(d.text) }

// Load applies the named tables to the defaults, in order, and then set, as
// --set would. A name is dotted, and counts from 0 in an array of tables:
// "meshd", "node.2.meshd". A table that is absent is empty.
func (d *Document) Load(tables, set []string) (Config, error) {
	var found mistakes
	var layers []*value
	for _, name := range tables {
		for i, v := range d.root.find(strings.Split(name, ".")) {
			switch {
			case v.kind != kindTable:
				found.add(v.at, name+" is "+excerpt(v.raw)+"; it must be a table of meshd's settings")
			case i > 0:
				found.add(v.at, "the section "+name+" was begun earlier; keep its keys together")
			default:
				layers = append(layers, v)
			}
		}
	}
	return resolve(append(layers, Source{Set: set}.flags(&found)...), &found)
}

// find returns what is at path, or the scalar that stands in the way.
func (v *value) find(path []string) []*value {
	if len(path) == 0 || v.kind != kindTable && v.kind != kindList {
		return []*value{v}
	}
	if i, err := strconv.Atoi(path[0]); err == nil && i >= 0 && i < len(v.items) {
		return v.items[i].find(path[1:])
	}
	var matches []*value
	for _, e := range v.entries {
		if e.name == fold(path[0]) {
			matches = append(matches, e.find(path[1:])...)
		}
	}
	return matches
}
