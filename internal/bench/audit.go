package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/lab"
)

// audits are what must hold after a soak. The last two need the daemons stopped.
var audits = []struct {
	claim string
	check func(*soaking, context.Context) error
}{
	{"no loop seen", (*soaking).auditLoops},
	{"balanced books", (*soaking).auditBooks},
	{"no leaked goroutine or descriptor", (*soaking).auditHoldings},
	{"no leaked route", (*soaking).auditRoutes},
	{"nothing left after the exit", (*soaking).auditExit},
	{"no data race or panic", (*soaking).auditLogs},
}

// eventually returns the last error of a check that never passed.
func eventually(ctx context.Context, patience time.Duration, check func() error) error {
	deadline := time.Now().Add(patience)
	for {
		err := check()
		if err == nil || time.Now().After(deadline) || sleep(ctx, time.Second/2) != nil {
			return err
		}
	}
}

func (s *soaking) onEveryNode(check func(*lab.Node) error) (err error) {
	for _, node := range s.Nodes() {
		if failure := check(node); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", node.Name, failure))
		}
	}
	return err
}

// auditLoops relies on the lab's speed: a looping packet uses up its hop limit within a millisecond.
func (s *soaking) auditLoops(ctx context.Context) error {
	for _, flow := range s.flows["trusted"] {
		for _, answer := range flow.Errors() {
			if answer.Outcome == lab.Expired {
				return fmt.Errorf("a packet's hop limit ran out at %v, at %v", answer.From, answer.At.Format(time.TimeOnly))
			}
		}
	}
	return s.onEveryNode(func(node *lab.Node) error {
		looped, err := node.Metric(ctx, `meshd_dropped_packets_total{reason="bad_source_route"}`)
		if looped > 0 {
			return fmt.Errorf("%v source routes had a loop", looped)
		}
		return err
	})
}

type account struct {
	Balance int64 `json:"balance"`
	Reports int   `json:"unsettled_reports"`
}

func accounts(ctx context.Context, node *lab.Node) (list []account, err error) {
	text, err := node.Daemon.Ask(ctx, "ledger", "--json")
	if err == nil {
		err = json.Unmarshal(text, &list)
	}
	return list, err
}

func (s *soaking) auditBooks(ctx context.Context) error {
	return eventually(ctx, 2*time.Minute, func() error {
		list, err := accounts(ctx, s.Node(bankNode))
		if err != nil {
			return err
		}
		var earned, owed int64
		for _, a := range list {
			earned, owed = earned+max(a.Balance, 0), owed-min(a.Balance, 0)
		}
		if earned != owed || earned == 0 {
			return fmt.Errorf("at the bank, relays have earned %d and senders owe %d", earned, owed)
		}
		return s.onEveryNode(func(node *lab.Node) error {
			own, err := accounts(ctx, node)
			if slices.ContainsFunc(own, func(a account) bool { return a.Reports > 0 }) {
				return errors.New("reports are still unsettled")
			}
			return err
		})
	})
}

// holdings are what a daemon could leak.
type holdings struct{ goroutines, descriptors float64 }

func held(ctx context.Context, node *lab.Node) (holdings, error) {
	goroutines, err := node.Metric(ctx, "go_goroutines")
	descriptors, failure := node.Metric(ctx, "process_open_fds")
	// The ledger's file is opened when it is first needed, and then stays open, once.
	open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", node.Daemon.PID()))
	if slices.ContainsFunc(open, func(fd string) bool {
		target, _ := os.Readlink(fd)
		return filepath.Base(target) == "ledger.db"
	}) {
		descriptors--
	}
	return holdings{goroutines, descriptors}, errors.Join(err, failure)
}

func (s *soaking) auditHoldings(ctx context.Context) error {
	return s.onEveryNode(func(node *lab.Node) error {
		return eventually(ctx, 10*time.Second, func() error {
			now, err := held(ctx, node)
			if young := s.young[node.ID]; now.goroutines > young.goroutines || now.descriptors > young.descriptors {
				return fmt.Errorf("it had %+v, and has %+v", young, now)
			}
			return err
		})
	})
}

func (s *soaking) auditRoutes(ctx context.Context) error {
	return s.onEveryNode(func(node *lab.Node) error {
		return eventually(ctx, 10*time.Second, func() error {
			installed, err := hostRoutes(node, kernel.MeshTable)
			snapshot, failure := control.Fetch(ctx, node.Socket())
			if err = errors.Join(err, failure); err != nil {
				return err
			}
			for _, addr := range installed {
				if !slices.ContainsFunc(snapshot.Routes, func(r control.Route) bool { return r.Destination == addr.String() }) {
					return fmt.Errorf("the kernel has a route to %v, of which the daemon does not know", addr)
				}
			}
			return nil
		})
	})
}

func (s *soaking) auditExit(context.Context) error {
	return s.onEveryNode(func(node *lab.Node) error {
		err := node.Daemon.Stop()
		left, failure := node.Footprint()
		if left = slices.DeleteFunc(left, func(line string) bool { return slices.Contains(s.pristine[node.ID], line) }); len(left) > 0 {
			return fmt.Errorf("it left %q", left)
		}
		return errors.Join(err, failure)
	})
}

func (s *soaking) auditLogs(context.Context) (err error) {
	for _, process := range s.Processes() {
		if report := process.Alarm(); report != "" {
			err = errors.Join(err, fmt.Errorf("%s:%s", process.Name, report))
		}
	}
	return err
}
