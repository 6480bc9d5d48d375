// Command manual prints the man page meshd(8). It takes the commands from
// meshd's own help and the keys from the reference config, so that the page
// cannot go stale.
package main

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

//go:embed meshd.8.in
var frame string

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: manual MESHD REFERENCE-CONFIG")
		os.Exit(2)
	}
	text, err := page(os.Args[1], os.Args[2])
	if err == nil {
		_, err = os.Stdout.WriteString(text)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "manual:", err)
		os.Exit(1)
	}
}

func page(meshd, reference string) (string, error) {
	keys, err := os.ReadFile(reference)
	if err != nil {
		return "", err
	}
	version, err := exec.Command(meshd, "--version").Output()
	if err != nil {
		return "", fmt.Errorf("run %s --version: %w", meshd, err)
	}
	commands, err := readCommands(meshd)
	if err != nil {
		return "", err
	}
	var synopsis, sections strings.Builder
	for _, c := range commands[1:] {
		if len(c.path) == 1 {
			fmt.Fprintf(&synopsis, ".TP\n.B meshd %s\n%s\n", escape(c.path[0]), escape(c.summary))
		}
		sections.WriteString(c.roff())
	}
	return strings.NewReplacer(
		"@VERSION@", strings.TrimSpace(string(version)),
		"@DESCRIPTION@\n", prose(commands[0].description),
		"@SYNOPSIS@\n", synopsis.String(),
		"@COMMANDS@\n", sections.String(),
		"@KEYS@\n", verbatim(string(keys)),
	).Replace(frame), nil
}
