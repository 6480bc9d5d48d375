package config

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"meshd/internal/trust"
)

func declared() []string { return namesOf(configSchema.keys) }

// listsEveryKey finds pattern in a file. Its first group must name each key once.
func listsEveryKey(t *testing.T, path, pattern string) [][]string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	matches := regexp.MustCompile(pattern).FindAllStringSubmatch(string(data), -1)
	var listed []string
	for _, match := range matches {
		listed = append(listed, match[1])
	}
	slices.Sort(listed)
	if want := slices.Sorted(slices.Values(declared())); !slices.Equal(listed, want) {
		t.Errorf("%s lists\n%q; want\n%q", path, listed, want)
	}
	return matches
}

func TestReferenceHasEveryKeyAtItsDefault(t *testing.T) {
	const path = "../../configs/meshd.toml"
	same(t, load(t, Source{File: path}), Default())
	uncommented := ""
	for _, match := range listsEveryKey(t, path, `(?m)^#(\S+) = .*\n`) {
		uncommented += match[0][1:]
	}
	enter(t)
	same(t, load(t, file(t, uncommented)), Default())
}

func TestDocsHaveEveryKeyWithItsDefault(t *testing.T) {
	for _, row := range listsEveryKey(t, "../../docs/configuration.md", "(?m)^\\| `(\\S+)` \\|.*\\| `(.*)` \\| (yes|no) \\|$") {
		name, value, reloads := row[1], row[2], row[3] == "yes"
		same(t, load(t, Source{Set: []string{name + "=" + value}}), Default())
		if k := configSchema.keys[slices.Index(declared(), name)]; reloads != (k.needsRestart == nil) {
			t.Errorf("the docs are wrong about whether a reload applies %s", name)
		}
	}
}

func TestShippedConfigsLoad(t *testing.T) {
	paths, err := filepath.Glob("../../configs/*.toml")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found %q, %v", paths, err)
	}
	for _, path := range paths {
		load(t, Source{File: path})
	}
}

func TestPaperConfig(t *testing.T) {
	want := Default()
	want.Node.Paths, want.Node.RequiredTrust = 3, 0.6
	want.Node.Trust = trust.Settings{ControlWeight: 0.6, Window: 500 * time.Second, Threshold: 0.5, Factors: want.Node.Trust.Factors}
	same(t, load(t, Source{File: "../../configs/aotdv-paper.toml"}), want)
}
