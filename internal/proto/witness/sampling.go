package witness

import (
	"encoding/binary"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// A quiet flow is watched whole. A busy one gets a rule of its own that thins
// it out, so it neither costs more nor hides the quiet ones.
const (
	maxFlows     = 1024
	flowLifetime = 15 * time.Second

	reviewPeriod = 250 * time.Millisecond
	// Budgets are samples per review period. A relay may sample one packet four
	// times: twice overheard, received and sent.
	flowBudget  = 256
	totalBudget = 1280
)

// adaptiveRule is a sampling rule that adjusts to its load.
type adaptiveRule struct {
	sample.Rule
	taken  int // in this review period
	peak   uint8
	peakAt time.Time // when the level last fell; peak is the highest that it fell from lately
}

// budget shrinks once sampling has begun: the sample no longer has to be whole.
func budget(whole int, level uint8) int { return whole >> min(level, 2) }

// spend reports whether the samples overran the budget, so that the level must rise.
func (d *adaptiveRule) spend(samples, whole int) bool {
	d.taken += samples
	return d.taken > budget(whole, d.Level) && d.Level < sample.MaxLevel
}

// raise thins the sample enough for the rate seen so far in this period.
func (d *adaptiveRule) raise(elapsed time.Duration) {
	d.Level, d.taken = d.Level+1, 0
	for elapsed = max(elapsed, time.Millisecond); elapsed < reviewPeriod/2 && d.Level < sample.MaxLevel; elapsed *= 2 {
		d.Level++
	}
}

// relax ends a review period, and reports whether the level fell.
func (d *adaptiveRule) relax(now time.Time, whole int) bool {
	level := d.Level
	for load := 2 * d.taken; level > 0 && 2*load < budget(whole, level-1); load *= 2 {
		level--
	}
	return d.lower(now, level)
}

// lower starts counting afresh at a level, and reports whether that is a fall.
func (d *adaptiveRule) lower(now time.Time, level uint8) bool {
	if d.taken = 0; level == d.Level {
		return false
	}
	if now.Sub(d.peakAt) > logLifetime {
		d.peak = 0
	}
	d.Level, d.peak, d.peakAt = level, max(d.peak, d.Level), now
	return true
}

// thinnest returns the highest level in force since start.
func (d *adaptiveRule) thinnest(start time.Time) uint8 {
	if d.peakAt.After(start) {
		return max(d.peak, d.Level)
	}
	return d.Level
}

type sampler struct {
	flows    map[wire.Flow]*flow
	order    []*flow      // oldest first
	ruled    int          // flows with a level above zero
	fallback adaptiveRule // for all the others
	review   *clock.Timer
	reviewed time.Time
}

// Rules returns the rules of the flows that have one, and the rule for the rest.
func (w *Witness) Rules() (rules []sample.Rule, fallback sample.Rule) {
	for _, f := range w.order {
		if f.Level > 0 {
			rules = append(rules, f.Rule)
		}
	}
	return rules, w.fallback.Rule
}

func (w *Witness) rule(f *flow) sample.Rule {
	if f != nil && f.Level > 0 {
		return f.Rule
	}
	return w.fallback.Rule
}

// flow returns the state of a flow, or nil if there is no room for it.
func (w *Witness) flow(id wire.Flow) *flow {
	f := w.flows[id]
	if f == nil && len(w.order) < maxFlows {
		f = &flow{adaptiveRule: adaptiveRule{Rule: sample.Rule{Flow: id, Key: w.Rand.Uint32()}}}
		w.flows[id], w.order = f, append(w.order, f)
	}
	if f != nil {
		f.seen = w.Clock.Now()
	}
	w.keepReviewing()
	return f
}

func (w *Witness) keepReviewing() {
	if !w.review.Pending() {
		w.reviewed = w.Clock.Now()
		w.review.Set(reviewPeriod)
	}
}

// take samples a packet, logs the samples, and returns them until the next call.
func (w *Witness) take(p Packet, as role, l *link.Link) (*flow, []sample.Sample) {
	id := p.flow()
	f := w.flow(id)
	rule := w.rule(f)
	switch {
	case p.IP != nil && p.IP.Protocol != ip.TCP && p.IP.Length > l.MTU():
		if w.scratch = w.scratch[:0]; f != nil && as == received {
			f.merged = w.Clock.Now()
		}
		w.charge(f, 1)
	default:
		w.scratch = p.samples(w.scratch[:0], rule)
	}
	for _, s := range w.scratch {
		w.log.add(entry{at: w.Clock.Now(), flow: id, digest: s.Digest, from: l, role: as, level: rule.Level})
	}
	if len(w.scratch) > 0 {
		w.charge(f, len(w.scratch))
	}
	return f, w.scratch
}

func (w *Witness) charge(f *flow, samples int) {
	elapsed := w.Clock.Since(w.reviewed)
	if f != nil && f.spend(samples, flowBudget) && (f.Level > 0 || w.ruled < sample.MaxRules) {
		if f.Level == 0 {
			w.ruled++
			f.Level = w.fallback.Level
		}
		f.raise(elapsed)
		w.resample(f)
	}
	if (f == nil || f.Level == 0) && w.fallback.spend(samples, totalBudget) {
		w.fallback.raise(elapsed)
		for _, other := range w.order {
			w.resample(other)
		}
		w.Out.Changed |= output.Sampling
	}
}

// resample follows a change of the flow's rule: the tap will no longer pass what the watchdog waits for.
func (w *Witness) resample(f *flow) {
	w.Out.Changed |= output.Sampling
	if f.watch != nil {
		f.watch.void()
	}
}

func (w *Witness) reviewFlows() {
	now := w.Clock.Now()
	if w.TapsPaused() {
		w.review.Set(reviewPeriod)
		return
	}
	w.reviewed, w.ruled = now, 0
	w.order = slices.DeleteFunc(w.order, func(f *flow) bool {
		if f.relax(now, flowBudget) {
			w.Out.Changed |= output.Sampling
		}
		if f.Level > 0 {
			w.ruled++
		}
		if now.Sub(f.seen) < flowLifetime {
			return false
		}
		f.abandon()
		delete(w.flows, f.Flow)
		return true
	})
	if w.fallback.relax(now, totalBudget) {
		w.Out.Changed |= output.Sampling
	}
	w.log.expire(now)
	if len(w.order) > 0 || w.fallback.Level > 0 {
		w.review.Set(reviewPeriod)
	}
}

// rekey gives a flow a new sampling key.
func (w *Witness) rekey(f *flow, key uint32, shared bool) {
	f.Key, f.keyed = key, time.Time{}
	if shared {
		f.keyed = w.Clock.Now()
	}
	if f.Level > 0 {
		w.resample(f)
	}
}

// share makes this end of a flow sample it as the other end does, with a key that no relay has.
func (w *Witness) share(f *flow, secret identity.Secret, salt uint32) {
	if f.keyed.IsZero() || f.salt != salt {
		key := secret.Derive("meshd sample", binary.BigEndian.AppendUint32(nil, salt))
		f.salt = salt
		w.rekey(f, binary.BigEndian.Uint32(key[:]), true)
	}
}

// sampleWholeIfIdle samples a flow whole again if it has all but stopped, as TCP does
// when it is dropped. Its few retransmissions are the only evidence to come.
func (w *Witness) sampleWholeIfIdle(id wire.Flow) {
	if f := w.flows[id]; f != nil && w.Clock.Since(f.seen) > lateness && f.lower(w.Clock.Now(), 0) {
		w.ruled--
		w.Out.Changed |= output.Sampling
	}
}
