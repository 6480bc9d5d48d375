package trouble

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
)

const (
	// MostShown is how many troubles of one kind are listed. The others wait for their turn.
	MostShown = 8
	// mostKept is how many of one kind are remembered, whether or not they stand yet.
	mostKept = 64

	reviewPeriod = time.Second
)

// Terms say when a trouble stands. At least one of Lasts and While must be set.
type Terms struct {
	// It begins once it has been reported that many Times, the last at least Span after the first.
	Times int
	Span  time.Duration
	// Lasts, if not zero, ends it that long after its last report.
	Lasts time.Duration
	// While, if not nil, ends it by returning false. It must change nothing.
	While func() bool
}

// Overflow is the terms for a table that empties by itself, so that one burst is no trouble.
var Overflow = Terms{Times: 3, Span: 2 * time.Second, Lasts: time.Minute}

// Board holds a node's troubles, and sets output.Troubles when their list may have changed. An empty one has no timer running.
type Board struct {
	clock    *clock.Clock
	out      *output.Actions
	entries  []*entry // oldest first
	byValue  map[Trouble]*entry
	kept     map[Kind]int
	reviewer *clock.Timer
}

type entry struct {
	trouble     Trouble
	terms       Terms
	reports     int
	first, last time.Time
	stands      bool
}

// NewBoard returns an empty board.
func NewBoard(c *clock.Clock, out *output.Actions) *Board {
	b := &Board{clock: c, out: out, byValue: map[Trouble]*entry{}, kept: map[Kind]int{}}
	b.reviewer = c.NewTimer(b.review)
	return b
}

// Report notes a sign of a trouble.
func (b *Board) Report(t Trouble, terms Terms) {
	now, e := b.clock.Now(), b.byValue[t]
	if e == nil {
		if b.kept[t.Kind()] == mostKept && !b.makeRoom(t.Kind()) {
			return
		}
		e = &entry{trouble: t, first: now}
		b.entries, b.byValue[t] = append(b.entries, e), e
		b.kept[t.Kind()]++
		b.reviewer.Within(reviewPeriod)
	}
	e.terms, e.last = terms, now
	if e.stands {
		return
	}
	if e.reports++; e.reports >= terms.Times && now.Sub(e.first) >= terms.Span {
		e.stands = true
		b.out.Changed |= output.Troubles
	}
}

// makeRoom forgets the oldest trouble of a kind that does not stand yet, and reports whether there was one.
func (b *Board) makeRoom(kind Kind) bool {
	i := slices.IndexFunc(b.entries, func(e *entry) bool { return !e.stands && e.trouble.Kind() == kind })
	if i >= 0 {
		b.End(b.entries[i].trouble)
	}
	return i >= 0
}

// End forgets a trouble, if it is on the board.
func (b *Board) End(t Trouble) {
	e := b.byValue[t]
	if e == nil {
		return
	}
	delete(b.byValue, t)
	b.entries = slices.DeleteFunc(b.entries, func(other *entry) bool { return other == e })
	if b.kept[t.Kind()]--; e.stands {
		b.out.Changed |= output.Troubles
	}
}

func (b *Board) review() {
	for _, e := range slices.Clone(b.entries) {
		expired := e.terms.Lasts > 0 && b.clock.Since(e.last) > e.terms.Lasts
		if expired || e.terms.While != nil && !e.terms.While() {
			b.End(e.trouble)
		}
	}
	if len(b.entries) > 0 {
		b.reviewer.Set(reviewPeriod)
	}
}

// Standing lists the troubles that stand, oldest first, and at most MostShown of each kind.
func (b *Board) Standing() (list []Trouble) {
	shown := map[Kind]int{}
	for _, e := range b.entries {
		if kind := e.trouble.Kind(); e.stands && shown[kind] < MostShown {
			list = append(list, e.trouble)
			shown[kind]++
		}
	}
	return list
}
