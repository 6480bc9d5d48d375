package priced

import (
	"slices"
	"time"

	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

const (
	maxAvoidLists = 1024
	// avoidLifetime outlasts the longest pause between a busy source's REQUESTs.
	avoidLifetime = 5 * time.Minute
)

// avoidLists holds what sources have signed, in their latest REQUESTs, that their
// paths should avoid. Whatever a detour must avoid makes it dearer and a relay's
// payment higher, so phase 2 believes no other list. A list that is missing here
// can only lower a payment.
type avoidLists struct{ lists []avoidList } // oldest first

type avoidList struct {
	source wire.NodeID
	target wire.NodeID // zero if the source asked for an address
	seq    wire.SeqNo
	heard  time.Time
	avoid  []wire.Avoid
}

// note takes a REQUEST, whose signature the flood has checked.
func (a *avoidLists) note(now time.Time, f *strategy.Flood) {
	ask := f.Statement.Ask
	a.lists = slices.DeleteFunc(a.lists, func(l avoidList) bool { return now.Sub(l.heard) > avoidLifetime })
	i := slices.IndexFunc(a.lists, func(l avoidList) bool { return l.source == f.Origin && l.target == ask.Node })
	switch {
	case i >= 0 && a.lists[i].seq > f.Statement.Seq:
		return
	case i >= 0:
		a.lists = slices.Delete(a.lists, i, i+1)
	case len(a.lists) == maxAvoidLists:
		a.lists = slices.Delete(a.lists, 0, 1)
	}
	a.lists = append(a.lists, avoidList{f.Origin, ask.Node, f.Statement.Seq, now, ask.Avoid})
}

// between returns the list of a source's latest REQUEST that may have been for a target.
func (a *avoidLists) between(now time.Time, source, target wire.NodeID) []wire.Avoid {
	var latest avoidList
	for _, l := range a.lists {
		applies := l.source == source && (l.target == target || l.target.IsZero())
		if applies && l.seq >= latest.seq && now.Sub(l.heard) <= avoidLifetime {
			latest = l
		}
	}
	return latest.avoid
}
