// Package labtest ties a lab to a test. A package that uses it has
//
//	func TestMain(m *testing.M) { need.Main(m) }
package labtest

import (
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/need"
)

// logTail is how many bytes of each program's log a failed test shows.
const logTail = 4000

// New builds a lab that ends with the test, or skips where there can be none.
// The test fails if a program in the lab reports a data race or panics, and a
// failed test shows the end of every program's log.
func New(t testing.TB, config lab.Config) *lab.Lab {
	t.Helper()
	need.Namespaces(t)
	l, err := lab.New(config)
	Must(t, err)
	t.Cleanup(func() {
		reviewLogs(t, l.Processes())
		if err := l.Close(); err != nil {
			t.Errorf("close the lab: %v", err)
		}
	})
	return l
}

// Mesh is New with meshd ready on every node, with those KEY=VALUE settings.
func Mesh(t testing.TB, config lab.Config, settings ...string) *lab.Lab {
	t.Helper()
	l := New(t, config)
	Must(t, l.StartDaemons(t.Context(), lab.DaemonOptions{Binary: Meshd(t), Set: settings}))
	return l
}

func reviewLogs(t testing.TB, processes []*lab.Process) {
	for _, p := range processes {
		if report := p.Alarm(); report != "" {
			t.Errorf("%s:%s", p.Name, report)
		}
	}
	if !t.Failed() {
		return
	}
	for _, p := range processes {
		log := p.Log()
		t.Logf("%s:\n%s", p.Name, log[max(0, len(log)-logTail):])
	}
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Await ends the test unless cond comes to hold in time. What names it.
func Await(t testing.TB, timeout time.Duration, what string, cond func() bool) {
	t.Helper()
	if err := lab.Await(t.Context(), timeout, cond); err != nil {
		t.Fatalf("waiting for %s: %v", what, err)
	}
}
