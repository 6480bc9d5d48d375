package trust

import (
	"time"

	"meshd/internal/wire"
)

// Traffic is what a neighbour was asked to forward.
type Traffic int

// The two forwarding ratios of formula 2.
const (
	Control Traffic = iota
	Data
)

// redeemed is the data ratio at which a convict that is in use, for want of
// another relay, is released early.
const redeemed = 0.9

// record is what is known of one node's conduct.
type record struct {
	id        wire.NodeID
	mac       wire.MAC
	met       time.Time
	probation time.Time // until then

	history  [2]history // by Traffic
	detector Detector
	recent   Tally // of data, since the detector last stood at zero

	factor factor

	value      Trust
	updated    time.Time
	convicted  bool
	unreported bool
	holdDown
}

func (r *record) observe(now time.Time, s Settings, traffic Traffic, lost bool, chance float64) {
	r.history[traffic].current(now, s.Window).observe(lost, chance)
	if traffic != Data {
		return
	}
	r.detector.Add(lost, chance)
	r.recent.observe(lost, chance)
	switch evidence := r.detector.Evidence(); {
	case evidence == 0:
		r.recent = Tally{}
	case evidence >= Proof && s.FastDetector:
		r.history[Data].restart(now, r.recent)
		if r.recent.Forwarded+r.recent.Dropped >= recentLimit {
			r.recent = Tally{r.recent.Forwarded / 2, r.recent.Dropped / 2, r.recent.chance / 2, r.recent.variance / 2}
		}
	}
}

// recentLimit keeps a long spell of mild loss from hiding a turn for the worse.
const recentLimit = 64

// update applies formula 2.
func (r *record) update(now time.Time, t *Table) {
	s := t.Settings
	if r.convicted && !r.running(now) {
		r.release()
	}
	if now.Sub(r.updated) < s.UpdateInterval {
		return
	}
	r.updated = now
	control, data := r.history[Control].total(now, s.Window), r.history[Data].total(now, s.Window)
	value := Trust(s.ControlWeight*control.Ratio() + (1-s.ControlWeight)*data.Ratio())
	switch {
	case r.convicted:
		if data.Forwarded >= recentLimit && data.Ratio() >= redeemed {
			r.until = now
			r.release()
		}
	case s.Verdict(value) != Malicious:
		r.value = value
	case r.detector.Evidence() < Proof:
		r.value = s.Threshold + 0.01 // too few packets to be sure
	default:
		r.convict(now, value, t.firstHoldDown(r.id))
		r.unreported = true
	}
}

func (r *record) convict(now time.Time, value Trust, first time.Duration) {
	r.value, r.convicted = value, true
	r.impose(now, first)
}

// release ends a conviction and clears the history. The detector restarts halfway
// to proof, so that a repeat offender is convicted sooner.
func (r *record) release() {
	r.history, r.recent, r.value, r.convicted, r.unreported = [2]history{}, Tally{}, 1, false, false
	r.detector = Detector{sums: [...]Evidence{Proof / 2, Proof / 2}}
}
