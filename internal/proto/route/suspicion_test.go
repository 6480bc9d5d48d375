package route

import (
	"math/rand/v2"
	"testing"
	"time"

	"meshd/internal/wire"
)

func TestAChoosyPolicyEndsAPathAtASuspectRelay(t *testing.T) {
	choosy := Policy{Required: 70, Choosy: true, Rumoured: func(id wire.NodeID) bool { return id == node(9) }}
	ahead, behind := honest(1, 2), honest(1, 2)
	ahead.Hops[0].Out.Rumoured, behind.Hops[1].Back.Rumoured = true, true
	for name, path := range map[string]wire.Path{"distrusted": over(1, 100, 60), "rumoured ahead": ahead, "rumoured behind": behind, "rumoured here": honest(8, 2)} {
		if choosy.Score(path) != Unusable {
			t.Errorf("a path with a relay that is %s is usable", name)
		}
	}
	toSuspect := honest(1, 2)
	toSuspect.Hops[2].Out.Rumoured = true
	if choosy.Score(toSuspect) == Unusable {
		t.Error("a rumour about the destination counts")
	}
}

func TestADistantRumourKeepsARouteFromARelayButDoesNotMoveIt(t *testing.T) {
	policy := standard
	policy.Rumoured = func(id wire.NodeID) bool { return id == node(2) }
	rumoured, longer := honest(1, 2), honest(10, 4)
	if policy.Better(rumoured, longer) || policy.Reputable(rumoured) {
		t.Error("a route would move to the rumoured relay")
	}
	if policy.Better(longer, rumoured) || policy.Disreputable(rumoured) {
		t.Error("a route would leave the rumoured relay")
	}
}

func TestOfTwoPathsThatFailedAlikeTheOneWithNoCulpritIsTaken(t *testing.T) {
	policy, convicted, other := standard, over(1, 0), honest(10, 3)
	policy.History = new(History)
	for _, path := range []wire.Path{convicted, other} {
		policy.History.Fail(time.Unix(1, 0), Failure{Route: path.Route(), Stalled: true}, rand.New(rand.NewPCG(1, 1)))
	}
	if !policy.Better(other, convicted) || policy.Better(convicted, other) {
		t.Error("the path through the convict is not left, or is gone back to")
	}
}
