package config

import (
	"fmt"
	"math"
	"slices"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

var strategyNames = words(strategies.Trusted, strategies.Reliable, strategies.Priced, strategies.Split)

// policyKeys are read at the top level, for the default class, and again in
// each [[class]]. A dotted one is a parameter of the strategy that it starts with.
var policyKeys = []key[proto.ForwardingPolicy]{
	define("strategy", oneOf(strategyNames), func(c *proto.ForwardingPolicy) *strategy.Name { return &c.Strategy }),
	define("min_trust", fraction[trust.Trust], func(c *proto.ForwardingPolicy) *trust.Trust { return &c.MinTrust }),
	define("spread", boolean, func(c *proto.ForwardingPolicy) *bool { return &c.Spread }),
	define("encrypt", boolean, func(c *proto.ForwardingPolicy) *bool { return &c.Encrypt }),
	define("reliable.min_factor", factor, func(c *proto.ForwardingPolicy) *wire.Factor { return &c.Reliable.MinFactor }),
	define("reliable.max_next_hops", integer(0, wire.MaxNeighbors), func(c *proto.ForwardingPolicy) *int { return &c.Reliable.MaxNextHops }),
	define("reliable.backup_paths", integer(0, reliable.MaxBackups), func(c *proto.ForwardingPolicy) *int { return &c.Reliable.BackupPaths }),
	define("reliable.retransmissions", integer(0, 16), func(c *proto.ForwardingPolicy) *int { return &c.Reliable.Retransmissions }),
	define("reliable.ack_timeout", duration(10*time.Millisecond, 4*time.Second),
		func(c *proto.ForwardingPolicy) *time.Duration { return &c.Reliable.AckTimeout }),
	define("priced.reserve", integer(1, wire.MaxReserve), func(c *proto.ForwardingPolicy) *wire.Money { return &c.Priced.Reserve }),
	define("split.interval", integer(1, wire.MaxHops), func(c *proto.ForwardingPolicy) *int { return &c.Split.Interval }),
}

var strategyKeys = slices.Concat(
	inside(policyKeys, func(c *Config) *proto.ForwardingPolicy { return &c.Node.Default }),
	inside(factorKeys, func(c *Config) *trust.FactorSettings { return &c.Node.Trust.Factors }),
	paymentKeys,
)

var factor = integer[wire.Factor](1, math.MaxUint8)

var factorKeys = []key[trust.FactorSettings]{
	define("reliable.maintenance", oneOf(words(trust.BySelf, trust.ByAcks, trust.ByPassive, trust.ByLink)),
		func(f *trust.FactorSettings) *trust.Maintenance { return &f.Maintenance }),
	define("reliable.initial_factor", factor, func(f *trust.FactorSettings) *wire.Factor { return &f.Initial }),
	define("reliable.resolution", integer(1, 1_000_000), func(f *trust.FactorSettings) *int { return &f.Resolution }),
	define("reliable.decay", duration(time.Second, 24*time.Hour), func(f *trust.FactorSettings) *time.Duration { return &f.Decay }),
}

var paymentKeys = []key[Config]{
	define("priced.energy_cost", integer[uint32](1, wire.MaxEnergyCost), func(c *Config) *uint32 { return &c.Node.Priced.EnergyCost }),
	define("priced.bank", orNone(nodeID), func(c *Config) *wire.NodeID { return &c.Node.Priced.Bank }),
	define("priced.power_control", boolean, func(c *Config) *bool { return &c.PowerControl }),
	define("bank.serve", boolean, func(c *Config) *bool { return &c.ServeBank }),
}

func checkDefaultClass(c *Config, in *scope) { checkPolicy(c.Node.Default, in, &c.Node, in) }

// checkPolicy finds terms that no path can meet. They were read in the scope in, and the node's in top.
func checkPolicy(c proto.ForwardingPolicy, in *scope, node *proto.Settings, top *scope) {
	if !in.valid("strategy") {
		return
	}
	// blame reports an inherited parameter only once, however many classes it spoils.
	blame := func(name, reason string) {
		if s := in.inherited(name); !s.rejected {
			s.reject(reason)
		}
	}
	switch {
	case !c.Spread || !in.valid("spread"):
	case c.Strategy != strategies.Trusted:
		blame("spread", fmt.Sprintf(`only the "trusted" strategy can spread connections over paths, and this is %q`, c.Strategy))
	case node.Paths == 1 && top.valid("routing.paths"):
		blame("spread", "it needs several paths, and routing.paths is 1")
	}
	demandsFactor := c.Strategy == strategies.Reliable && in.inherited("reliable.min_factor").isGiven()
	if demandsFactor && top.valid("reliable.initial_factor", "reliable.maintenance", "strategy", "class") && !canReach(c.Reliable.MinFactor, node) {
		blame("reliable.min_factor", fmt.Sprintf("no relay can reach it: each starts at reliable.initial_factor, which is %d, "+
			"and earns more only from reliable traffic, which no class here would give it", node.Trust.Factors.Initial))
	}
	// A relay may price itself above the default reserve, and have no traffic of its own.
	setsReserve := c.Strategy == strategies.Priced && in.inherited("priced.reserve").isGiven()
	if setsReserve && top.valid("priced.energy_cost") && c.Priced.Reserve < wire.Weight(node.Priced.EnergyCost, 1) {
		blame("priced.reserve", fmt.Sprintf("it must be at least priced.energy_cost, which is %d, "+
			"since a path's cost includes this node's own hop", node.Priced.EnergyCost))
	}
}

// canReach reports whether a neighbour can come to have that factor. Under the
// other ways of maintenance, it can earn from traffic that is not this node's.
func canReach(wanted wire.Factor, node *proto.Settings) bool {
	factors := node.Trust.Factors
	triesNewcomers := func(c proto.ForwardingPolicy) bool {
		return c.Strategy == strategies.Reliable && c.Reliable.MinFactor <= factors.Initial
	}
	needsOwnTraffic := wanted > factors.Initial && factors.Maintenance == trust.ByLink
	return !needsOwnTraffic || triesNewcomers(node.Default) ||
		slices.ContainsFunc(node.Classes, func(c proto.Class) bool { return triesNewcomers(c.ForwardingPolicy) })
}
