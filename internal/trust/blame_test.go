package trust

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/wire"
)

func lossy(from, to int) Blame { return Blame{From: node(from), To: node(to), Delivery: 0.2} }

func excused(b Blame) Blame {
	b.Excused = true
	return b
}

func (c *court) blame(list ...Blame) {
	for _, b := range list {
		c.Blame(c.now, b)
	}
}

func (c *court) wantBlames(t *testing.T, want ...Blame) {
	t.Helper()
	if got := c.Blames(c.now); !slices.Equal(got, want) {
		t.Fatalf("blames %+v, want %+v", got, want)
	}
}

func TestBlameFallsOnTheLinkAndDoublesWhenRepeated(t *testing.T) {
	for first, b := range map[time.Duration]Blame{30 * time.Second: lossy(1, 2), 5 * time.Second: excused(lossy(1, 2))} {
		c := newCourt(DefaultSettings())
		for strike := range 3 {
			c.blame(b, b)
			c.wantBlames(t, b)
			c.wantStanding(t, b.From, 1, Trustworthy)
			c.wantFor(t, "the blame", first<<strike, func() bool { return len(c.Blames(c.now)) > 0 })
		}
	}
}

func TestConvictionTakesThreeLinksThatNothingElseExplains(t *testing.T) {
	for name, want := range map[string]struct {
		more      []Blame
		convicted bool
	}{
		"two links":                  {nil, false},
		"three links":                {[]Blame{lossy(1, 4)}, true},
		"one link twice":             {[]Blame{lossy(1, 3)}, false},
		"an inward link":             {[]Blame{lossy(4, 1)}, false},
		"an excused link":            {[]Blame{excused(lossy(1, 4))}, false},
		"a mildly lossy link":        {[]Blame{{From: relay, To: node(4), Delivery: 0.6}}, false},
		"a far end that loses too":   {[]Blame{lossy(1, 4), lossy(4, 5)}, false},
		"a far end that accuses all": {[]Blame{lossy(1, 4), lossy(5, 4)}, false},
	} {
		c := newCourt(DefaultSettings())
		c.blame(append(want.more, lossy(1, 2), lossy(1, 3))...)
		if got := c.ConvictByLinks(c.now, relay); got != want.convicted || (c.standing(relay).Verdict == Malicious) != want.convicted {
			t.Errorf("%s: convicted is %t, with %+v", name, got, c.standing(relay))
		}
	}
}

func TestConvictionByLinksTakesTheWorstOfThem(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.blame(lossy(1, 2), Blame{From: relay, To: node(3), Delivery: 0.05}, lossy(1, 4))
	if !c.ConvictByLinks(c.now, relay) || c.ConvictByLinks(c.now, relay) {
		t.Fatal("the conviction was not reported exactly once")
	}
	c.wantStanding(t, relay, 0.05, Malicious)
	c.wantHoldDown(t, relay, firstHoldDown)
	if c.ConvictByLinks(c.now, relay) {
		t.Error("convicted on blame that has expired")
	}
}

func TestDeliveryWearsBlameDown(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.blame(lossy(1, 2), lossy(1, 3), lossy(2, 1))
	route := wire.Route{node(0), node(1), node(2)}
	c.Delivered(c.now, route, 10)
	if got := c.Blames(c.now); len(got) != 3 || got[0].Delivery.Percent() != 52 { // 1 - 0.8 * 0.95^10
		t.Fatalf("blames %+v", got)
	}
	c.Delivered(c.now, route, 50)
	// Node 1 has shown that it relays. Node 2 has only received.
	c.wantBlames(t, excused(lossy(1, 3)), lossy(2, 1))
}

func TestFullListForgetsTheBlameThatEndsFirst(t *testing.T) {
	c := newCourt(DefaultSettings())
	var want []Blame
	for n := range maxBlames {
		want = append(want, lossy(1, 2+n))
	}
	c.blame(want[0], excused(lossy(7, 8)))
	c.blame(want[1:]...)
	c.wantBlames(t, want...)
}

func TestDistantNodeIsConvictedAgain(t *testing.T) {
	c := newCourt(DefaultSettings())
	for round := range 2 {
		c.blame(lossy(1, 2), lossy(1, 3), lossy(1, 4))
		if !c.ConvictByLinks(c.now, relay) {
			t.Fatalf("not convicted in round %d", round)
		}
		c.wait(firstHoldDown)
	}
}

func TestOldForwardsDoNotRedeem(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.watch(relay, Data, 100, 100)
	c.blame(lossy(1, 2), lossy(1, 3), lossy(1, 4))
	c.ConvictByLinks(c.now, relay)
	c.wantStanding(t, relay, 0.2, Malicious)
}

func TestBlameOutlastsAnEarlierExcuse(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.blame(excused(lossy(1, 2)), lossy(1, 2))
	c.wait(10 * time.Second)
	c.wantBlames(t, lossy(1, 2))
}

func TestConvictionIsReportedWithAnUpdateInterval(t *testing.T) {
	s := DefaultSettings()
	s.UpdateInterval = time.Second
	c := newCourt(s)
	reported := c.watch(relay, Data, 10, 0) > 0
	c.wait(time.Second)
	if c.standing(relay).Verdict == Malicious && !reported && c.watch(relay, Data, 10, 0) == 0 {
		t.Error("convicted, but nobody was told")
	}
}
