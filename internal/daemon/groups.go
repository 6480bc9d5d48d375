package daemon

import (
	"net/netip"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/clock"
	"meshd/internal/wire/ip"
)

// groupsPause is the least time between two readings of the kernel's list that reports cause.
const groupsPause = 20 * time.Millisecond

// groupWatch tells the node which multicast groups the host has joined on mesh0. The kernel's IGMP and
// MLD reports only say when to look: its list is the truth, and each survey reads that too.
type groupWatch struct {
	clock *clock.Clock
	log   *eventlog.Log
	list  func() ([]netip.Addr, error)
	tell  func(time.Time, []netip.Addr)

	timer *clock.Timer
	read  time.Time
}

func newGroupWatch(c *clock.Clock, log *eventlog.Log, list func() ([]netip.Addr, error), tell func(time.Time, []netip.Addr)) *groupWatch {
	w := &groupWatch{clock: c, log: log, list: list, tell: tell}
	w.timer = c.After(0, w.follow)
	return w
}

// takes reports whether a packet from the TUN is a membership report, which goes no further.
func (w *groupWatch) takes(packet []byte) bool {
	if !ip.ReportsMembership(packet) {
		return false
	}
	w.timer.Within(groupsPause - min(w.clock.Since(w.read), groupsPause))
	return true
}

func (w *groupWatch) follow() {
	w.read = w.clock.Now()
	groups, err := w.list()
	if w.log.Failure("cannot follow the host's multicast groups", err); err == nil {
		w.tell(w.read, groups)
	}
}
