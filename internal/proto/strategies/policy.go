package strategies

import (
	"time"

	"meshd/internal/proto/medium"
	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// The strategies' names in the config.
const (
	Trusted  strategy.Name = "trusted"
	Reliable strategy.Name = "reliable"
	Priced   strategy.Name = "priced"
	Split    strategy.Name = "split"
)

// blamesListed is how much room a request keeps for blamed links and nodes, beside the suspects of its own destination.
const blamesListed = 3

// ForwardingPolicy is a strategy with its parameters. Only those of that strategy count.
type ForwardingPolicy struct {
	Strategy strategy.Name
	// MinTrust, if not zero, refuses packets rather than send them on a less trusted path.
	MinTrust trust.Trust
	// Spread shares connections out over all the trusted paths (AOTDV, 4.3).
	Spread bool
	// Encrypt refuses packets rather than send them unencrypted.
	Encrypt bool

	Reliable reliable.Params
	Priced   priced.Params
	Split    split.Params
}

// DefaultPolicy is that of a node whose config says nothing.
func DefaultPolicy() ForwardingPolicy {
	return ForwardingPolicy{Strategy: Trusted, Reliable: reliable.DefaultParams(), Priced: priced.DefaultParams(), Split: split.DefaultParams()}
}

// ReturnPolicy is that of packets which go back on a path that their destination opened: see Registry.Returns.
func ReturnPolicy() ForwardingPolicy {
	return ForwardingPolicy{Strategy: Split, Split: split.DefaultParams()}
}

// Plain reports whether packets under the policy can be left to the kernel, if they are of the default class and need no encryption.
func (p ForwardingPolicy) Plain() bool { return p.Strategy == Trusted && p.MinTrust == 0 && !p.Spread }

// SharesRoute reports whether packets under the policy take the route of plain ones on a medium, be they wrapped or not.
func (p ForwardingPolicy) SharesRoute(m *medium.Profile) bool {
	return p.Plain() || p.Strategy == Reliable && p.MinTrust == 0 && p.Reliable.SharesRoute(m)
}

// OwnPaths reports whether the strategy keeps and repairs its paths itself, outside the routing table.
func (p ForwardingPolicy) OwnPaths() bool { return p.Strategy == Split }

// BeyondShortest reports whether a search can gain something even when the shortest possible path is known.
func (p ForwardingPolicy) BeyondShortest() bool { return p.Strategy == Priced || p.Spread }

// Ranking returns how the policy ranks paths, given the node's default: its minimum is all the trust that it asks for.
func (p ForwardingPolicy) Ranking(ranking route.Policy) route.Policy {
	if p.MinTrust > 0 {
		ranking.Lax, ranking.Required = p.MinTrust.Percent() < ranking.Required, p.MinTrust.Percent()
	}
	return ranking
}

// Ask returns the request for one attempt of a search, the target left open. If it is
// only an inner ring of the search, it also returns how long to wait before the next.
func (p ForwardingPolicy) Ask(ranking route.Policy, attempt int) (ask *wire.Ask, ring time.Duration) {
	ranking = p.Ranking(ranking)
	ask = &wire.Ask{Direct: attempt > 0, Required: ranking.Required}
	if ask.Avoid = ranking.History.Suspects(wire.MaxAvoid - min(len(ranking.Avoid), blamesListed)); len(ask.Avoid) > 0 {
		ask.Direct, ask.Required = true, max(ask.Required, route.SuspectTrust)
	}
	ask.Avoid = append(ask.Avoid, ranking.Avoid[:min(len(ranking.Avoid), wire.MaxAvoid-len(ask.Avoid))]...)
	switch p.Strategy {
	case Reliable:
		if !p.SharesRoute(ranking.Medium) {
			ask.Reliable = p.Reliable.Terms(attempt)
		}
	case Priced:
		ask.Direct, ask.Priced = true, new(wire.PricedTerms)
	case Split:
		ring = p.Split.Terms(ask, attempt)
	}
	return ask, ring
}
