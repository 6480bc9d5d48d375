package trust

import (
	"time"

	"meshd/internal/wire"
)

// Saved is what survives a restart of one node's record. Its times are what
// was left to run, since a Pi's clock cannot say how long it was off.
type Saved struct {
	ID            wire.NodeID
	MAC           wire.MAC
	Control, Data Tally
	Trust         Trust // of a convict; anyone else's follows from the tallies
	HoldDown      time.Duration
	Strikes       int
	Probation     time.Duration
}

// Save returns every record.
func (t *Table) Save(now time.Time) []Saved {
	left := func(until time.Time) time.Duration { return max(0, until.Sub(now)) }
	saved := make([]Saved, len(t.records))
	for i, r := range t.records {
		r.update(now, t)
		saved[i] = Saved{
			ID: r.id, MAC: r.mac, Trust: r.value,
			Control: t.Tally(now, r.id, Control).unexplained(), Data: t.Tally(now, r.id, Data).unexplained(),
			HoldDown: left(r.until), Probation: left(r.probation),
		}
		if now.Sub(r.until) <= pardon {
			saved[i].Strikes = r.strikes
		}
	}
	return saved
}

// unexplained returns the tally that would give the same ratio on a clean link.
func (t Tally) unexplained() Tally {
	total := t.Forwarded + t.Dropped
	dropped := int((1-t.Ratio())*float64(total) + 0.5)
	return Tally{Forwarded: total - dropped, Dropped: dropped}
}

// Restore takes back what Save returned.
func (t *Table) Restore(now time.Time, saved []Saved) {
	for _, s := range saved {
		r := t.record(now, s.ID)
		r.mac, r.probation = s.MAC, now.Add(min(s.Probation, repeatProbation))
		r.history[Control].restart(now, s.Control)
		r.history[Data].restart(now, s.Data)
		r.holdDown = holdDown{until: now.Add(min(s.HoldDown, longestHoldDown)), strikes: s.Strikes}
		if r.running(now) {
			r.value, r.convicted = s.Trust, true
		}
	}
}
