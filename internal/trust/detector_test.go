package trust

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestDetectorTakesThreeAndFourLossesOnACleanLink(t *testing.T) {
	var d Detector
	for range 10000 {
		d.Add(false, 0)
	}
	for losses := 1; losses <= 4; losses++ {
		d.Add(true, 0)
		if e := d.Evidence(); (e >= Suspicion) != (losses >= 3) || (e >= Proof) != (losses >= 4) {
			t.Errorf("%d losses are evidence of %v", losses, e)
		}
	}
}

func TestDetectorForgetsEvenALongSpellOfLoss(t *testing.T) {
	var d Detector
	for n := range 10200 {
		d.Add(n < 10000, 0)
	}
	if d.Evidence() != 0 {
		t.Errorf("evidence of %v is left after 200 forwards", d.Evidence())
	}
}

func TestCertainLossIsNoEvidence(t *testing.T) {
	var d Detector
	for range 1000 {
		d.Add(true, 1)
	}
	if d.Evidence() != 0 {
		t.Errorf("evidence of %v", d.Evidence())
	}
}

var honestLosses = []float64{0.005, 0.02, 0.1, 0.3, 0.6}

func TestFalseAlarmsAreAsRareAsTheirLevelSays(t *testing.T) {
	const packets = 500000
	for _, chance := range honestLosses {
		for _, level := range []Evidence{Suspicion, Proof} {
			r := rand.New(rand.NewPCG(2, uint64(level)))
			var d Detector
			alarms := 0
			for range packets {
				if d.Add(r.Float64() < chance, chance); d.Evidence() >= level {
					d, alarms = Detector{}, alarms+1
				}
			}
			// The level bounds the mean, around which a count of rare events scatters.
			mean := packets / math.Exp(float64(level))
			if limit := mean + 3*math.Sqrt(mean); float64(alarms) > limit {
				t.Errorf("with %v lost by chance, level %v was reached %d times, want at most %.0f", chance, level, alarms, limit)
			}
		}
	}
}

func TestHonestLossConvictsNobody(t *testing.T) {
	for _, chance := range honestLosses {
		r, c := rand.New(rand.NewPCG(3, 3)), newCourt(DefaultSettings())
		for n := range 100000 {
			c.wait(20 * time.Millisecond)
			if c.Observe(c.now, relay, Data, r.Float64() < chance, chance) {
				t.Fatalf("with %v lost by chance, convicted after %d packets", chance, n)
			}
		}
		if got := c.standing(relay); got.Verdict != Trustworthy {
			t.Errorf("with %v lost by chance: %+v", chance, got)
		}
	}
}

func TestDefaultsCatchHolesAndSleepers(t *testing.T) {
	for name, want := range map[string]struct{ goodPast, forwards, within int }{
		"black hole":          {0, 0, 4},
		"gray hole":           {0, 30, 10},
		"sleeping black hole": {10000, 0, 4},
		"sleeping gray hole":  {10000, 30, 10},
	} {
		c := newCourt(DefaultSettings())
		c.watch(relay, Control, 100, 100)
		c.watch(relay, Data, want.goodPast, 100)
		if after := c.watch(relay, Data, 100, want.forwards); after == 0 || after > want.within || c.standing(relay).Verdict != Malicious {
			t.Errorf("%s: convicted after %d packets, want within %d; %+v", name, after, want.within, c.standing(relay))
		}
	}
}

func TestGrayHoleIsCaughtOnALossyLink(t *testing.T) {
	const chance = 0.2
	var needed []int
	for seed := range uint64(200) {
		r, c, n := rand.New(rand.NewPCG(seed, 4)), newCourt(DefaultSettings()), 1
		for n < 1000 && !c.Observe(c.now, relay, Data, r.Float64() >= 0.3*(1-chance), chance) {
			n++
		}
		needed = append(needed, n)
	}
	slices.Sort(needed)
	if median, most := needed[len(needed)/2], slices.Max(needed); median > 40 || most > 250 {
		t.Errorf("conviction takes %d packets as a rule, and at most %d", median, most)
	}
}

func TestSleeperHidesBehindItsPastWithoutTheFastDetector(t *testing.T) {
	settings := DefaultSettings()
	settings.FastDetector = false
	c := newCourt(settings)
	c.watch(relay, Data, 9900, 100)
	c.watch(relay, Data, 100, 0)
	c.wantStanding(t, relay, 0.991, Trustworthy)
}

func TestMildLossDoesNotHideATurnForTheWorse(t *testing.T) {
	c := newCourt(DefaultSettings())
	if c.watch(relay, Data, 10000, 80) != 0 || c.standing(relay).Verdict != Suspect {
		t.Fatalf("after mild loss: %+v", c.standing(relay))
	}
	if c.watch(relay, Data, recentLimit, 0) == 0 {
		t.Errorf("after total loss: %+v", c.standing(relay))
	}
}

func TestFewLossesConvictNobody(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.watch(relay, Data, 3, 0)
	c.wantStanding(t, relay, 0.51, Suspect)
}
