package route

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

// explorer is a source's history of one destination.
type explorer struct {
	History
	now    time.Time
	random *rand.Rand
}

func newExplorer(seed uint64) *explorer {
	return &explorer{now: now, random: rand.New(rand.NewPCG(seed, 0))}
}

func (e *explorer) policy() Policy { return Policy{History: &e.History} }

func (e *explorer) wait(d time.Duration) {
	e.now = e.now.Add(d)
	e.Expire(e.now)
}

func (e *explorer) fail(path wire.Path, delivery float64) bool {
	e.now = e.now.Add(time.Millisecond)
	return e.Fail(e.now, Failure{Route: path.Route(), Delivery: delivery, Sent: e.now}, e.random)
}

func (e *explorer) held(path wire.Path) bool {
	_, failed := e.Failed(path)
	return failed
}

func byRelays(relays ...int) wire.Path {
	path, clean := wire.Path{From: node(source)}, wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust}
	for _, n := range slices.Concat(relays, []int{target}) {
		path = path.Then(wire.Hop{To: node(n), Out: clean, Back: clean})
	}
	return path
}

func TestAFailedRouteRanksLastButIsStillUsable(t *testing.T) {
	e, dead, lossy := newExplorer(1), byRelays(1), byRelays(2)
	e.fail(dead, 0)
	e.fail(lossy, 0.6)
	wantRanked(t, e.policy(), byRelays(1, 2), honest(10, 30), lossy, dead)
	if e.policy().Score(dead) >= Unusable {
		t.Error("a failed route cannot be used even if it is the only one")
	}
}

func TestChargesConvergeOnABadRelayAmongMadeUpOnes(t *testing.T) {
	const bad, mostFailures = 1, 4
	for seed := range uint64(50) {
		e, detour := newExplorer(seed), honest(10, 12)
		for madeUp := 100; ; madeUp += 2 {
			lure := byRelays(madeUp, bad, madeUp+1)
			if e.policy().Score(detour) < e.policy().Score(lure) {
				break
			}
			if e.fail(lure, 0); madeUp == 100+2*mostFailures {
				t.Fatalf("seed %d: the relay still draws traffic after %d failures", seed, mostFailures)
			}
		}
		if got := e.Suspects(1); len(got) != 1 || got[0].From != node(bad) {
			t.Fatalf("seed %d: the chief suspect is %v", seed, got)
		}
	}
}

func TestOnlyTrialsAmongRoutesThatDeliverAShareArePaced(t *testing.T) {
	const routes = 30
	for delivery, want := range map[float64]int{0: routes, 0.8: trialRate.Burst} {
		e := newExplorer(1)
		for relay := 1; relay <= routes; relay++ {
			e.fail(byRelays(relay), delivery)
		}
		if e.Failures() != want {
			t.Errorf("of routes that deliver %v, %d were given up at once; want %d", delivery, e.Failures(), want)
		}
		if e.wait(21 * time.Second); !e.fail(byRelays(routes+1), delivery) {
			t.Errorf("of routes that deliver %v, no more are given up later", delivery)
		}
	}
}

func TestNewsOfPacketsFromBeforeAFailureIsNoSecondFailure(t *testing.T) {
	e, path := newExplorer(1), byRelays(1)
	e.fail(path, 0)
	stale := Failure{Route: path.Route(), Sent: e.now}
	if e.wait(deadHoldDown); e.Fail(e.now, stale, e.random) || e.held(path) {
		t.Error("the route is held down again")
	}
}

func TestAProvenRouteIsKeptUntilItFails(t *testing.T) {
	e, detour, lure := newExplorer(1), byRelays(2, 3, 4, 5), byRelays(6)
	e.fail(byRelays(1, 2), 0)
	if e.Receipt(e.now, detour.Route(), 7, 1) || !e.policy().Better(lure, detour) {
		t.Error("a receipt that shows loss proved the route")
	}
	if !e.Receipt(e.now, detour.Route(), 8, 0) || e.policy().Better(lure, detour) {
		t.Error("a proven route is left for one that claims to be shorter")
	}
	if e.fail(detour, 0); e.Proven(detour.Route()) || !e.policy().Better(lure, detour) {
		t.Error("the proof outlived a failure")
	}
}

func TestAFailedRouteIsClearedByARunOfArrivals(t *testing.T) {
	e, path := newExplorer(1), byRelays(1)
	e.fail(path, 0)
	if e.Receipt(e.now, path.Route(), clearingPackets, 0); !e.held(path) {
		t.Error("cleared too soon")
	}
	e.wait(clearingTime)
	e.Receipt(e.now, path.Route(), 1, 1)
	if e.Receipt(e.now, path.Route(), clearingPackets-1, 0); !e.held(path) {
		t.Error("cleared although a loss broke the run")
	}
	if e.Receipt(e.now, path.Route(), 1, 0); e.held(path) {
		t.Error("not cleared")
	}
}

func TestHoldDownsDoubleAndInTheEndAllIsForgotten(t *testing.T) {
	e, path := newExplorer(1), byRelays(1)
	for strike := range 3 {
		e.fail(path, 0)
		if e.wait(deadHoldDown<<strike - 1); !e.held(path) {
			t.Errorf("hold-down %d ends early", strike)
		}
		if e.wait(1); e.held(path) || e.policy().Score(path) <= Cost(path) {
			t.Errorf("after hold-down %d, the route should be free and its relay still charged", strike)
		}
	}
	if e.wait(4 * firstMemory); e.Live() || e.policy().Score(path) != Cost(path) || e.Failures() != 3 {
		t.Errorf("the charges should be gone and the count kept: %+v", e.History)
	}
	if e.wait(pardon); e.Failures() != 0 {
		t.Error("there is no pardon")
	}
}

func TestSuspectsAreInRangeAndInOrderAndTheHistoryIsBounded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e, most := newExplorer(1), rapid.IntRange(1, wire.MaxAvoid).Draw(t, "most")
		relays := rapid.SliceOfNDistinct(rapid.IntRange(1, 200), 1, 8, rapid.ID[int])
		for range rapid.IntRange(1, 80).Draw(t, "failures") {
			path := byRelays(relays.Draw(t, "relays")...)
			if e.fail(path, 0); rapid.Bool().Draw(t, "placed") {
				e.Place(e.now, path.Node(1), path.Node(2))
			}
		}
		list := e.Suspects(most)
		if len(list) == 0 || len(list) > most || len(e.failures) > maxFailures || len(e.charges) > maxCharges {
			t.Fatalf("%d suspects, %d failures, %d charges", len(list), len(e.failures), len(e.charges))
		}
		for i, s := range list {
			if s.Trust == 0 || s.Trust >= SuspectTrust || i > 0 && s.Trust < list[i-1].Trust {
				t.Fatalf("suspect %d is out of range or order: %v", i, list)
			}
			if s.From == node(source) || s.From == node(target) {
				t.Fatalf("an end is suspected: %v", list)
			}
		}
	})
}

func TestRoutesThatFailedUnderTheSourcesOwnLoadComeBackOneAtATime(t *testing.T) {
	e, paths := newExplorer(1), []wire.Path{byRelays(1), byRelays(2), byRelays(3), byRelays(4)}
	for _, path := range paths {
		e.Fail(e.now, Failure{Route: path.Route(), Delivery: 0.4, Congested: true, Sent: e.now}, e.random)
	}
	for released := 1; released <= len(paths); released++ {
		e.wait(21 * time.Second)
		if released == 1 {
			e.wait(lossyHoldDown - 21*time.Second)
		}
		if held := slices.DeleteFunc(slices.Clone(paths), func(p wire.Path) bool { return !e.held(p) }); len(held) != len(paths)-released {
			t.Fatalf("%d are held, want %d", len(held), len(paths)-released)
		}
	}
}
