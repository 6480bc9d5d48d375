package trust

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

func node(n int) wire.NodeID { return wire.NodeID{0xaa, byte(n >> 8), byte(n)} }

var relay = node(1)

// paper is the settings of the paper's own evaluation.
var paper = Settings{ControlWeight: 0.6, Window: 500 * time.Second, Threshold: 0.5}

// A court is a table, and the time that it is told.
type court struct {
	*Table
	now time.Time
}

func newCourt(s Settings) *court { return &court{NewTable(s), time.Unix(1e9, 0)} }

func (c *court) wait(d time.Duration)             { c.now = c.now.Add(d) }
func (c *court) standing(id wire.NodeID) Standing { return c.Standing(c.now, id) }

// watch observes packets on a clean link, of which the node forwards an evenly
// spread percentage. It returns after how many the node was convicted, or 0.
func (c *court) watch(id wire.NodeID, traffic Traffic, packets, percent int) (convictedAfter int) {
	for n := range packets {
		if c.Observe(c.now, id, traffic, (n+1)*percent/100 == n*percent/100, 0) {
			convictedAfter = n + 1
		}
	}
	return convictedAfter
}

func (c *court) wantStanding(t *testing.T, id wire.NodeID, trust Trust, verdict Verdict) {
	t.Helper()
	if got := c.standing(id); math.Abs(float64(got.Trust-trust)) > 1e-9 || got.Verdict != verdict {
		t.Fatalf("%v is %s with trust %v, want %s with %v", id, got.Verdict, got.Trust, verdict, trust)
	}
}

func TestFormula1IsTheShareForwarded(t *testing.T) {
	for tally, want := range map[Tally]float64{
		{}:                           1,
		{Forwarded: 9}:               1,
		{Dropped: 9}:                 0,
		{Forwarded: 30, Dropped: 10}: 0.75,
	} {
		if got := tally.Ratio(); got != want {
			t.Errorf("%+v has ratio %v, want %v", tally, got, want)
		}
	}
}

func TestFormula1LeavesOutWhatTheLinkExplains(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, chance := range []float64{0.05, 0.3, 0.6} {
		for _, forwards := range []float64{1, 0.7, 0.3, 0} {
			var tally Tally
			for range 20000 {
				tally.observe(r.Float64() >= forwards*(1-chance), chance)
			}
			// Two standard deviations of doubt go to the neighbour.
			if got := tally.Ratio(); got < forwards-0.01 || got > forwards+0.04 {
				t.Errorf("forwarding %v with %v lost by chance has ratio %v", forwards, chance, got)
			}
		}
	}
}

func TestRatioStaysBetweenZeroAndOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var tally Tally
		for _, chance := range rapid.SliceOf(rapid.Float64Range(0, 1)).Draw(t, "chances") {
			tally.observe(rapid.Bool().Draw(t, "lost"), chance)
			if percent := Trust(tally.Ratio()).Percent(); math.IsNaN(tally.Ratio()) || percent > wire.FullTrust {
				t.Fatalf("%+v has ratio %v", tally, tally.Ratio())
			}
		}
	})
}

func TestFormula2WeighsControlAndData(t *testing.T) {
	for name, want := range map[string]struct {
		control, data int
		trust         Trust
		verdict       Verdict
	}{
		"honest":     {100, 100, 1, Trustworthy},
		"careless":   {90, 80, 0.86, LessTrustworthy},
		"black hole": {100, 0, 0.6, Suspect},
		"gray hole":  {100, 30, 0.72, Suspect},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCourt(paper)
			c.watch(relay, Control, 100, want.control)
			c.watch(relay, Data, 100, want.data)
			c.wantStanding(t, relay, want.trust, want.verdict)
		})
	}
}

func TestTable1(t *testing.T) {
	for trust, want := range map[Trust]Verdict{
		0: Malicious, 0.5: Malicious, 0.504: Malicious, 0.51: Suspect, 0.85: Suspect,
		0.86: LessTrustworthy, 0.95: LessTrustworthy, 0.96: Trustworthy, 1: Trustworthy,
	} {
		if got := DefaultSettings().Verdict(trust); got != want {
			t.Errorf("%v is %s, want %s", trust, got, want)
		}
	}
	if strict := (Settings{Threshold: 0.7}); strict.Verdict(0.7) != Malicious || strict.Verdict(0.71) != Suspect {
		t.Error("the threshold does not move the lowest level")
	}
}

func TestPercentsSurviveTrust(t *testing.T) {
	for p := range wire.FullTrust + 1 {
		if got := FromPercent(p).Percent(); got != p {
			t.Errorf("%d became %d", p, got)
		}
	}
}

func TestWindowHoldsRecentObservationsOnly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := newCourt(paper)
		var times []time.Time
		within := func(age time.Duration) (n int) {
			for _, at := range times {
				if c.now.Sub(at) < age {
					n++
				}
			}
			return n
		}
		for _, seconds := range rapid.SliceOfN(rapid.IntRange(0, 600), 10, 100).Draw(t, "pauses") {
			c.wait(time.Duration(seconds) * time.Second)
			if rapid.Bool().Draw(t, "observe") {
				c.watch(relay, Data, 1, 100)
				times = append(times, c.now)
			}
			// The window slides an eighth at a time.
			least, most := within(paper.Window*7/8), within(paper.Window)
			if got := c.Tally(c.now, relay, Data).Forwarded; got < least || got > most {
				t.Fatalf("holds %d observations, want %d to %d", got, least, most)
			}
		}
	})
}

func TestTrustRecoversAsLossesLeaveTheWindow(t *testing.T) {
	c := newCourt(paper)
	c.watch(relay, Data, 100, 0)
	c.wait(paper.Window - time.Second)
	c.wantStanding(t, relay, 0.6, Suspect)
	c.wait(time.Second)
	c.wantStanding(t, relay, 1, Trustworthy)
}

func TestTrustStandsStillBetweenUpdates(t *testing.T) {
	settings := paper
	settings.UpdateInterval = 10 * time.Second
	c := newCourt(settings)
	c.watch(relay, Data, 100, 100)
	c.wantStanding(t, relay, 1, Trustworthy)
	c.wait(settings.UpdateInterval - 1)
	c.watch(relay, Data, 100, 0)
	c.wantStanding(t, relay, 1, Trustworthy)
	c.wait(1)
	c.wantStanding(t, relay, 0.8, Suspect)
}
