package release

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
)

// run returns what a version prints for a command that needs no daemon.
func (v version) run(t *testing.T, args ...string) string {
	t.Helper()
	out, err := output(exec.CommandContext(t.Context(), v.binary, args...))
	if err != nil {
		t.Errorf("%s: %v", v.name, err)
	}
	return string(out)
}

// commentedKey matches a key that the reference config shows at its default.
var commentedKey = regexp.MustCompile(`(?m)^#([a-z][\w.]* = )`)

func TestReleasedConfigsAreAccepted(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		reference, err := os.ReadFile(filepath.Join(released.source, "configs", "meshd.toml"))
		must(t, err)
		if !commentedKey.Match(reference) {
			t.Fatal("the released reference config shows no key")
		}
		everyKey := filepath.Join(t.TempDir(), "every-key.toml")
		must(t, os.WriteFile(everyKey, commentedKey.ReplaceAll(reference, []byte("$1")), 0o600))
		examples, err := filepath.Glob(filepath.Join(released.source, "configs", "*.toml"))
		must(t, err)
		for _, file := range append(examples, everyKey) {
			released.run(t, "check-config", file)
			today.run(t, "check-config", file)
		}
	})
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z][a-z-]+) +[A-Z]`)
	helpFlag    = regexp.MustCompile(`(?m)^  (?:-\w,|   ) (--[a-z-]+)`)
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		commands := submatches(helpCommand, released.run(t, "--help"))
		if !slices.Contains(commands, "run") {
			t.Fatalf("the released help was misread: its commands are %v", commands)
		}
		for _, command := range commands {
			flags := submatches(helpFlag, released.run(t, command, "--help"))
			if !slices.Contains(flags, "--help") {
				t.Fatalf("the released help was misread: the flags of %s are %v", command, flags)
			}
			remaining := submatches(helpFlag, today.run(t, command, "--help"))
			for _, flag := range flags {
				if !slices.Contains(remaining, flag) {
					t.Errorf("meshd %s has lost %s", command, flag)
				}
			}
		}
	})
}

// submatches returns the first group of every match.
func submatches(pattern *regexp.Regexp, text string) (groups []string) {
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	return groups
}
