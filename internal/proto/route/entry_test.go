package route

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

var now = time.Unix(1e9, 0)

// offer adds the offer of a new neighbour, which is as far away as its path says.
func offer(e *Entry, seq wire.SeqNo, path wire.Path) *Path {
	return e.Offer(e.Learn(now, new(link.Link), path), wire.Distance{Seq: seq, Hops: uint8(len(path.Hops) - 1)}, true)
}

func wantActive(t *testing.T, e *Entry, want *Path) {
	t.Helper()
	if e.Select(standard); e.Active != want {
		t.Fatalf("active is %+v, want %+v", e.Active, want)
	}
}

func TestUsablePathHasWorkingLinksAndNoLeafForARelay(t *testing.T) {
	farDown := honest(1, 2)
	farDown.Hops[2].Out.Cost = wire.Down
	for name, c := range map[string]struct {
		path Path
		want bool
	}{
		"sound":       {Path{Path: honest(1, 2), Via: &link.Link{}}, true},
		"broken":      {Path{Path: honest(1, 2), Via: &link.Link{}, Broken: true}, false},
		"link down":   {Path{Path: farDown, Via: &link.Link{}}, false},
		"over a leaf": {Path{Path: honest(1, 1), Via: &link.Link{Leaf: true}}, false},
		"to a leaf":   {Path{Path: honest(1, 0), Via: &link.Link{Leaf: true}}, true},
	} {
		if got := c.path.Usable(); got != c.want {
			t.Errorf("%s: usable is %t", name, got)
		}
	}
}

func TestLongerSpareNeedsAFreshSequenceNumberOnceAdvertised(t *testing.T) {
	var e Entry
	short, equal, long := offer(&e, 5, honest(1, 1)), offer(&e, 5, costing(9, honest(10, 1))), offer(&e, 5, honest(20, 2))
	if !e.Feasible(long) {
		t.Error("an offer is infeasible although no neighbour relies on this node")
	}
	wantActive(t, &e, short)
	e.Advertise(short)

	e.Break(func(p *Path) bool { return p == short })
	wantActive(t, &e, equal)
	e.Remove(func(p *Path) bool { return p == equal })
	if e.Active != nil {
		t.Error("a removed path is active")
	}
	wantActive(t, &e, nil)
	if e.Best(standard, nil, nil) != long {
		t.Error("the spare cannot carry wrapped packets")
	}
	e.Offer(long, wire.Distance{Seq: 6, Hops: 2}, true)
	wantActive(t, &e, long)
}

func TestDistanceOnlyFallsAndActiveLiesBelowIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var e Entry
		neighbours := []*link.Link{{}, {}, {}}
		for range 40 {
			before, n := e, rapid.IntRange(0, len(neighbours)-1).Draw(t, "neighbour")
			p := e.Learn(now, neighbours[n], honest(10*n+1, rapid.IntRange(1, 4).Draw(t, "relays")))
			switch rapid.SampledFrom([]string{"offer", "offer", "advertise", "break", "trim"}).Draw(t, "action") {
			case "offer":
				distance := wire.Distance{Seq: wire.SeqNo(rapid.IntRange(1, 3).Draw(t, "seq")), Hops: rapid.Uint8().Draw(t, "hops")}
				e.Offer(p, distance, rapid.Bool().Draw(t, "taken"))
			case "advertise":
				if e.Active != nil {
					e.Advertise(e.Active)
				}
			case "break":
				e.Break(func(q *Path) bool { return q.Via == p.Via })
			case "trim":
				e.Trim(now, standard, 2)
			}
			e.Select(standard)

			if before.Advertised && (!e.Advertised || before.Distance.Less(e.Distance)) {
				t.Fatalf("the distance rose from %v to %v", before.Distance, e.Distance)
			}
			if a := e.Active; a != nil && (a.Broken || !slices.Contains(e.Paths, a) || e.Advertised && !a.Distance.Less(e.Distance)) {
				t.Fatalf("at distance %v, active is %+v", e.Distance, a)
			}
			if slices.ContainsFunc(e.Paths, func(q *Path) bool { return q.Offered && e.OfferOf(q.Via) != q }) {
				t.Fatal("a neighbour has two offers")
			}
		}
	})
}

func TestLearningAPathAgainRenewsIt(t *testing.T) {
	var e Entry
	p := offer(&e, 1, over(1, 100))
	all, none := func(*Path) bool { return true }, func(*Path) bool { return false }
	if e.Break(none) || p.Broken || !e.Break(all) || !p.Broken {
		t.Error("a path is not broken exactly when it fails")
	}
	later := now.Add(time.Second)
	if e.Learn(later, p.Via, over(1, 60)) != p || p.Broken || !p.Offered || standard.Trust(p.Path) != 60 || !p.Learnt.Equal(later) {
		t.Errorf("renewed as %+v", p)
	}
	if q := e.Learn(later, new(link.Link), over(1, 60)); q == p || e.Feasible(q) {
		t.Error("the same nodes over another link are not a new candidate")
	}
}

func TestOfferMovesOnlyIfTakenOrTheOldOneFails(t *testing.T) {
	var e Entry
	old := offer(&e, 1, honest(1, 3))
	candidate := e.Learn(now, old.Via, honest(1, 2))
	wantActive(t, &e, old)
	fresh := wire.Distance{Seq: 2, Hops: 2}
	if e.Offer(candidate, fresh, false) != old || old.Distance != fresh {
		t.Errorf("a path that is not taken left the offer as %+v", e.OfferOf(old.Via))
	}
	if e.Offer(candidate, fresh, true) != candidate || e.Active != candidate || old.Offered {
		t.Errorf("a path that is taken left the offer as %+v", e.OfferOf(old.Via))
	}
	candidate.Broken = true
	if e.Offer(old, fresh, false) != old {
		t.Error("a broken path stays the offer")
	}
}

func TestActivePathStaysUntilAnotherIsClearlyBetter(t *testing.T) {
	var e Entry
	first := offer(&e, 1, costing(6, honest(1, 2)))
	wantActive(t, &e, first)
	offer(&e, 1, honest(10, 2))
	wantActive(t, &e, first)
	wantActive(t, &e, offer(&e, 1, honest(20, 1)))
}

func TestTrimEvictsTheLeastUsefulFirst(t *testing.T) {
	var e Entry
	best, safest := offer(&e, 1, over(1, 80)), offer(&e, 1, honest(10, 9))
	older, newer := offer(&e, 1, over(20, 80, 80)), offer(&e, 1, over(30, 80, 80))
	newer.Learnt = now.Add(1)
	longer, redundant := offer(&e, 1, over(40, 80, 80, 80)), e.Learn(now, best.Via, over(1, 80, 80))
	untrusted, broken := offer(&e, 1, over(50, 60)), offer(&e, 1, honest(60, 0))
	broken.Broken = true
	for i, want := range []*Path{broken, untrusted, redundant, longer, older, newer, safest} {
		k := len(e.Paths) - 1
		if e.Trim(now, standard, k); len(e.Paths) != k || slices.Contains(e.Paths, want) {
			t.Fatalf("eviction %d left %d paths, and took another than %v", i, len(e.Paths), want.Route())
		}
	}
}

func TestTrimSparesPathsInUse(t *testing.T) {
	var e Entry
	e.Active = offer(&e, 1, honest(1, 5))
	best, pinned := offer(&e, 1, honest(10, 1)), offer(&e, 1, honest(20, 9))
	pinned.Pinned = now
	if e.Trim(now.Add(pinLifetime-1), standard, 1); len(e.Paths) != 3 {
		t.Errorf("%d paths are left, want 3", len(e.Paths))
	}
	if e.Trim(now.Add(pinLifetime), standard, 1); !slices.Equal(e.Paths, []*Path{e.Active, best}) {
		t.Errorf("%d paths are left, want the active and the best", len(e.Paths))
	}
}
