// Package priced is Bassem and Bestavros, "CSR: Constrained Selfish Routing in
// Ad-hoc Networks": traffic takes the cheapest path, and each relay is paid so
// that stating its true cost is its best policy. The money itself is package ledger's.
package priced

import (
	"math"

	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// Params are what a class chooses.
type Params struct {
	// Reserve is the most that a path may weigh, and the weight of the detour
	// round a relay that has none.
	Reserve wire.Money
}

// DefaultParams have a reserve that the longest path meets even when every
// link needs full power, at up to six times the default energy cost.
func DefaultParams() Params { return Params{Reserve: 10_000} }

// Settings are the node's own.
type Settings struct {
	EnergyCost uint32
	Bank       wire.NodeID
}

// Strategy is one node's part in all priced traffic.
type Strategy struct {
	strategy.Env
	Settings Settings

	offers   map[wire.NodeID]*offer // the best for each destination, as a source
	senders  []*Sender
	lastID   wire.ConsentID
	accounts map[accountKey]*account // as a destination
	open     []*account              // the same, in the order that they were made
	pricing  []*pricing
	avoided  avoidLists   // as a node on a detour
	early    []earlyFound // likewise; oldest first
}

// New returns the strategy.
func New(env strategy.Env, settings Settings) *Strategy {
	return &Strategy{Env: env, Settings: settings, offers: map[wire.NodeID]*offer{}, accounts: map[accountKey]*account{}}
}

// Discovery returns the strategy's part in a flood.
func (s *Strategy) Discovery(f *strategy.Flood) strategy.Discovery {
	if excluded := f.Statement.Ask.Priced.Excluded; len(excluded) > 0 {
		return s.newFind(f, excluded)
	}
	s.avoided.note(s.Clock.Now(), f)
	r := &request{Strategy: s, flood: f, bid: wire.Bid{EnergyCost: s.Settings.EnergyCost}}
	for _, l := range s.Links.All() {
		if power := s.Links.To(l.ID).PowerOut(); power > 1 && len(r.bid.Powers) < wire.MaxNeighbors {
			r.bid.Powers = append(r.bid.Powers, wire.LinkPower{ID: l.ID.Short(), Power: power})
		}
	}
	return r
}

// poorLink is the cost from which a link loses too much for its price to matter.
const poorLink = 8 * wire.OneHop

// flaws weighs the hops of a path that are distrusted or poor, and less so the
// relays that are busy. Price only decides between paths that are as sound,
// so the lowest bid does not save a dropper.
// ends says whether the path's last node is the destination.
func flaws(policy route.Policy, path wire.Path, ends bool) (count int) {
	for i, hop := range path.Hops {
		step := wire.Path{From: path.Node(i), Hops: []wire.Hop{hop}}
		if !ends || i < len(path.Hops)-1 {
			step.Hops = append(step.Hops, wire.Hop{}) // makes hop.To a relay
		}
		if !policy.Trusted(step) || hop.Out.Cost >= poorLink {
			count += wire.MaxPricedHops * severity(policy.Trust(step))
		} else if hop.Out.Busy && len(step.Hops) > 1 {
			count++
		}
	}
	return count
}

// severity grows with distrust as a path's cost does, so that one relay which keeps failing outweighs several that failed beside it.
func severity(trust wire.Percent) int { return 1 - int(8*math.Log(float64(max(trust, 1))/100)) }
