package trust

import (
	"maps"
	"time"

	"meshd/internal/wire"
)

// A rumour is another node's word that a relay drops packets. It may be slander,
// so it never touches trust or a verdict, and is not passed on. It only says
// which of the relays that have not been tried yet to try last.

const (
	maxRumours     = 512
	rumourLifetime = 5 * time.Minute
	// disproof is how many packets a relay must be seen to forward for a rumour to count for nothing.
	disproof = 8
)

// Rumour notes that a node is said to drop packets.
func (t *Table) Rumour(now time.Time, id wire.ShortID) {
	if _, known := t.rumours[id]; known || len(t.rumours) < maxRumours {
		t.rumours[id] = now
	}
}

// hearsay is the word of one distant node.
type hearsay struct {
	teller wire.NodeID
	at     time.Time
}

// Hearsay notes that a distant node has lost packets after a relay. That reaches the whole mesh, so it takes two to make a rumour.
func (t *Table) Hearsay(now time.Time, teller wire.NodeID, id wire.ShortID) {
	first, known := t.hearsay[id]
	if known && first.teller != teller && now.Sub(first.at) < rumourLifetime {
		t.Rumour(now, id)
	}
	if known || len(t.hearsay) < maxRumours {
		t.hearsay[id] = hearsay{teller, now}
	}
}

// Rumoured reports whether a node is said to drop packets, and this one has not seen otherwise.
func (t *Table) Rumoured(now time.Time, id wire.NodeID) bool {
	at, ok := t.rumours[id.Short()]
	return ok && now.Sub(at) < rumourLifetime && !t.Proven(now, id)
}

// Proven reports whether a neighbour has lately been seen to forward, and is not in doubt.
func (t *Table) Proven(now time.Time, id wire.NodeID) bool {
	data := t.Tally(now, id, Data)
	return data.Forwarded >= disproof && data.Forwarded > 2*data.Dropped
}

// ExpireRumours makes room for new ones.
func (t *Table) ExpireRumours(now time.Time) {
	maps.DeleteFunc(t.hearsay, func(_ wire.ShortID, h hearsay) bool { return now.Sub(h.at) >= rumourLifetime })
	maps.DeleteFunc(t.rumours, func(_ wire.ShortID, at time.Time) bool { return now.Sub(at) >= rumourLifetime })
}
