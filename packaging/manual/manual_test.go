package main

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

// The shell completions list commands and flags without going through the help.
func TestThePageHasAllThatTheShellCompletes(t *testing.T) {
	groff, meshd := need.Program(t, "groff"), labtest.Meshd(t)
	source, err := page(meshd, "../../configs/meshd.toml")
	labtest.Must(t, err)
	var warnings strings.Builder
	render := exec.Command(groff, "-k", "-man", "-ww", "-Tutf8", "-P-cbou")
	render.Stdin, render.Stderr = strings.NewReader(source), &warnings
	text, err := render.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("groff: %v\n%s", err, &warnings)
	}
	complete := func(words ...string) []string {
		out, err := exec.Command(meshd, append([]string{"__completeNoDesc"}, words...)...).Output()
		labtest.Must(t, err)
		return regexp.MustCompile(`(?m)^(--)?[a-z][a-z0-9-]*$`).FindAllString(string(out), -1)
	}
	sections := map[string]string{}
	for _, section := range strings.Split(string(text), "\n   meshd ")[1:] {
		name, body, _ := strings.Cut(section, "\n")
		sections[name] = body
	}
	for _, name := range complete("") {
		if sections[name] == "" {
			t.Errorf("the page has no section on %s", name)
		}
		for _, flag := range complete(name, "--") {
			if flag != "--help" && !regexp.MustCompile(`(?m)^ {7}(-\w, )?`+flag+`\s`).MatchString(sections[name]) {
				t.Errorf("the section on %s lacks %s", name, flag)
			}
		}
	}
	for _, want := range []string{"--state-dir DIR", `--set 'announce=["192.168.1.0/24"]'`, "#trust.threshold = 0.5"} {
		if !strings.Contains(string(text), want) {
			t.Errorf("the page lacks %s", want)
		}
	}
}

func TestTextCannotPassForARequest(t *testing.T) {
	if got, want := escape(".a\n.b \\n\n'c"), "\\&.a\n\\&.b \\en\n\\(aqc"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
