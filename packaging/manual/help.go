package main

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// command is what --help says about one.
type command struct {
	path                 []string
	summary, description string
	sections             map[string]string // by heading
}

var heading = regexp.MustCompile(`(?m)^([A-Z][A-Za-z ]*):\n`)

// readCommands returns the command at path, followed by all those below it.
func readCommands(meshd string, path ...string) ([]command, error) {
	help, err := exec.Command(meshd, slices.Concat(path, []string{"--help"})...).Output()
	if err != nil {
		return nil, fmt.Errorf("ask %s for help on %q: %w", meshd, path, err)
	}
	description, rest, found := strings.Cut(string(help), "\nUsage:\n")
	if !found {
		return nil, fmt.Errorf("the help on %q has no usage line", path)
	}
	rest, _, _ = strings.Cut("Usage:\n"+rest, "\nUse \"")
	c := command{path: path, description: description, sections: map[string]string{}}
	bodies := heading.Split(rest, -1)
	for i, match := range heading.FindAllStringSubmatch(rest, -1) {
		c.sections[match[1]] = bodies[i+1]
	}
	commands := []command{c}
	if slices.Equal(path, []string{"completion"}) {
		return commands, nil // the package installs what its subcommands explain
	}
	for line := range strings.Lines(c.sections["Available Commands"]) {
		name, summary, _ := strings.Cut(strings.TrimSpace(line), " ")
		if name == "" {
			continue
		}
		below, err := readCommands(meshd, slices.Concat(path, []string{name})...)
		if err != nil {
			return nil, err
		}
		below[0].summary = strings.TrimSpace(summary)
		commands = append(commands, below...)
	}
	return commands, nil
}
