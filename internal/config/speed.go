package config

import (
	"fmt"
	"slices"
	"strings"

	"meshd/internal/kernel/selection"
	"meshd/internal/wire"
)

// The range of a speed, in Mbit/s: about what a wire.Speed can hold.
const leastSpeed, mostSpeed = 0.01, 20_000

// speedKeys has one key, a table whose own keys are the operator's. Each --set adds to the file's.
var speedKeys = []key[Config]{{
	name:    "speed",
	set:     func(c *Config, s *setting) { c.Speeds = append(c.Speeds, speeds(s)...) },
	differs: differsIn(func(c *Config) *selection.Speeds { return &c.Speeds }),
}}

func speeds(s *setting) (rules selection.Speeds) {
	if s.kind != kindTable {
		s.reject("it must give interfaces their speeds in Mbit/s, as in speed.eth0 = 50")
		return nil
	}
	first := map[string]*value{}
	for _, e := range leaves(s.value) {
		item := &setting{name: s.name + "." + dotted([]string{e.name}), value: e.value, scope: s.scope}
		if earlier := first[e.name]; earlier != nil {
			item.duplicates(earlier)
		}
		first[e.name] = e.value
		switch mistake := interfaceMistake(e.name); {
		case s.origin == header && slices.Contains(s.scope.keys, e.name):
			s.scope.markMisspelt(e.name)
			s.scope.found.add(e.at, fmt.Sprintf("%s is no interface; %s", e.name, moveAbove(s.value, e.name)))
		case mistake != "":
			s.scope.found.add(e.at, fmt.Sprintf("the key %s names no interface; %s", excerpt(item.name), mistake))
		default:
			item.read(func() { rules = append(rules, selection.SpeedRule{Pattern: e.name, Speed: megabits(item)}) })
		}
	}
	return rules
}

// leaves returns a table's values under their dotted names, since TOML takes a VLAN's name, eth0.7, for two keys.
func leaves(table *value) (all []entry) {
	for _, e := range table.entries {
		if e.kind != kindTable || len(e.entries) == 0 {
			all = append(all, e)
			continue
		}
		for _, inner := range leaves(e.value) {
			all = append(all, entry{e.name + "." + inner.name, inner.value})
		}
	}
	return all
}

func megabits(s *setting) wire.Speed {
	x, isNumber := s.asNumber()
	switch inRange := x == 0 || x >= leastSpeed && x <= mostSpeed; {
	case !isNumber && strings.Contains(s.text, ","):
		s.reject("it must be a number of Mbit/s, written like 5.5 or 1000")
	case !isNumber:
		s.reject("it must be a number of Mbit/s, such as 50, with no unit or quotes")
	case !inRange:
		s.reject(fmt.Sprintf("it is in Mbit/s, and must be between %v and %v, or 0 to leave it to meshd", leastSpeed, mostSpeed))
	}
	return wire.SpeedOf(1e6 * x)
}
