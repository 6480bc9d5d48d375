package doctor

import (
	"regexp"
	"slices"
	"strings"

	"meshd/internal/control"
)

// repeats are the daemon's warnings that a check words in its own way. A pattern's group is what both are about.
var repeats = []struct {
	checks  []Check
	pattern *regexp.Regexp
}{
	{[]Check{Interface}, regexp.MustCompile(`^no interface matches ([^\s,;]+)`)},
	{[]Check{Interface}, regexp.MustCompile(`^(\S+) cannot be used: it must be`)},
	{[]Check{MTU}, regexp.MustCompile(`^(\S+) cannot be used: its MTU`)},
	{[]Check{Networks}, regexp.MustCompile(`^the local network (\S+)`)},
	{[]Check{RPFilter, Forwarding}, regexp.MustCompile(`(net\.ipv[46]\.[^\s,;:=]+)`)},
	{[]Check{Firewall}, regexp.MustCompile(`chain (\S+) of`)},
}

// relay adds a finding for each warning of the running daemon that the checks have not found themselves.
func (r *Report) relay(status *control.Status) {
	found := slices.DeleteFunc(slices.Clone(*r), func(f Finding) bool { return f.Level == OK })
	warnings := status.Warnings
	if len(status.Forwarding) == 0 { // a released daemon gives no verdicts for checkFirewall to report
		warnings = slices.Concat(status.NotRelaying, warnings)
	}
	for _, warning := range warnings {
		if slices.ContainsFunc(found, func(f Finding) bool { return f.says(warning) }) {
			continue
		}
		cause, fix, ok := strings.Cut(warning, "; ")
		if !ok {
			fix = `mend that; "journalctl -u meshd" may say more`
		}
		r.warn(Daemon, cause, strings.TrimPrefix(fix, "run: "))
	}
}

// says reports whether a finding is about the same fault as a warning of the daemon's.
func (f Finding) says(warning string) bool {
	if cause, _, _ := strings.Cut(f.Message, ", so "); strings.Contains(" "+warning, " "+cause) {
		return true
	}
	words := strings.FieldsFunc(f.Message+" "+f.Fix, func(r rune) bool { return strings.ContainsRune(" ,;=", r) })
	for _, repeat := range repeats {
		if m := repeat.pattern.FindStringSubmatch(warning); m != nil && slices.Contains(repeat.checks, f.Check) && slices.Contains(words, m[1]) {
			return true
		}
	}
	return false
}
