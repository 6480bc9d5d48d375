package doctor

import (
	"fmt"
	"strings"
)

// Check is what a Finding is about.
type Check string

// The checks.
const (
	Daemon     Check = "daemon"
	Privileges Check = "privileges"
	TUN        Check = "tun"
	Config     Check = "config"
	Interface  Check = "interface"
	MTU        Check = "mtu"
	Mode       Check = "mode"
	RFKill     Check = "rfkill"
	Cell       Check = "cell"
	Power      Check = "power_save"
	Monitor    Check = "monitor"
	Firewall   Check = "firewall"
	RPFilter   Check = "rp_filter"
	Forwarding Check = "forwarding"
	Networks   Check = "networks"
	Names      Check = "names"
)

// Level is how bad a Finding is.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // the mesh works less well than it might, or the check could not be made
	Problem Level = "problem" // meshd will not start, or some traffic will not pass
)

// Finding is one result of a check.
type Finding struct {
	Check   Check  `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Fix     string `json:"fix,omitempty"` // empty only if all is well
}

// Report lists findings in the order of the checks.
type Report []Finding

func (r *Report) ok(check Check, message string) { *r = append(*r, Finding{check, OK, message, ""}) }

func (r *Report) warn(check Check, message, fix string) {
	*r = append(*r, Finding{check, Warning, message, fix})
}

func (r *Report) problem(check Check, message, fix string) {
	*r = append(*r, Finding{check, Problem, message, fix})
}

func (r *Report) unchecked(check Check, err error) {
	r.warn(check, "not checked: "+err.Error(), "run this again, with sudo")
}

// Err returns nil unless there is a Problem.
func (r Report) Err() error {
	problems := 0
	for _, f := range r {
		if f.Level == Problem {
			problems++
		}
	}
	switch problems {
	case 0:
		return nil
	case 1:
		return fmt.Errorf("found %d problem", problems)
	default:
		return fmt.Errorf("found %d problems", problems)
	}
}

// String gives each finding a line, and its fix another.
func (r Report) String() string {
	const row = "%-8s %-11s %s\n"
	var b strings.Builder
	for _, f := range r {
		fmt.Fprintf(&b, row, f.Level, f.Check, f.Message)
		if f.Fix != "" {
			fmt.Fprintf(&b, row, "", "", "fix: "+f.Fix)
		}
	}
	return b.String()
}
