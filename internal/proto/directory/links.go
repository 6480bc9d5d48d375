package directory

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// This file keeps the map: each node's list of its links, from which others guess paths. A list
// spreads like a record, but is not signed and is not repaired. One that is found wrong is sent again.

const (
	// A list waits until the links have stood still, but for no longer than longestSettle unless nodes are on the move.
	longestSettle = 12 * time.Second
	// A node sends a list every shortestListPause at most, or listPausePerNode for each node if that is longer.
	shortestListPause = 8 * time.Second
	listPausePerNode  = 150 * time.Millisecond
	listBurst         = 3
	reviewWait        = 500 * time.Millisecond
)

// lister is the state of this node's own list.
type lister struct {
	timer   *clock.Timer
	lists   clock.Bucket
	gained  time.Time // when a link last came up
	due     time.Time // since when the list has been out of date
	doubted bool      // some node lacks it
}

// LinkChanged has this node's list brought up to date, once its links have settled.
func (d *Directory) LinkChanged() { d.lister.timer.Within(reviewWait) }

// Doubted says that another node has acted as if it lacked this node's list.
func (d *Directory) Doubted() {
	if _, listed := d.chart.List(d.own.ID); listed && !d.links.ScarcestMedium().YieldFloods {
		d.lister.doubted = true
		d.lister.timer.Within(reviewWait)
	}
}

func (d *Directory) reviewList() {
	l, now := &d.lister, d.env.Clock.Now()
	old, listed := d.chart.List(d.own.ID)
	list := wire.LinkList{Node: d.own.ID.Short(), Serial: old.Serial + 1, Leaf: d.self.Leaf(), Links: d.ownLinks()}
	if len(d.neighbors) == 0 || listed && !l.doubted && old.Like(list) {
		l.due = time.Time{}
		return
	}
	if l.due.IsZero() {
		l.due = now
	}
	m := d.links.ScarcestMedium()
	settled := now.Sub(l.gained) >= m.SettleLinks && d.checkLinks()
	overdue := now.Sub(l.due) >= longestSettle && m.SettleLinks < longestSettle
	pause := max(shortestListPause, listPausePerNode*time.Duration(d.presence.count))
	if !settled && !overdue || !l.lists.Allow(now, clock.Rate{PerSecond: 1 / pause.Seconds(), Burst: listBurst}) {
		l.timer.Set(reviewWait)
		return
	}
	l.due, l.doubted = time.Time{}, false
	d.chart.Set(d.own.ID, list)
	d.queue(d.own, source{}, listPart)
}

// checkLinks reports whether all neighbours have been heard lately, and probes any that has not. One list then tells of both gains and losses.
func (d *Directory) checkLinks() (heard bool) {
	heard = true
	for _, l := range d.links.All() {
		if l.Overdue() {
			if heard = false; !l.Medium().LinkRetries {
				l.Probe()
			}
		}
	}
	return heard
}

func (d *Directory) learnList(list wire.LinkList, from source) {
	for _, e := range d.byShort[list.Node] {
		switch old, listed := d.chart.List(e.ID); {
		case e.Record == nil:
		case listed && list.Serial == old.Serial:
			d.overheard(e, from, listPart)
		case listed && !list.Serial.After(old.Serial):
		case e == d.own: // it is forged, or from an earlier run, so the next one must come after it
			d.chart.Set(e.ID, list)
			d.lister.doubted = true
			d.lister.timer.Within(reviewWait)
		case d.chart.Set(e.ID, list):
			d.queue(e, from, listPart)
		}
	}
}
