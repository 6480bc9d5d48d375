package route

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

var standard = Policy{Required: 70, Blacklist: 50}

const source, target = 0, 255

func node(n int) wire.NodeID { return wire.NodeID{0xaa, byte(n)} }

// over returns a path of clean links to the target. Its relays have these
// trusts, and are numbered from first.
func over(first int, trusts ...wire.Percent) wire.Path {
	path := wire.Path{From: node(source)}
	for i, trust := range trusts {
		path.Hops = append(path.Hops, wire.Hop{To: node(first + i), Out: wire.Rating{Cost: wire.OneHop, Trust: trust}})
	}
	return path.Then(wire.Hop{To: node(target), Out: wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust}})
}

func honest(first, relays int) wire.Path {
	return over(first, slices.Repeat([]wire.Percent{wire.FullTrust}, relays)...)
}

// costing returns the path with another cost on its first link.
func costing(cost wire.Cost, path wire.Path) wire.Path {
	path = path.Then()
	path.Hops[0].Out.Cost = cost
	return path
}

func onProbation(hop int, path wire.Path) wire.Path {
	path = path.Then()
	path.Hops[hop].Out.Probation = true
	return path
}

func trusts(low, high wire.Percent, least, most int) *rapid.Generator[[]wire.Percent] {
	percent := rapid.Map(rapid.IntRange(int(low), int(high)), func(n int) wire.Percent { return wire.Percent(n) })
	return rapid.SliceOfN(percent, least, most)
}

func wantRanked(t rapid.TB, policy Policy, bestFirst ...wire.Path) {
	t.Helper()
	for i := 1; i < len(bestFirst); i++ {
		a, b := &Path{Path: bestFirst[i-1]}, &Path{Path: bestFirst[i]}
		if policy.Compare(a, b) >= 0 || policy.Compare(b, a) <= 0 {
			t.Fatalf("path %d with score %d does not come before path %d with %d", i-1, policy.Score(a.Path), i, policy.Score(b.Path))
		}
	}
}

func TestFormula3IsTheLowestTrustOfAnyRelay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		relays := trusts(0, 100, 0, 10).Draw(t, "relays")
		path, want := over(1, relays...), slices.Min(append(relays, wire.FullTrust))
		path.Hops[len(relays)].Out.Trust = 0 // the destination's
		if got := standard.Trust(path); got != want || standard.Trusted(path) != (want >= 70) {
			t.Fatalf("trust %d, trusted %t; want %d", got, standard.Trusted(path), want)
		}
	})
}

func TestExampleOfSection443(t *testing.T) {
	short, safe := over(1, 70, 80), over(10, 80, 80, 80)
	wantRanked(t, Policy{Required: 70, Blacklist: 50}, short, safe)
	wantRanked(t, Policy{Required: 80, Blacklist: 50}, safe, short)
}

func TestScoreIsHopCountOnCleanTrustedLinks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		path := over(1, trusts(70, 100, 0, wire.MaxHops-1).Draw(t, "relays")...)
		if want := wire.OneHop * wire.Cost(len(path.Hops)); standard.Score(path) != want || Cost(path) != want {
			t.Fatalf("score %d and cost %d, want %d", standard.Score(path), Cost(path), want)
		}
	})
}

func TestTrustedBeatsUntrustedBeatsBlacklistedBeatsNone(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		lossy := func(path wire.Path) wire.Path {
			return costing(wire.Cost(rapid.IntRange(int(wire.OneHop), int(wire.Down)-1).Draw(t, "cost")), path)
		}
		ranked := []wire.Path{
			lossy(over(1, trusts(70, 100, 0, wire.MaxHops-1).Draw(t, "trusted")...)),
			lossy(over(1, trusts(51, 69, 1, 10).Draw(t, "untrusted")...)),
			lossy(over(1, trusts(0, 50, 1, wire.MaxHops-1).Draw(t, "blacklisted")...)),
			costing(wire.Down, honest(1, 0)),
		}
		wantRanked(t, standard, ranked...)
		for i := 1; i < len(ranked); i++ {
			if !standard.Better(ranked[i-1], ranked[i]) || standard.Better(ranked[i], ranked[i-1]) {
				t.Fatalf("path %d does not displace path %d for good", i-1, i)
			}
		}
	})
}

func TestMoreTrustedWinsATieAndAmongTheUntrusted(t *testing.T) {
	wantRanked(t, standard, over(1, 100), over(1, 80), over(1, 68, 100, 100), over(1, 55))
}

func TestLastNodeCountsOnlyWhileThePathGoesOn(t *testing.T) {
	path := onProbation(1, honest(1, 1))
	path.Hops[1].Out.Trust = 0
	if standard.Score(path) != Cost(path) || standard.ScoreSoFar(path) < blacklistPenalty {
		t.Errorf("score %d, and %d so far", standard.Score(path), standard.ScoreSoFar(path))
	}
}

func TestBlamedLinkIsAvoidedAndItsEndsALittle(t *testing.T) {
	policy := standard
	policy.Avoid = []wire.Avoid{{From: node(1), To: node(2), Trust: 30}}
	blamed, overOneEnd, backwards := honest(1, 2), honest(2, 2), honest(2, 2)
	backwards.Hops[1].To = node(1)
	wantRanked(t, policy, honest(10, 2), overOneEnd, honest(10, 10), blamed)
	if policy.Trust(blamed) != 30 || policy.Trust(overOneEnd) != 100 || policy.Trust(backwards) != 100 {
		t.Errorf("trusts are %d, %d and %d", policy.Trust(blamed), policy.Trust(overOneEnd), policy.Trust(backwards))
	}
}

func TestAvoidedNodeIsALastResortButStillADestination(t *testing.T) {
	policy := standard
	policy.Avoid = []wire.Avoid{{From: node(2), Trust: 10}, {From: node(target), Trust: 0}}
	wantRanked(t, policy, honest(10, 30), over(10, 51), honest(1, 2))
	if direct := honest(1, 0); policy.Trust(honest(1, 2)) != 10 || !policy.Trusted(direct) || policy.Score(direct) != wire.OneHop {
		t.Errorf("trust %d over the node, and score %d straight to one", policy.Trust(honest(1, 2)), policy.Score(direct))
	}
}

func TestOnlyAClearGainMovesARoute(t *testing.T) {
	down := costing(wire.Down, honest(1, 1))
	for name, c := range map[string]struct {
		other, current wire.Path
		want           bool
	}{
		"as good":                     {honest(10, 2), honest(1, 2), false},
		"only more trusted":           {over(10, 100), over(1, 70), false},
		"one clean hop less":          {honest(10, 38), honest(50, 39), true},
		"noise on a good link":        {honest(10, 1), costing(6, honest(1, 1)), false},
		"noise on a poor link":        {costing(85, honest(10, 1)), costing(100, honest(1, 1)), false},
		"half the loss":               {costing(50, honest(10, 1)), costing(100, honest(1, 1)), true},
		"both down":                   {down, down, false},
		"stranger against proven":     {onProbation(0, honest(10, 1)), costing(200, honest(1, 20)), false},
		"stranger against untrusted":  {onProbation(0, honest(10, 1)), over(1, 60), true},
		"stranger against down":       {onProbation(0, honest(10, 1)), down, true},
		"stranger against stranger":   {onProbation(0, honest(10, 1)), onProbation(0, honest(1, 9)), true},
		"proven against stranger":     {honest(10, 1), onProbation(0, honest(1, 1)), true},
		"stranger as the destination": {onProbation(0, honest(10, 0)), honest(1, 1), true},
	} {
		if got := standard.Better(c.other, c.current); got != c.want {
			t.Errorf("%s: better is %t, with score %d against %d", name, got, standard.Score(c.other), standard.Score(c.current))
		}
	}
}

func TestRouteNeverMovesToAWorseScore(t *testing.T) {
	paths := rapid.Custom(func(t *rapid.T) wire.Path {
		path := over(1, trusts(40, 100, 0, 3).Draw(t, "relays")...)
		for i := range path.Hops {
			path.Hops[i].Out.Cost = wire.Cost(rapid.IntRange(int(wire.OneHop), int(wire.Down)).Draw(t, "cost"))
			path.Hops[i].Out.Probation = rapid.Bool().Draw(t, "probation")
		}
		return path
	})
	rapid.Check(t, func(t *rapid.T) {
		other, current := paths.Draw(t, "other"), paths.Draw(t, "current")
		if standard.Better(other, current) && standard.Score(other) >= standard.Score(current) {
			t.Fatalf("%d displaces %d", standard.Score(other), standard.Score(current))
		}
	})
}
