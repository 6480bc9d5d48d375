package witness

import (
	"slices"
	"time"

	"meshd/internal/wire"
)

// A source gives a failing path up at once, unless others may be repairing it: a split path's managers,
// relays in a dense neighbourhood, or relays among moving nodes. Then it waits to see the failure again, for as long as a repair may take.

const (
	localRepair = 2 * time.Second
	churnRepair = 8 * time.Second
	// Trouble is over after relapse with arrivals and no sign of failure. If it goes on for
	// longestTrouble, the source acts even though the relays on its route keep changing.
	relapse        = 12 * time.Second
	longestTrouble = 30 * time.Second
	longestJam     = time.Minute // the same while this node's own queue is backed up
	leastSigns     = 3
)

// symptoms are the signs of failure that a flow has shown lately.
type symptoms struct {
	began, last time.Time
	relieved    bool // packets have arrived since the last sign
	// relays have been on every failing route since that moment, and signs is how many those were.
	relays []wire.NodeID
	since  time.Time
	signs  int
}

// repairTime is how long others may need to repair the flow's path. It is zero where nobody else would.
func (f *flow) repairTime(now time.Time) time.Duration {
	switch {
	case f.via.Neighborhood().Churning(now):
		return churnRepair
	case f.pinned || now.Sub(f.audit.failed) < longestTrouble: // no relay can, or they have had their chance
		return 0
	case f.split || f.via.Medium().LeaveUntried:
		return localRepair
	}
	return 0
}

// persists notes a sign that a route fails, and reports whether a repair that takes so long would have ended it by now.
func (t *symptoms) persists(now time.Time, route wire.Route, repair time.Duration, jammed bool) bool {
	if repair == 0 {
		return true
	}
	if t.began.IsZero() || t.relieved && now.Sub(t.last) > relapse {
		*t = symptoms{began: now}
	}
	t.last, t.relieved = now, false
	t.relays = slices.DeleteFunc(t.relays, func(id wire.NodeID) bool { return !slices.Contains(route, id) })
	if len(t.relays) == 0 {
		t.relays, t.since, t.signs = slices.Clone(route[1:len(route)-1]), now, 0
	}
	if jammed {
		return now.Sub(t.began) >= longestJam
	}
	t.signs++
	return t.signs >= leastSigns && now.Sub(t.since) >= repair || now.Sub(t.began) >= longestTrouble
}
