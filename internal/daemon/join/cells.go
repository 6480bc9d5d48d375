package join

import (
	"bytes"
	"slices"
	"time"

	"meshd/internal/kernel/wifi"
	"meshd/internal/wire"
)

// How long another cell must have been heard before a radio moves there. The
// times are staggered, so that of two cells only one moves, and a lone radio before a mesh.
const (
	// loneYieldTime is for a radio without neighbours and a worse cell. To a better one it moves at once.
	loneYieldTime = 10 * time.Second
	// followTime is for a radio with neighbours and a better cell.
	followTime = 25 * time.Second
	// yieldTime is for a radio with neighbours and a worse cell. That cell has had the time
	// to follow, and so cannot: it was joined by hand, or its firmware goes its own way.
	yieldTime = 4 * time.Minute
)

const (
	// A radio listens every briskScan while it is alone or hears another cell, and otherwise ever less often.
	briskScan = 4 * time.Second
	idleScan  = time.Minute
	// freshTime is how lately a cell must have been heard to be joined, and forgetTime to be remembered.
	freshTime  = 2 * time.Second
	forgetTime = 30 * time.Second
	// shortestRest, after a move, doubles with each up to longestRest. A calm of twice that starts it afresh.
	shortestRest = 10 * time.Second
	longestRest  = 30 * time.Minute
	// mostRivals caps what strangers' beacons can make a radio remember.
	mostRivals = 16
)

// rival is another cell of the network, and when it was first and last heard.
type rival struct {
	cell        wire.MAC
	first, last time.Time
}

// cellChoice merges the ad-hoc cells of one network. A Raspberry Pi ignores the
// BSSID that it is given, so nodes that start together can each found a cell.
//
// Every node ranks cells alike, and moves to the best that it hears. A node that
// has yielded to a worse one never follows a better one while it has neighbours.
// So a node with neighbours moves up the ranking and then only down, and cannot oscillate.
type cellChoice struct {
	home    wire.MAC // derived from the network's name; it ranks first
	own     wire.MAC
	entered time.Time
	rivals  []rival
	yielded bool

	moves    int
	moved    time.Time
	scans    int // since another cell was last heard
	lastScan time.Time
}

// compare is negative if a is the better cell.
func (c *cellChoice) compare(a, b wire.MAC) int {
	switch {
	case a == b:
		return 0
	case a == c.home:
		return -1
	case b == c.home:
		return 1
	}
	return bytes.Compare(a[:], b[:])
}

// first returns the cell for a radio that is in none. A newcomer joins what there is, and founds a cell only if there is none.
func (c *cellChoice) first(heard []wifi.Cell) wire.MAC {
	var live []wire.MAC
	for _, h := range heard {
		if h.Age <= freshTime {
			live = append(live, h.BSSID)
		}
	}
	switch {
	case len(live) == 0:
		return c.home
	case c.yielded && slices.Contains(live, c.own):
		return c.own
	}
	return slices.MinFunc(live, c.compare)
}

// enter notes the cell that the radio has come to be in, which need not be the one that it was asked to join.
func (c *cellChoice) enter(now time.Time, cell wire.MAC) {
	c.own, c.entered, c.rivals, c.scans, c.lastScan = cell, now, nil, 0, now
}

// choose returns the cell to move to, if it is time to move.
func (c *cellChoice) choose(now time.Time, s sight) (wire.MAC, bool) {
	if s.cell != c.own {
		c.enter(now, s.cell)
	}
	c.note(now, s.heard)
	if now.Sub(c.moved) > 2*longestRest {
		c.moves = 0
	}
	if c.moves > 0 && now.Sub(c.moved) < doubled(shortestRest, c.moves-1, longestRest) {
		return wire.MAC{}, false
	}
	for _, r := range c.rivals {
		better := c.compare(r.cell, c.own) < 0
		if patience, ever := c.patience(better, s.alone); ever && r.last.Sub(r.first) >= patience && now.Sub(r.last) <= freshTime {
			c.moves, c.moved, c.yielded = c.moves+1, now, !better && !s.alone
			return r.cell, true
		}
	}
	return wire.MAC{}, false
}

// patience returns how long a rival must have been heard, and false if the radio would never move there.
func (c *cellChoice) patience(better, alone bool) (time.Duration, bool) {
	switch {
	case alone && better:
		return 0, true
	case alone:
		return loneYieldTime, true
	case better:
		return followTime, !c.yielded
	}
	return yieldTime, true
}

// note brings the rivals up to date, the best first.
func (c *cellChoice) note(now time.Time, heard []wifi.Cell) {
	for _, h := range heard {
		at := now.Add(-h.Age)
		if h.BSSID == c.own || !at.After(c.entered) {
			continue
		}
		if i := slices.IndexFunc(c.rivals, func(r rival) bool { return r.cell == h.BSSID }); i >= 0 {
			c.rivals[i].last = at
		} else {
			c.rivals = append(c.rivals, rival{h.BSSID, at, at})
		}
	}
	c.rivals = slices.DeleteFunc(c.rivals, func(r rival) bool { return now.Sub(r.last) > forgetTime })
	slices.SortFunc(c.rivals, func(a, b rival) int { return c.compare(a.cell, b.cell) })
	c.rivals = c.rivals[:min(len(c.rivals), mostRivals)]
	if len(c.rivals) > 0 {
		c.scans = 0
	}
}

// split reports whether another cell has outlasted the time in which cells usually merge.
func (c *cellChoice) split() bool {
	return slices.ContainsFunc(c.rivals, func(r rival) bool { return r.last.Sub(r.first) > 2*followTime })
}

// startScan reports whether a scan is due, and counts it as made.
func (c *cellChoice) startScan(now time.Time, alone bool) bool {
	if now.Before(c.nextScan(alone)) {
		return false
	}
	c.scans, c.lastScan = c.scans+1, now
	return true
}

func (c *cellChoice) nextScan(alone bool) time.Time {
	if alone {
		return c.lastScan.Add(briskScan)
	}
	return c.lastScan.Add(doubled(briskScan, c.scans, idleScan))
}

// deadline is when the last scan's results are in, or else when the next is due.
func (c *cellChoice) deadline(now time.Time, alone bool) time.Time {
	if done := c.lastScan.Add(listenTime); now.Before(done) {
		return done
	}
	return c.nextScan(alone)
}
