package strategies_test

import (
	"testing"

	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

func policyOf(name strategy.Name) strategies.ForwardingPolicy {
	p := strategies.DefaultPolicy()
	p.Strategy = name
	return p
}

func TestOnlyUnconditionalTrustedTrafficIsLeftToTheKernel(t *testing.T) {
	pt.Equal(t, "the default", strategies.DefaultPolicy().Plain(), true)
	for name, p := range map[string]strategies.ForwardingPolicy{
		"reliable": policyOf(strategies.Reliable), "priced": policyOf(strategies.Priced), "split": policyOf(strategies.Split),
		"a minimum of trust": {Strategy: strategies.Trusted, MinTrust: 0.5}, "spread": {Strategy: strategies.Trusted, Spread: true},
	} {
		pt.Equal(t, name, p.Plain(), false)
	}
}

func TestEachStrategyJoinsTheFloodOfItsOwnRequest(t *testing.T) {
	a := pt.NewMesh(t).Node("a", pt.Strategies)
	for name, want := range map[strategy.Name]struct{ discovery, exhaustive, unique bool }{
		strategies.Trusted:  {},
		strategies.Reliable: {discovery: true, exhaustive: true},
		strategies.Priced:   {discovery: true, exhaustive: true, unique: true},
		strategies.Split:    {discovery: true},
	} {
		ask, _ := policyOf(name).Ask(route.Policy{}, 0)
		f := &strategy.Flood{Origin: pt.ID("origin"), Statement: &wire.Statement{Ask: ask}}
		a.Strategies.Join(f, false)
		pt.Equal(t, string(name)+" takes part", f.Discovery != nil, want.discovery)
		pt.Equal(t, string(name)+" is exhaustive", f.Exhaustive, want.exhaustive)
		pt.Equal(t, string(name)+" has unique copies", f.UniqueCopies, want.unique)
	}
}

func TestRetriesAskMoreWidely(t *testing.T) {
	for attempt, radius := range []uint8{2, 5, 11, 0} {
		ask, ring := policyOf(strategies.Split).Ask(route.Policy{}, attempt)
		pt.Equal(t, "split's radius", ask.Radius, radius)
		pt.Equal(t, "an inner ring", ring > 0, radius > 0)
		ask, _ = strategies.DefaultPolicy().Ask(route.Policy{}, attempt)
		pt.Equal(t, "only the target may answer", ask.Direct, attempt > 0)
	}
}

func TestSenderRefusesAPathBelowItsMinimumTrust(t *testing.T) {
	m := pt.NewMesh(t)
	a, b := m.Node("a", pt.Strategies), m.Node("b", pt.Link)
	m.Join(a, b)
	peer := strategy.Peer{ID: pt.ID("c"), Key: pt.Key("c").Public(), Entry: new(route.Entry)}
	policy := strategies.ForwardingPolicy{Strategy: strategies.Trusted, MinTrust: 0.9}
	sender := a.Strategies.NewSender(peer, policy, pt.Paths)
	pt.Equal(t, "with no path", sender.Readiness(), strategy.NoPath)

	for relay, want := range map[wire.Percent]strategy.Readiness{89: strategy.Refused, 90: strategy.Ready} {
		path := pt.Path("a", "b", "c")
		path.Hops[0].Out.Trust = relay
		peer.Learn(m.Clock.Now(), a.LinkTo(b), path)
		sender.Steer(policy.Ranking(route.Policy{}))
		pt.Equal(t, "with a path", sender.Readiness(), want)
	}
}
