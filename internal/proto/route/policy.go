package route

import (
	"cmp"
	"math"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/wire"
)

// Penalties, on the scale of link costs.
const (
	rumourPenalty = 12 * wire.OneHop
	busyPenalty   = 12 * wire.OneHop
	// These two are charged once, and exceed any sum of the others: every path
	// of trusted relays beats an untrusted one, which beats a blacklisted one.
	untrustedPenalty wire.Cost = 1 << 16
	blacklistPenalty wire.Cost = 1 << 20
	// distrustWeight is how much more a lack of trust counts than as much loss, among untrusted paths.
	distrustWeight = 16

	// MuchFaster is a difference in Slowness that load does not explain: twice the speed.
	MuchFaster = 2 * wire.OneHop

	// Unusable is the score of a path with a link that is down.
	Unusable wire.Cost = math.MaxInt32

	// spill is how much less than a blamed link its two ends are charged on
	// other paths. One of them is probably at fault.
	spill = 16
)

// Policy ranks paths: the shortest and fastest of those that are trusted enough comes
// first, and failing that, the most trusted. Blame on a link counts as loss does.
type Policy struct {
	Required  wire.Percent
	Blacklist wire.Percent // at or below it, a relay is a last resort
	Avoid     []wire.Avoid
	// History, if not nil, is that of the destination that the paths lead to.
	History *History
	// Lax says that the class has asked for less trust than usual. A path that delivers the Required share has not failed it.
	Lax bool
	// Loaded says that this node's own queue is backed up. The links' measured loss is then mostly that load, which would move with the route.
	Loaded bool
	// Choosy makes a path with a suspect relay unusable.
	Choosy bool
	// Rumoured, if not nil, tells of the relays that this node has itself heard rumours about.
	Rumoured func(wire.NodeID) bool
	// Medium is that of the link on which the paths leave or reach this node; nil stands for a cable.
	Medium *medium.Profile
	// Fastest is the speed of this node's fastest link. A path is charged only for being slower than that.
	Fastest wire.Speed
	// Now is the moment of the choice, which tells whose load is fresh. If it is zero, none is.
	Now time.Time
}

// Score returns a path's cost plus its penalties. Lower is better.
func (p Policy) Score(path wire.Path) wire.Cost { return p.score(path, len(path.Hops)-1) }

// ScoreSoFar is Score for a path that will go on, so that its last node is a relay too.
func (p Policy) ScoreSoFar(path wire.Path) wire.Cost { return p.score(path, len(path.Hops)) }

func (p Policy) score(path wire.Path, relays int) wire.Cost {
	if p.Choosy && p.suspect(path, relays) {
		return Unusable
	}
	score := p.Slowness(path)
	lowest := wire.FullTrust
	for i, hop := range path.Hops {
		if hop.Out.Cost >= wire.Down || i < relays && hop.Out.Refuses {
			return Unusable
		}
		score += hop.Out.Cost
		for _, avoid := range p.Avoid {
			endOfBlamedLink := !avoid.To.IsZero() && (avoid.From == hop.To || avoid.To == hop.To)
			switch {
			case avoid.To == hop.To && avoid.From == path.Node(i):
				score += lossCost(avoid.Trust)
			case i < relays && endOfBlamedLink:
				score += lossCost(avoid.Trust) / spill
			}
		}
		if i < relays {
			hop.Out.Rumoured = p.rumoured(path, i)
			score, lowest = score+p.relayPenalty(hop), min(lowest, p.relayTrust(hop))
		}
	}
	if lowest < p.Required {
		score += untrustedPenalty + distrustWeight*lossCost(lowest)
	}
	if lowest <= p.Blacklist && p.Blacklist > 0 {
		score += blacklistPenalty
	}
	return score + p.historyOf(path).penalty(path)
}

// Slowness is the part of a path's score that is for its speed and its delay. The speed is that of its slowest link.
// So a mesh whose links are all alike goes by hops, and a link whose speed is not known is neither sought nor shunned.
func (p Policy) Slowness(path wire.Path) wire.Cost {
	return max(0, link.SpeedCost(path.Bottleneck())-link.SpeedCost(p.Fastest)) + link.DelayCost(path)
}

// historyOf returns the history that counts against a path, or nil.
func (p Policy) historyOf(path wire.Path) *History {
	if p.Lax && p.History.tolerable(path, p.Required) {
		return nil
	}
	return p.History
}

// Doubts reports whether failures put a path in doubt.
func (p Policy) Doubts(path wire.Path) bool { return p.historyOf(path).Doubts(path) }

func (p Policy) relayPenalty(hop wire.Hop) (penalty wire.Cost) {
	if trust := p.relayTrust(hop); trust < p.Required {
		penalty += lossCost(trust)
	}
	if hop.Out.Probation {
		penalty += cmp.Or(p.Medium, medium.Wired).ProbationPenalty
	}
	if hop.Out.Rumoured {
		penalty += rumourPenalty
	}
	if hop.Out.Busy {
		penalty += busyPenalty
	}
	return penalty
}

func (p Policy) relayTrust(hop wire.Hop) wire.Percent {
	trust := hop.Out.Trust
	for _, avoid := range p.Avoid {
		if avoid.From == hop.To && avoid.To.IsZero() {
			trust = min(trust, avoid.Trust)
		}
	}
	return trust
}

func lossCost(delivery wire.Percent) wire.Cost {
	return wire.Cost(-link.LossCost * math.Log(float64(max(delivery, 2))/100))
}

// Trust is formula 3: the lowest trust along the path. A blamed link counts
// with the share that it delivered, as does a path that has failed. The destination does not count, since it
// forwards nothing and no path avoids it.
func (p Policy) Trust(path wire.Path) wire.Percent {
	delivery, _ := p.historyOf(path).Failed(path)
	trust := wire.Percent(100 * delivery)
	for i, hop := range path.Hops {
		if i < len(path.Hops)-1 {
			trust = min(trust, p.relayTrust(hop))
		}
		for _, avoid := range p.Avoid {
			if avoid.To == hop.To && avoid.From == path.Node(i) {
				trust = min(trust, avoid.Trust)
			}
		}
	}
	return trust
}

// Trusted reports whether the path has at least the required trust.
func (p Policy) Trusted(path wire.Path) bool { return p.Trust(path) >= p.Required }

// Cost returns the sum of a path's link costs, without penalties.
func Cost(path wire.Path) (cost wire.Cost) {
	for _, hop := range path.Hops {
		cost += hop.Out.Cost
	}
	return cost
}

// Better reports whether it is worth leaving the current path for the other.
// The margin grows with the part of the score that comes from measurement, so
// that noise moves no route, while on clean links one hop less always does.
// A path with a relay on probation never displaces a trusted path without one.
func (p Policy) Better(other, current wire.Path) bool {
	now := p.forRouteInUse().Score(current)
	if now == Unusable {
		return p.Score(other) < Unusable
	}
	if delivery, failed := p.historyOf(current).Failed(current); failed {
		// Among paths that have all failed, the estimates are rough, and each move changes the load.
		const margin = 0.2
		better, alsoFailed := p.historyOf(other).Failed(other)
		// Load can fail an honest path too, so of two that did equally badly, the one with no culprit is the better.
		unexplained := better >= delivery && p.blameless(other) && !p.blameless(current)
		return p.Score(other) < Unusable && (!alsoFailed || better > delivery+margin || unexplained)
	}
	if hasStranger(other) && !hasStranger(current) && p.Trusted(current) && !p.Doubts(current) {
		return false
	}
	faster := p.Slowness(other) <= p.Slowness(current)-MuchFaster
	if p.Loaded && !faster && p.Trusted(current) && !p.Doubts(current) {
		return false
	}
	then := p.Score(other)
	// Noise in a penalty that both paths bear favours neither.
	shared := max(0, min(now%untrustedPenalty-Cost(current), then%untrustedPenalty-Cost(other)))
	measured := now%untrustedPenalty - shared - wire.OneHop*wire.Cost(len(current.Hops))
	return then < now-wire.OneHop/2-measured/4
}

func hasStranger(path wire.Path) bool {
	for _, hop := range path.Hops[:len(path.Hops)-1] {
		if hop.Out.Probation {
			return true
		}
	}
	return false
}

// Avoids reports whether the policy holds something against a link, or against the node that it leads to.
func (p Policy) Avoids(from, to wire.NodeID) bool {
	return slices.ContainsFunc(p.Avoid, func(a wire.Avoid) bool { return a.From == from && a.To == to || a.From == to && a.To.IsZero() })
}
