package discovery

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/traffic"
	"meshd/internal/wire"
)

// A source floods again when its best path is not trusted enough, and now and then in case a better
// path has appeared. The medium gives the first pauses, and they grow up to these.
const (
	slowestRescue   = 30 * time.Second
	slowestEscape   = 12 * time.Second
	slowestImprove  = 2 * time.Minute
	longestDeferral = time.Minute
)

// Among moving nodes, a source floods on account of failed paths only after churnRescues of them,
// and asks its destination to flood back only after as many floods in vain.
const churnRescues = 3

// improvement spaces out the searches for better paths to one peer.
type improvement struct {
	rescue, improve clock.Backoff
	escape          clock.Backoff
	suspected       time.Time // when the best path last had a suspect relay
	sourcing        time.Time // when the traffic began that improve is counted for
	troubled        time.Time // when the path in use was last in doubt
	yielding        time.Time // since when the floods of others have put off its own
	failures        int       // of routes, when rescue was last started afresh
	rescues         int       // floods since then
	loss            wire.Cost // of the path that improve was started afresh for
	slowness        wire.Cost // of the best path, at its least since the last flood
	relief          relief
}

// Demand is a class that has traffic for a destination, and the path that it takes.
type Demand struct {
	Class *traffic.Class
	Path  *route.Path
}

// Improve floods for more paths to a destination in use, if that is due. best is the table's best path to it.
func (k *Seeker) Improve(d *routing.Destination, best *route.Path, demands []Demand) {
	state := k.improving[d.Peer]
	if state == nil {
		state = new(improvement)
		k.improving[d.Peer] = state
	}
	if since := d.SourcingSince(); !since.Equal(state.sourcing) {
		state.sourcing, state.improve, state.slowness = since, clock.Backoff{}, route.Unusable
	}
	// Each failure has taught something, so the next flood will find another path. Among moving
	// nodes many sources fail at once, and if they all flooded at once they would fail for that.
	churning := k.below.Routes.Churning(d)
	if state.failures != d.Failures() && !churning {
		state.failures, state.rescue, state.rescues = d.Failures(), clock.Backoff{}, 0
	}
	policy := k.below.Routes.Policy(d)
	_, failed := policy.History.Failed(best.Path)
	if churning && d.Failures() < churnRescues {
		policy.History = nil // it is left to local repair
	}
	troubled := slices.ContainsFunc(best.Hops[:len(best.Hops)-1], func(h wire.Hop) bool { return h.Out.Busy }) ||
		slices.ContainsFunc(demands, func(m Demand) bool { return routing.Shunned(m.Class.Ranking(policy), m.Path) })
	if troubled {
		state.troubled = k.env.Clock.Now()
	}
	repairable := len(demands) > 0 && !slices.ContainsFunc(demands, func(m Demand) bool { return !m.Class.SharesRoute(policy.Medium) })
	if repairable && k.escapeDue(d, best, state) {
		ask, _ := demands[0].Class.Ask(policy, widest)
		ask.Node, ask.Choosy = d.ID, true
		k.below.Floods.Originate(ask, 0)
	}
	if repairable && k.yieldsToOthers(d, state) {
		return
	}
	if troubled && k.rescueDue(d, best, state) || !troubled && k.improveDue(d, best, demands, state) {
		for _, m := range demands {
			k.rediscover(d, m.Class, failed && state.rescues > 0 && (!churning || state.rescues > churnRescues))
		}
		state.rescues, state.yielding = state.rescues+1, time.Time{}
	}
}

// escapeDue reports whether to flood for a path without suspect relays. Those pass no such flood on, so
// it is small, and smallest where there is no such path. It need not wait for a medium that is free of others.
func (k *Seeker) escapeDue(d *routing.Destination, best *route.Path, state *improvement) bool {
	now, m := k.env.Clock.Now(), k.below.Routes.Medium(d)
	if !m.YieldFloods || !k.below.Routes.Policy(d).Disreputable(best.Path) {
		return false
	}
	if now.Sub(state.suspected) > m.Rescue {
		state.escape = clock.Backoff{}
		state.escape.Try(now, m.FirstEscape, slowestEscape) // local repair goes first
	}
	state.suspected = now
	_, busy := k.below.Floods.Load()
	if busy || best.Via.Neighborhood().Congested(now.Add(-m.Rescue)) || !state.escape.Try(now, m.FirstEscape, slowestEscape) {
		return false
	}
	state.yielding = now
	return true
}

// yieldsToOthers reports whether a flood must wait for the medium to be free of them. Others can put it off only so long.
func (k *Seeker) yieldsToOthers(d *routing.Destination, state *improvement) bool {
	now := k.env.Clock.Now()
	if !k.below.Routes.Medium(d).YieldFloods || k.below.Floods.Quiet() {
		state.yielding = time.Time{}
		return false
	}
	if state.yielding.IsZero() {
		state.yielding = now
	}
	return now.Sub(state.yielding) < longestDeferral
}

// rescueDue lets local repair go first, and leaves a busy medium alone unless the path is as bad as can be.
func (k *Seeker) rescueDue(d *routing.Destination, best *route.Path, state *improvement) bool {
	now, policy, m := k.env.Clock.Now(), k.below.Routes.Policy(d), k.below.Routes.Medium(d)
	_, busy := k.below.Floods.Load()
	repairing := m.LocalRepair && d.Fetching(now)
	_, failed := policy.History.Failed(best.Path)
	canWait := busy && policy.Trust(best.Path) > policy.Blacklist
	if failed {
		canWait = busy && k.below.Routes.Churning(d)
	}
	return !repairing && !canWait && state.rescue.Try(now, m.Rescue, slowestRescue)
}

func (k *Seeker) improveDue(d *routing.Destination, best *route.Path, demands []Demand, state *improvement) bool {
	// Among moving nodes, a route that has only just left one bad relay has often found the next.
	if !k.below.Routes.Medium(d).YieldFloods || k.env.Clock.Since(state.troubled) > slowestRescue {
		state.rescue = clock.Backoff{}
	}
	if _, busy := k.below.Floods.Load(); k.below.Routes.Outlasted(d) && !busy || k.slowed(d, best, state) || k.reliefDue(d, best, &state.relief) {
		return true
	}
	unbeatable := k.below.Routes.Policy(d).Score(best.Path) <= 2*wire.OneHop &&
		!slices.ContainsFunc(demands, func(m Demand) bool { return m.Class.BeyondShortest() })
	if unbeatable {
		return false
	}
	m := k.below.Routes.Medium(d)
	pause := m.ImproveClean
	var loss wire.Cost // of the worst path in use, beyond that of clean hops
	for _, demand := range demands {
		loss = max(loss, route.Cost(demand.Path.Path)-wire.OneHop*wire.Cost(len(demand.Path.Hops)))
	}
	if loss >= wire.OneHop {
		pause = m.ImproveLossy
	}
	// Searches that found nothing better than a good path say nothing of a much worse one.
	const muchWorse = 4 * wire.OneHop
	if loss >= state.loss+muchWorse && pause < m.ImproveClean {
		state.improve = clock.Backoff{}
	}
	if state.improve == (clock.Backoff{}) { // the path has only just been found, so the first pause starts now
		state.improve.Try(k.env.Clock.Now(), pause, slowestImprove)
		state.loss = loss
		return false
	}
	_, busy := k.below.Floods.Load()
	return !busy && !d.Brief() && state.improve.Try(k.env.Clock.Now(), pause, slowestImprove)
}

// slowed reports whether the best path has turned out much slower than it was thought, once for each time that it does.
func (k *Seeker) slowed(d *routing.Destination, best *route.Path, state *improvement) bool {
	slowness := k.below.Routes.Policy(d).Slowness(best.Path)
	_, busy := k.below.Floods.Load()
	if state.slowness = min(state.slowness, slowness); slowness < state.slowness+route.MuchFaster {
		return false
	}
	if busy || k.below.Routes.Churning(d) || !best.Via.Capacity.Busy() { // a light flow can wait for the usual search
		return false
	}
	state.slowness = slowness
	return true
}

// Rediscover floods for more paths to a known node.
func (k *Seeker) Rediscover(d *routing.Destination, class *traffic.Class) {
	k.rediscover(d, class, false)
}

func (k *Seeker) rediscover(d *routing.Destination, class *traffic.Class, floodBack bool) {
	ask, _ := class.Ask(k.below.Routes.Policy(d), widest)
	ask.Node, ask.FloodBack = d.ID, floodBack
	d.Flooded()
	k.below.Floods.Originate(ask, 0)
}

// Forget drops what is kept about a peer.
func (k *Seeker) Forget(p *peers.Peer) { delete(k.improving, p) }
