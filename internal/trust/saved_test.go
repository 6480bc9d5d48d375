package trust

import (
	"math"
	"slices"
	"testing"
	"time"

	"meshd/internal/wire"
)

// restarted returns a table made from what c saves, on a machine whose clock says 1970.
func (c *court) restarted() *court {
	next := &court{NewTable(c.Settings), time.Unix(0, 0)}
	next.Restore(next.now, c.Save(c.now))
	return next
}

func TestRestartKeepsOpinionsAndWhatIsLeftToRun(t *testing.T) {
	c := newCourt(DefaultSettings())
	careless, stranger := node(2), node(3)
	c.Meet(c.now, relay, wire.MAC{1}, true)
	c.convict(t, relay)
	c.Meet(c.now, stranger, wire.MAC{3}, false)
	c.watch(careless, Control, 100, 50)
	c.watch(careless, Data, 100, 98)
	c.wait(10 * time.Second)
	saved := c.Save(c.now)

	c = c.restarted()
	if again := c.Save(c.now); !slices.Equal(again, saved) {
		t.Errorf("saves %+v, want %+v", again, saved)
	}
	c.wantStanding(t, relay, 0.1, Malicious)
	c.wantStanding(t, careless, 0.932, LessTrustworthy)
	c.Meet(c.now, node(4), wire.MAC{1}, false)
	c.wantHoldDown(t, relay, 20*time.Second)
	c.wantProbation(t, stranger, 30*time.Second)
	c.wantProbation(t, node(4), repeatProbation-50*time.Second)
}

func TestRestartKeepsStrikesUntilPardon(t *testing.T) {
	for clean, want := range map[time.Duration]time.Duration{time.Minute: 2 * firstHoldDown, 2 * pardon: firstHoldDown} {
		c := newCourt(DefaultSettings())
		c.convict(t, relay)
		c.wait(clean)
		c = c.restarted()
		c.wantStanding(t, relay, 1, Trustworthy)
		c.convict(t, relay)
		c.wantHoldDown(t, relay, want)
	}
}

func TestRestartDoesNotTurnLinkLossIntoMalice(t *testing.T) {
	for _, chance := range []float64{0.1, 0.25} {
		c := newCourt(paper)
		for n := range 1000 {
			c.Observe(c.now, relay, Data, n%4 == 0, chance)
		}
		if before, after := c.standing(relay), c.restarted().standing(relay); math.Abs(float64(before.Trust-after.Trust)) > 0.001 {
			t.Errorf("with %v lost by chance, %+v became %+v", chance, before, after)
		}
	}
}

func TestRestoreCapsWhatItIsGiven(t *testing.T) {
	c := newCourt(DefaultSettings())
	saved := []Saved{{ID: relay, HoldDown: 1000 * time.Hour, Probation: 1000 * time.Hour}}
	for n := range 2 * maxRecords {
		saved = append(saved, Saved{ID: node(2 + n)})
	}
	c.Restore(c.now, saved)
	if len(c.records) != maxRecords {
		t.Errorf("%d records, want %d", len(c.records), maxRecords)
	}
	c.wantProbation(t, relay, repeatProbation)
	c.wantHoldDown(t, relay, longestHoldDown-repeatProbation)
}
