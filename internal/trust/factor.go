package trust

import (
	"math"
	"time"

	"meshd/internal/wire"
)

// This file is section 2.7 of Jawhar, Trabelsi and Al-Jaroodi, "RAS: A Reliable
// Routing Protocol for Wireless Ad Hoc and Sensor Networks".

// Maintenance is a way of keeping reliability factors.
type Maintenance string

// The paper's four ways. In the first two a node keeps its own factor, and its
// neighbours take its word. In the last two each node keeps its neighbours'.
const (
	BySelf    Maintenance = "self"    // for each packet that it relays
	ByAcks    Maintenance = "acks"    // for each acknowledgement from a destination that passes it
	ByPassive Maintenance = "passive" // for each forward that is overheard
	ByLink    Maintenance = "link"    // for each packet whose acknowledgement comes back over the link
)

// FactorSettings are the parameters of reliability factors.
type FactorSettings struct {
	Maintenance Maintenance
	Initial     wire.Factor   // INIT_REL_FACTOR
	Resolution  int           // packets for one point
	Decay       time.Duration // what was earned halves in this time
}

// factor is what a node has earned above the initial value. That decays, so a
// factor returns to its initial value, and an idle mesh keeps working.
type factor struct {
	earned float64
	at     time.Time
	owed   int // packets given to the neighbour whose acknowledgement has yet to come
}

// maxOwed bounds what a neighbour can earn from acknowledgements that it makes up.
const maxOwed = 4096

func (f *factor) decay(now time.Time, s FactorSettings) {
	const step = 100 * time.Millisecond
	if elapsed := now.Sub(f.at); elapsed >= step {
		f.earned, f.at = f.earned*math.Exp2(-float64(elapsed)/float64(s.Decay)), now
	}
}

func (f *factor) credit(now time.Time, s FactorSettings, packets int) {
	f.decay(now, s)
	f.earned = min(f.earned+float64(packets)/float64(s.Resolution), math.MaxUint8)
}

func (f *factor) value(now time.Time, s FactorSettings) float64 {
	f.decay(now, s)
	return min(float64(s.Initial)+math.Floor(f.earned), math.MaxUint8)
}

// Relayed records that this node passed on a reliable packet.
func (t *Table) Relayed(now time.Time) {
	if t.Settings.Factors.Maintenance == BySelf {
		t.own.credit(now, t.Settings.Factors, 1)
	}
}

// RelayedAck records that this node passed on a destination's acknowledgement of that many packets.
func (t *Table) RelayedAck(now time.Time, packets int) {
	if t.Settings.Factors.Maintenance != BySelf {
		t.own.credit(now, t.Settings.Factors, packets)
	}
}

// Entrusted records that a neighbour was given a reliable packet to pass on.
func (t *Table) Entrusted(id wire.NodeID) {
	if r := t.byID[id]; r != nil {
		r.factor.owed = min(r.factor.owed+1, maxOwed)
	}
}

// Acknowledged records that a neighbour brought back an acknowledgement of that many packets.
func (t *Table) Acknowledged(now time.Time, id wire.NodeID, packets int) {
	if r := t.byID[id]; r != nil && t.Settings.Factors.Maintenance == ByLink {
		packets = min(packets, r.factor.owed)
		r.factor.owed -= packets
		r.factor.credit(now, t.Settings.Factors, packets)
	}
}

// Overheard records that a neighbour was heard to forward that many packets.
func (t *Table) Overheard(now time.Time, id wire.NodeID, packets int) {
	if r := t.byID[id]; r != nil && t.Settings.Factors.Maintenance == ByPassive {
		r.factor.credit(now, t.Settings.Factors, packets)
	}
}

// OwnFactor returns the factor that this node claims for itself.
func (t *Table) OwnFactor(now time.Time) wire.Factor {
	return wire.Factor(t.own.value(now, t.Settings.Factors))
}

// Factor returns a neighbour's factor; claimed is what it says of itself. The
// paper only ever withholds a reward, so a dropper would keep what it had
// earned. Here the factor falls with the neighbour's trust.
func (t *Table) Factor(now time.Time, id wire.NodeID, claimed wire.Factor) wire.Factor {
	s := t.Settings.Factors
	value := float64(s.Initial)
	if s.Maintenance == BySelf || s.Maintenance == ByAcks {
		value = float64(claimed)
	} else if r := t.byID[id]; r != nil {
		value = r.factor.value(now, s)
	}
	return wire.Factor(max(1, math.Round(value*float64(t.Standing(now, id).Trust))))
}
