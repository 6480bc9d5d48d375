package witness

import (
	"encoding/binary"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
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

	// A thinned TCP flow that falls silent may be losing its packets. Its few retransmissions are the only evidence to
	// come, so after shortLull it is thinned lullLevels less, and after longLull not at all. A relay takes fewer
	// samples of a flow than its ends do, so it waits longer, though still less than TCP's shortest timeout.
	relayLull           = 170 * time.Millisecond
	shortLull, longLull = 90 * time.Millisecond, 120 * time.Millisecond
	lullLevels          = 4
	lullPeriod          = 15 * time.Millisecond
)

// sampler picks and logs the packets that pass a node.
type sampler struct {
	link.Env
	paused  func() bool // the taps are out of the kernel's path
	log     log
	scratch []sample.Sample

	flows    map[wire.Flow]*flow
	order    []*flow      // oldest first
	ruled    int          // flows with a level above zero
	fallback adaptiveRule // for all the others
	review   *clock.Timer
	reviewed time.Time
	lull     *clock.Timer
}

func newSampler(env link.Env, paused func() bool) *sampler {
	s := &sampler{Env: env, paused: paused, flows: map[wire.Flow]*flow{}}
	s.fallback.Key = env.Rand.Uint32()
	s.review, s.lull = env.Clock.NewTimer(s.reviewFlows), env.Clock.NewTimer(s.watchForLulls)
	return s
}

// rules returns the rules of the flows that have one, and the rule for the rest.
func (s *sampler) rules() (rules []sample.Rule, fallback sample.Rule) {
	for _, f := range s.order {
		if f.Level > 0 {
			rules = append(rules, f.Rule)
		}
	}
	return rules, s.fallback.Rule
}

func (s *sampler) rule(f *flow) sample.Rule {
	if f != nil && f.Level > 0 {
		return f.Rule
	}
	return s.fallback.Rule
}

// flow returns the state of a flow, or nil if there is no room for it. This node's own push out those of others.
func (s *sampler) flow(id wire.Flow, own bool) *flow {
	f := s.flows[id]
	if f == nil && own && len(s.order) == maxFlows {
		if i := slices.IndexFunc(s.order, func(f *flow) bool { return f.audit == nil && f.Level == 0 }); i >= 0 {
			s.forget(s.order[i])
			s.order = slices.Delete(s.order, i, i+1)
		}
	}
	if f == nil && len(s.order) < maxFlows {
		f = &flow{adaptiveRule: adaptiveRule{Rule: sample.Rule{Flow: id, Key: s.Rand.Uint32()}}}
		s.flows[id], s.order = f, append(s.order, f)
	}
	if f != nil {
		f.seen, f.lulled = s.Clock.Now(), false
	} else {
		s.Troubles.Report(trouble.Full{Table: trouble.Flows, Size: maxFlows}, trouble.Overflow)
	}
	s.keepReviewing()
	return f
}

func (s *sampler) keepReviewing() {
	if !s.review.Pending() {
		s.reviewed = s.Clock.Now()
		s.review.Set(reviewPeriod)
	}
}

func (s *sampler) forget(f *flow) {
	f.stopWatching()
	if f.audit != nil {
		f.audit.close()
	}
	delete(s.flows, f.Flow)
}

// take samples a packet and logs the samples. It returns them, until the next call, and the rule that picked them.
func (s *sampler) take(p Packet, as role, l *link.Link, own bool) (*flow, []sample.Sample, sample.Rule) {
	id, now := p.flow(), s.Clock.Now()
	f := s.flow(id, own)
	rule, tcp := s.rule(f), p.IP != nil && p.IP.Protocol == ip.TCP
	if f != nil && tcp {
		f.tcp = true
	}
	if p.IP != nil && !tcp && p.IP.Length > l.MTU() {
		if f != nil && as == received {
			f.merged = now
		}
		s.charge(f, 1)
		return f, nil, rule
	}
	if s.scratch = p.samples(s.scratch[:0], rule); len(s.scratch) == 0 {
		return f, nil, rule
	}
	level, onward := p.level(rule), p.onward(s.Keys.ID())
	for _, picked := range s.scratch {
		s.log.add(entry{at: now, flow: id, digest: picked.Digest, from: l, role: as, level: level, onward: onward})
	}
	if f != nil && f.Level > 0 && p.IP != nil {
		if f.spendBucket(now, rule.Bucket(p.IP), len(s.scratch)) {
			s.resample(f)
		}
		if level == 0 { // its bucket has a budget of its own
			return f, s.scratch, rule
		}
	}
	s.charge(f, len(s.scratch))
	return f, s.scratch, rule
}

// charge counts samples against the budgets. When all the flows together overrun theirs, the busiest
// is thinned. The rest are thinned only once the filter has no room for more rules.
func (s *sampler) charge(f *flow, samples int) {
	if f != nil && f.spend(samples, flowBudget) && (f.Level > 0 || s.ruled < sample.MaxRules) {
		s.thin(f)
	}
	if f != nil && f.Level > 0 || !s.fallback.spend(samples, totalBudget) {
		return
	}
	var busiest *flow
	for _, other := range s.order {
		if other.Level == 0 && (busiest == nil || other.taken > busiest.taken) {
			busiest = other
		}
	}
	if busiest != nil && busiest.taken >= totalBudget/(2*sample.MaxRules) && s.ruled < sample.MaxRules {
		s.fallback.taken -= busiest.taken
		s.thin(busiest)
		return
	}
	s.fallback.raise(s.Clock.Since(s.reviewed))
	for _, other := range s.order {
		s.resample(other)
	}
	s.Out.Changed |= output.Sampling
}

func (s *sampler) thin(f *flow) {
	if f.Level == 0 {
		s.ruled++
		f.Level = s.fallback.Level
		defer f.shuffle(s.Clock.Now())
	}
	f.raise(s.Clock.Since(s.reviewed))
	s.resample(f)
	s.lull.Within(lullPeriod)
}

func (s *sampler) watchForLulls() {
	for _, f := range s.order {
		silent, level := s.Clock.Since(f.seen), f.Level
		end := f.audit != nil || f.auditor != (wire.PublicKey{})
		switch {
		case level == 0 || !f.tcp || s.paused() || !end && silent < relayLull:
			continue
		case silent >= longLull:
			level, s.ruled = 0, s.ruled-1
		case silent >= shortLull && !f.lulled && level > 1:
			level, f.lulled = max(level, lullLevels+1)-lullLevels, true
		default:
			continue
		}
		f.lower(s.Clock.Now(), level)
		s.Out.Changed |= output.Sampling
	}
	if s.ruled > 0 {
		s.lull.Set(lullPeriod)
	}
}

// restart judges the flows' rates afresh, after a time in which the taps saw nothing.
func (s *sampler) restart() {
	for _, f := range s.order {
		if f.taken = 0; f.Level > 0 {
			f.seen = s.Clock.Now()
		}
	}
	s.reviewed = s.Clock.Now()
	s.review.Set(reviewPeriod)
}

// resample follows a change of the flow's rule: the tap will no longer pass what the watchdog waits for.
func (s *sampler) resample(f *flow) {
	s.Out.Changed |= output.Sampling
	if f.watch != nil {
		f.watch.void()
	}
}

func (s *sampler) reviewFlows() {
	now := s.Clock.Now()
	if s.paused() {
		s.review.Set(reviewPeriod)
		return
	}
	s.reviewed, s.ruled = now, 0
	s.order = slices.DeleteFunc(s.order, func(f *flow) bool {
		if relaxed, restored := f.relax(now, flowBudget), f.restoreBuckets(now); relaxed || restored {
			s.Out.Changed |= output.Sampling
		}
		if f.Level > 0 {
			s.ruled++
		}
		if now.Sub(f.seen) < flowLifetime {
			return false
		}
		s.forget(f)
		return true
	})
	if s.fallback.relax(now, totalBudget) {
		s.Out.Changed |= output.Sampling
	}
	s.log.expire(now)
	if len(s.order) > 0 || s.fallback.Level > 0 {
		s.review.Set(reviewPeriod)
	}
}

// rekey gives a flow a new sampling key.
func (s *sampler) rekey(f *flow, key uint32, shared bool) {
	f.Key, f.keyed = key, time.Time{}
	f.shuffle(s.Clock.Now())
	if shared {
		f.keyed = s.Clock.Now()
	}
	if f.Level > 0 {
		s.resample(f)
	}
}

// share makes this end of a flow sample it as the other end does, with a key that no relay has.
func (s *sampler) share(f *flow, secret identity.Secret, salt uint32) {
	if f.keyed.IsZero() || f.salt != salt {
		key := secret.Derive("meshd sample", binary.BigEndian.AppendUint32(nil, salt))
		f.salt = salt
		s.rekey(f, binary.BigEndian.Uint32(key[:]), true)
	}
}
