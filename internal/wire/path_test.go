package wire

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestLoopsAreRefusedInEveryFormOfPath(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := rapid.SliceOfN(rapid.IntRange(0, 12), 2, 7).Draw(t, "nodes")
		loops := len(slices.Compact(slices.Sorted(slices.Values(nodes)))) < len(nodes)
		path := through(nodes...)
		data := dataOver(t, path)
		wantSame(t, data.Loops(), loops)
		wantSame(t, path.Valid(), !loops)
		for _, m := range []Message{&Fetch{Route: Route{node(0)}, Path: path}, &Broken{Route: path.Route()}} {
			if loops {
				wantRefused(t, encode(m), ErrMalformed)
			} else {
				wantMessages(t, encode(m), m)
			}
		}
	})
}

func TestOverlongPathIsNotValid(t *testing.T) {
	for hops, valid := range map[int]bool{MaxHops: true, MaxHops + 1: false, 63: false} {
		data := dataOver(t, chain(hops))
		wantSame(t, data.Loops(), !valid)
		wantSame(t, chain(hops).Valid(), valid)
	}
}

func TestImpossibleHopIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(*Hop){
		"cheaper than a clean link": func(h *Hop) { h.Out.Cost = OneHop - 1 },
		"more than full trust":      func(h *Hop) { h.Back.Trust = FullTrust + 1 },
		"too narrow for IPv6":       func(h *Hop) { h.MTU = MinMTU - 1 },
	} {
		t.Run(name, func(t *testing.T) {
			path := chain(2)
			spoil(&path.Hops[1])
			wantRefused(t, encode(&Fetch{Route: path.Route(), Path: path}), ErrMalformed)
		})
	}
}

func TestReversedPathHasTheSameLinks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		path := arbitrary[Path]().Draw(t, "path")
		back := path.Reversed()
		wantSame(t, back.Route(), path.Route().Reversed())
		for i := range path.Hops { // load is known one way only
			path.Hops[i].Share = 0
		}
		wantSame(t, back.Reversed(), path)
		for i, hop := range path.Hops {
			turned := Performance{Speed: hop.SpeedBack, SpeedBack: hop.Speed, Delay: hop.Delay}
			wantSame(t, back.Hops[back.Index(hop.To)], Hop{To: path.Node(i), Out: hop.Back, Back: hop.Out, MTU: hop.MTU, Performance: turned})
		}
	})
}

func TestDerivedPathsAreCopies(t *testing.T) {
	path := chain(4)
	start := Path{From: path.From, Hops: path.Hops[:2]}
	rest, detour := path.After(2), start.Then(through(2, 9).Hops...)
	wantSame(t, rest, through(2, 3, 4))
	wantSame(t, detour, through(0, 1, 2, 9))
	clear(rest.Hops)
	clear(detour.Hops)
	wantSame(t, path, chain(4))
}

func TestPathIsAsNarrowAsItsNarrowestLink(t *testing.T) {
	path := chain(3)
	path.Hops[1].MTU = 1300
	wantSame(t, path.MTU(), 1300)
}

func TestSameNodesIgnoresRatingsOnly(t *testing.T) {
	rated := chain(2)
	rated.Hops[0].Out.Trust = 3
	wantSame(t, rated.SameNodes(chain(2)), true)
	for _, other := range []Path{through(9, 1, 2), through(0, 9, 2), chain(1), chain(3)} {
		wantSame(t, rated.SameNodes(other), false)
	}
}

func TestRouteIsFollowedOnlyFromThePreviousNode(t *testing.T) {
	route := chain(2).Route()
	for _, c := range []struct {
		from, self int
		next       NodeID
		ok         bool
	}{
		{from: 0, self: 1, next: node(2), ok: true},
		{from: 1, self: 2, ok: true},
		{from: 0, self: 2},
		{from: 2, self: 1},
		{from: 1, self: 0},
		{from: 2, self: 9},
	} {
		if next, ok := route.Step(node(c.from), node(c.self)); next != c.next || ok != c.ok {
			t.Errorf("from %d to %d: next %v, %t; want %v, %t", c.from, c.self, next, ok, c.next, c.ok)
		}
	}
}

func TestDistancesOrderByFreshnessThenHops(t *testing.T) {
	ascending := []Distance{{Seq: 9, Hops: 0}, {Seq: 9, Hops: 255}, {Seq: 8, Hops: 1}, {Seq: 8, Hops: 2}}
	for i, a := range ascending {
		for j, b := range ascending {
			wantSame(t, a.Less(b), i < j)
		}
	}
}
