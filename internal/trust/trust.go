// Package trust turns evidence into opinions: forwarding ratios and verdicts
// on nodes, and blame on links. It implements section 3 of Li, Jia, Wang and
// Wang, "Trust-based On-demand Multipath Routing in Mobile Ad Hoc Networks".
// It has no clock: every call is told the time.
package trust

import (
	"math"
	"time"

	"meshd/internal/wire"
)

// Trust runs from 0, complete distrust, to 1.
type Trust float64

// Percent rounds t for the wire. Trust is compared in this form, so that all nodes agree.
func (t Trust) Percent() wire.Percent { return wire.Percent(math.Round(100 * float64(t))) }

// FromPercent undoes Percent.
func FromPercent(p wire.Percent) Trust { return Trust(p) / 100 }

// Verdict is a trust level of the paper's table 1.
type Verdict string

// The verdicts, best first.
const (
	Trustworthy     Verdict = "trustworthy"
	LessTrustworthy Verdict = "less-trustworthy"
	Suspect         Verdict = "suspect"
	Malicious       Verdict = "malicious"
)

// Settings are the parameters of formulas 1 and 2.
type Settings struct {
	// ControlWeight is w1, the weight of the control forwarding ratio. The data ratio has the rest.
	ControlWeight  float64
	Window         time.Duration
	UpdateInterval time.Duration // zero updates on every observation
	Threshold      Trust         // at or below it, a node is blacklisted
	// FastDetector forgets a node's good past as soon as its conduct has clearly changed.
	FastDetector bool
	Factors      FactorSettings
}

// DefaultSettings put a relay that forwards control packets and 30% of data
// under the threshold, which the paper's weights do not.
func DefaultSettings() Settings {
	return Settings{
		ControlWeight: 0.1, Window: time.Minute, Threshold: 0.5, FastDetector: true,
		Factors: FactorSettings{Maintenance: ByLink, Initial: 10, Resolution: 100, Decay: time.Minute},
	}
}

// Verdict names the level of t.
func (s Settings) Verdict(t Trust) Verdict {
	switch p := t.Percent(); {
	case p <= s.Threshold.Percent():
		return Malicious
	case p <= 85:
		return Suspect
	case p <= 95:
		return LessTrustworthy
	}
	return Trustworthy
}

// Hold-downs start short, so that a mistake costs little, and double with each
// repeat, so that a dropper gains less and less from being tried again.
const (
	firstHoldDown   = 30 * time.Second
	longestHoldDown = 32 * time.Minute
	// pardon is how long after its last hold-down an offender counts as a first offender again.
	pardon = time.Hour
)

// holdDown is the time for which a convicted node or a blamed link is avoided.
type holdDown struct {
	until   time.Time
	strikes int
}

func (s *holdDown) running(now time.Time) bool { return now.Before(s.until) }

func (s *holdDown) impose(now time.Time, first time.Duration) {
	if now.Sub(s.until) > pardon {
		s.strikes = 0
	}
	s.until = now.Add(min(first<<min(s.strikes, 16), longestHoldDown))
	s.strikes++
}
