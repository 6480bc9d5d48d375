package trust

import (
	"slices"
	"time"

	"meshd/internal/wire"
)

const (
	maxRecords = 1024

	// A stranger is on probation for this long, and for much longer if it has
	// the MAC address of a node that was distrusted.
	probation       = time.Minute
	repeatProbation = 15 * time.Minute
)

// Table is all that one node holds for and against the others.
type Table struct {
	Settings Settings
	// Dispensable, if set, reports whether there are plenty of ways round a node. There is
	// then no hurry to try it again, so its first hold-downs are eight times as long.
	Dispensable func(wire.NodeID) bool
	byID        map[wire.NodeID]*record
	records     []*record // in the order that they were made
	blames      []*blame
	rumours     map[wire.ShortID]time.Time // when each was last heard
	hearsay     map[wire.ShortID]hearsay
	own         factor
}

// NewTable returns a table that trusts everyone.
func NewTable(s Settings) *Table {
	return &Table{Settings: s, byID: map[wire.NodeID]*record{}, rumours: map[wire.ShortID]time.Time{}, hearsay: map[wire.ShortID]hearsay{}}
}

func (t *Table) firstHoldDown(id wire.NodeID) time.Duration {
	if t.Dispensable != nil && t.Dispensable(id) {
		return 8 * firstHoldDown
	}
	return firstHoldDown
}

// record returns id's record, and makes one if need be. A full table forgets
// the node met longest ago, but convicts last.
func (t *Table) record(now time.Time, id wire.NodeID) *record {
	if r := t.byID[id]; r != nil {
		return r
	}
	if len(t.records) == maxRecords {
		oldest := slices.MinFunc(t.records, func(a, b *record) int {
			if a.running(now) || b.running(now) {
				return a.until.Compare(b.until)
			}
			return a.met.Compare(b.met)
		})
		delete(t.byID, oldest.id)
		t.records = slices.DeleteFunc(t.records, func(r *record) bool { return r == oldest })
	}
	r := &record{id: id, met: now, value: 1}
	t.byID[id], t.records = r, append(t.records, r)
	return r
}

// Meet notes that id has become a neighbour. A stranger is put on probation,
// unless founder says that it was there when this node came up: then there is
// no proven neighbour to prefer.
func (t *Table) Meet(now time.Time, id wire.NodeID, mac wire.MAC, founder bool) {
	known := t.byID[id] != nil
	r := t.record(now, id)
	if !known && !founder {
		r.probation = now.Add(probation)
	}
	if !known && slices.ContainsFunc(t.records, func(old *record) bool {
		return old.mac == mac && (old.running(now) || t.Blamed(now, old.id))
	}) {
		r.probation = now.Add(repeatProbation)
	}
	r.met, r.mac = now, mac
}

// Observe records first-hand evidence: the neighbour forwarded a packet, or
// lost it. chance is how likely an honest neighbour was to seem to lose it.
// Observe reports whether the neighbour has been convicted since it last reported so.
func (t *Table) Observe(now time.Time, id wire.NodeID, traffic Traffic, lost bool, chance float64) bool {
	r := t.record(now, id)
	r.met = now
	r.observe(now, t.Settings, traffic, lost, chance)
	if lost {
		r.update(now, t)
	}
	convicted := r.unreported
	r.unreported = false
	return convicted
}

// Standing is the table's opinion of one node.
type Standing struct {
	Trust     Trust
	Verdict   Verdict
	Probation bool
}

// Standing returns the opinion of id, which is full trust if nothing is known.
func (t *Table) Standing(now time.Time, id wire.NodeID) Standing {
	r := t.byID[id]
	if r == nil {
		return Standing{Trust: 1, Verdict: Trustworthy}
	}
	r.update(now, t)
	return Standing{r.value, t.Settings.Verdict(r.value), now.Before(r.probation)}
}

// Tally returns the observations of id within the window.
func (t *Table) Tally(now time.Time, id wire.NodeID, traffic Traffic) Tally {
	if r := t.byID[id]; r != nil {
		return r.history[traffic].total(now, t.Settings.Window)
	}
	return Tally{}
}

// Avoid lists what routes should keep away from: blamed links and blacklisted
// nodes, the worst first.
func (t *Table) Avoid(now time.Time) []wire.Avoid {
	var list []wire.Avoid
	for _, b := range t.Blames(now) {
		list = append(list, wire.Avoid{From: b.From, To: b.To, Trust: b.Delivery.Percent()})
	}
	for _, r := range t.records {
		if r.convicted && r.running(now) {
			list = append(list, wire.Avoid{From: r.id, Trust: r.value.Percent()})
		}
	}
	slices.SortStableFunc(list, func(a, b wire.Avoid) int { return int(a.Trust) - int(b.Trust) })
	return list
}
