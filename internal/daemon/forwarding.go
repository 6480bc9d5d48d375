package daemon

import (
	"log/slog"
	"slices"
	"strings"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto/clock"
)

// forwardingPeriod is how often forwarding is checked while packets pass. It
// has to be polled, since legacy iptables announces no change.
const forwardingPeriod = 2 * time.Second

// forwardingHost is what a forwardingCheck asks of the network stack.
type forwardingHost interface {
	Carries(rtnl.Family) bool
	CheckForwarding(rtnl.Family) error
}

// forwardingCheck keeps the node from offering to relay what its kernel would drop.
type forwardingCheck struct {
	clock   *clock.Clock
	log     *eventlog.Log
	host    forwardingHost
	changed func(canForward bool)

	checked   time.Time
	obstacles []string // why the kernel does not forward; empty if it does
}

func (f *forwardingCheck) runIfDue() {
	if f.clock.Now().Sub(f.checked) >= forwardingPeriod {
		f.run()
	}
}

func (f *forwardingCheck) run() {
	f.checked = f.clock.Now()
	var reasons []string
	for _, family := range families {
		if !f.host.Carries(family) {
			continue
		}
		if err := f.host.CheckForwarding(family); err != nil {
			reasons = append(reasons, strings.Split(err.Error(), "\n")...)
		}
	}
	for _, reason := range reasons {
		if !slices.Contains(f.obstacles, reason) {
			f.log.Write(slog.LevelWarn, "this node cannot forward, so it does not offer to relay", slog.String("reason", reason))
		}
	}
	if can := len(reasons) == 0; can != (len(f.obstacles) == 0) {
		f.changed(can)
		if can {
			f.log.Info("this node relays again")
		}
	}
	f.obstacles = reasons
}
