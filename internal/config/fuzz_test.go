package config

import (
	"regexp"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
)

var placed = regexp.MustCompile(`^(f:[1-9]\d*: |--set: |and \d+ more$)`)

// FuzzLoad checks that every error has a place, and that what is accepted is in
// range and, once tidied, is TOML to the library's own decoder.
func FuzzLoad(f *testing.F) {
	for _, save := range editors {
		f.Add([]byte(save(everyKey)), "announce=[10.1.0.0/16,::/0]")
	}
	for _, wrong := range wrongFiles(f) {
		f.Add([]byte(wrong.text), `routing={paths=2}`)
	}
	f.Add([]byte(everyStrategyKey), `class=[{mark=1}]`)
	f.Add([]byte(everyClassKey), "reliable.min_factor=2")
	// Without the mesh key's check, a path that the fuzzer invents is never opened.
	offline := schema[Config]{keys: configSchema.keys, checks: crossChecks}
	f.Fuzz(func(t *testing.T, data []byte, set string) {
		c := Default()
		text, err := decodeText("f", data)
		if err == nil {
			var found mistakes
			layers := append([]*value{parse("f", split(text), &found)}, Source{Set: []string{set}}.flags(&found)...)
			offline.read(&c, newScope("", nil, &found), layers...)
			err = found.err()
		}
		if err != nil {
			for line := range strings.SplitSeq(err.Error(), "\n") {
				if !placed.MatchString(line) || line != printable(line) || len(line) > 1500 {
					t.Fatalf("a bad message: %q", line)
				}
			}
			return
		}
		if err := toml.Unmarshal([]byte(join(split(text))), &struct{}{}); err != nil {
			t.Fatalf("accepted what is not TOML: %v", err)
		}
		n := c.Node
		inRange := n.Paths >= 1 && n.RouteLifetime > 0 && n.Trust.Window > 0 &&
			n.Trust.Threshold >= 0 && n.Trust.Threshold < n.RequiredTrust && n.RequiredTrust <= 1 &&
			n.Prefix4.Addr().Is4() && n.Prefix6.Addr().Is6()
		for _, addr := range n.Addresses {
			inRange = inRange && n.InMesh(addr)
		}
		for _, class := range n.Classes {
			inRange = inRange && class.Name != "" && class.Split.Interval >= 1 && ruleCount(class.Match) <= maxRules
		}
		if !inRange {
			t.Fatalf("accepted %+v", n)
		}
	})
}
