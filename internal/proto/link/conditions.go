package link

import (
	"time"

	"meshd/internal/proto/output"
)

// This file is the conditions on an interface that come and go.

const (
	// congestionMemory is how long an interface counts as congested after its queue was last seen to be.
	congestionMemory = time.Second
	churnMemory      = 90 * time.Second
	// founding is how long an interface takes to find the neighbours that were there from the start.
	founding = 3 * time.Second
)

// Congested notes that an interface's transmit queue is overflowing or backed up.
func (t *Table) Congested(id output.InterfaceID) {
	if ifc := t.ifaceByID(id); ifc != nil {
		ifc.congested = t.Clock.Now()
	}
}

// LastCongested returns when the interface's queue was last seen to be overflowing or backed up.
func (ifc *Neighborhood) LastCongested() time.Time { return ifc.congested }

// Congested reports whether the interface counted as congested at a moment, or has since.
func (ifc *Neighborhood) Congested(at time.Time) bool {
	return at.Sub(ifc.congested) < congestionMemory
}

func (ifc *Neighborhood) noteChange(now time.Time) {
	if ifc.founded.IsZero() {
		ifc.founded = now
	} else if now.Sub(ifc.founded) > founding {
		ifc.changed = now
	}
}

// Churning reports whether the interface is a radio whose neighbours have lately changed. Nodes are then on the move: some
// loss on any path is normal, relays are repairing their routes, and the airtime for floods is in demand.
func (ifc *Neighborhood) Churning(now time.Time) bool {
	return ifc.Wireless && now.Sub(ifc.changed) < churnMemory
}

// Loaded reports whether the interface is congested among neighbours that stay put. A frame
// that is lost, or a link that seems worse, is then more likely the load's doing than the link's.
func (ifc *Neighborhood) Loaded(now time.Time) bool { return ifc.Congested(now) && !ifc.Churning(now) }
