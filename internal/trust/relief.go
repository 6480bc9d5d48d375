package trust

import (
	"slices"
	"time"
)

const (
	loadPeriod = 2 * time.Second
	// reliefLasts is the least time for which a neighbour is asked to go another
	// way. Taking it back sooner would only move its routes to and fro.
	reliefLasts = time.Minute
)

// relief is justified selfishness: a busy node openly names foes, so that some
// of the traffic goes round it.
type relief struct {
	// LowBattery asks every neighbour to go another way.
	LowBattery bool
	measured   time.Time
}

// shed adds or takes back one relieved neighbour each period.
func (c *Community) shed(now time.Time) {
	elapsed := now.Sub(c.measured)
	if elapsed < loadPeriod {
		return
	}
	var load int
	var heaviest, oldest *member
	for _, m := range c.members {
		load += m.load
		switch {
		case !m.present || c.exempt(m):
		case c.LowBattery:
			m.relieved = now.Add(-reliefLasts)
		case !m.relieved.IsZero():
			if oldest == nil || m.relieved.Before(oldest.relieved) {
				oldest = m
			}
		case m.load > 0 && (heaviest == nil || c.burden(m) > c.burden(heaviest)):
			heaviest = m
		}
	}
	rate, limit := float64(load)/elapsed.Seconds(), float64(c.Settings.LoadLimit)
	lightlyLoaded := limit == 0 || rate < limit/2
	switch {
	case limit > 0 && rate > limit && heaviest != nil:
		heaviest.relieved = now
	case oldest != nil && now.Sub(oldest.relieved) >= reliefLasts && lightlyLoaded:
		oldest.relieved = time.Time{}
	}
	for _, m := range c.members {
		m.load = 0
	}
	c.measured = now
}

// burden ranks neighbours for relief by their load. One that another busy
// neighbour has named already comes last, so that it keeps a way through.
func (c *Community) burden(m *member) int {
	if slices.ContainsFunc(c.members, func(r *member) bool {
		return r.present && r.state != nil && slices.Contains(r.state.Relieved, m.id)
	}) {
		return 0
	}
	return m.load
}

// onlyBusy reports whether a neighbour's foes are by justified selfishness, which costs it no standing.
func (c *Community) onlyBusy(m *member) bool {
	return m.state != nil && slices.Contains(m.state.Relieved, c.self)
}
