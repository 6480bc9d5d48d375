package trust

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/wire"
)

func (c *court) convict(t *testing.T, id wire.NodeID) {
	t.Helper()
	if c.watch(id, Data, 4, 0) == 0 {
		t.Fatalf("%v was not convicted: %+v", id, c.standing(id))
	}
}

// wantFor checks that something holds for exactly that long from now, and waits it out.
func (c *court) wantFor(t *testing.T, what string, d time.Duration, holds func() bool) {
	t.Helper()
	if c.wait(d - 1); !holds() {
		t.Fatalf("%s ended before %v", what, d)
	}
	if c.wait(1); holds() {
		t.Fatalf("%s goes on after %v", what, d)
	}
}

func (c *court) wantHoldDown(t *testing.T, id wire.NodeID, d time.Duration) {
	t.Helper()
	c.wantFor(t, "the hold-down", d, func() bool { return c.standing(id).Verdict == Malicious })
}

func (c *court) wantProbation(t *testing.T, id wire.NodeID, d time.Duration) {
	t.Helper()
	c.wantFor(t, "probation", d, func() bool { return c.standing(id).Probation })
}

func TestUnknownNodeIsTrustedAndTakesNoRoom(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.wantStanding(t, relay, 1, Trustworthy)
	if tally := c.Tally(c.now, relay, Data); tally != (Tally{}) || len(c.Save(c.now)) != 0 {
		t.Errorf("tally %+v, records %v", tally, c.Save(c.now))
	}
}

func TestHoldDownsDoubleUpToALimitUntilPardon(t *testing.T) {
	c := newCourt(DefaultSettings())
	for strike := range 80 { // enough to overflow a careless shift
		c.convict(t, relay)
		c.wantHoldDown(t, relay, 30*time.Second<<min(strike, 6))
		c.wantStanding(t, relay, 1, Trustworthy)
	}
	c.wait(time.Hour)
	c.convict(t, relay)
	c.wantHoldDown(t, relay, 32*time.Minute)
	c.wait(time.Hour + 1)
	c.convict(t, relay)
	c.wantHoldDown(t, relay, 30*time.Second)
}

func TestConvictionIsReportedOnceAndNotProlonged(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.convict(t, relay)
	c.wait(10 * time.Second)
	if c.watch(relay, Data, 100, 0) != 0 {
		t.Error("convicted twice")
	}
	c.wantHoldDown(t, relay, 20*time.Second)
}

func TestReleasedNodeIsTriedCautiously(t *testing.T) {
	for forwards, want := range map[int]int{0: 2, 100: 4} {
		c := newCourt(DefaultSettings())
		c.convict(t, relay)
		c.wantHoldDown(t, relay, firstHoldDown)
		c.watch(relay, Data, forwards, 100)
		if got := c.watch(relay, Data, 10, 0); got != want {
			t.Errorf("after %d forwards it took %d losses to convict again, want %d", forwards, got, want)
		}
	}
}

func TestConvictThatForwardsIsReleasedEarly(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.convict(t, relay)
	c.watch(relay, Data, recentLimit-1, 100)
	c.wantStanding(t, relay, 0.1, Malicious)
	c.watch(relay, Data, recentLimit, 100)
	c.wantStanding(t, relay, 1, Trustworthy)
	if avoid := c.Avoid(c.now); len(avoid) != 0 {
		t.Errorf("still avoids %v", avoid)
	}
}

func TestOnlyAStrangerIsOnProbation(t *testing.T) {
	c := newCourt(DefaultSettings())
	if c.Meet(c.now, node(2), wire.MAC{2}, true); c.standing(node(2)).Probation {
		t.Error("a founder is on probation")
	}
	c.Meet(c.now, relay, wire.MAC{1}, false)
	c.wait(20 * time.Second)
	c.Meet(c.now, relay, wire.MAC{1}, true)
	c.wantProbation(t, relay, 40*time.Second)
	if c.Meet(c.now, relay, wire.MAC{1}, false); c.standing(relay).Probation {
		t.Error("a neighbour that came back is on probation")
	}
}

func TestNewKeyAtADistrustedAddressHasLongProbation(t *testing.T) {
	for name, want := range map[string]struct {
		past      func(*testing.T, *court)
		probation time.Duration
	}{
		"honest":    {func(*testing.T, *court) {}, time.Minute},
		"convicted": {func(t *testing.T, c *court) { c.convict(t, relay) }, 15 * time.Minute},
		"blamed":    {func(_ *testing.T, c *court) { c.Blame(c.now, lossy(1, 9)) }, 15 * time.Minute},
		"excused":   {func(_ *testing.T, c *court) { c.Blame(c.now, excused(lossy(1, 9))) }, time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCourt(DefaultSettings())
			c.Meet(c.now, relay, wire.MAC{1}, true)
			want.past(t, c)
			c.Meet(c.now, node(2), wire.MAC{1}, false)
			c.wantProbation(t, node(2), want.probation)
		})
	}
}

func TestFullTableForgetsTheIdleBeforeTheActiveAndTheConvicted(t *testing.T) {
	c := newCourt(DefaultSettings())
	active := node(2)
	c.convict(t, relay)
	c.watch(active, Data, 1, 100)
	const strangers = maxRecords + 100
	for n := range strangers {
		c.wait(time.Millisecond)
		c.Meet(c.now, node(10+n), wire.MAC{2, byte(n), byte(n >> 8)}, false)
		c.watch(active, Data, 1, 100)
	}
	if len(c.records) != maxRecords || len(c.byID) != maxRecords || c.byID[node(10)] != nil {
		t.Errorf("%d records, %d of them indexed; the idlest is %v", len(c.records), len(c.byID), c.byID[node(10)])
	}
	c.wantStanding(t, relay, 0.1, Malicious)
	if got := c.Tally(c.now, active, Data).Forwarded; got != 1+strangers {
		t.Errorf("the active neighbour has %d forwards, want %d", got, 1+strangers)
	}
}

func TestAvoidListsTheWorstFirstWhileItLasts(t *testing.T) {
	c := newCourt(DefaultSettings())
	c.Blame(c.now, Blame{From: node(2), To: node(3), Delivery: 0.4})
	c.Blame(c.now, Blame{From: node(4), To: node(5), Delivery: 0.05})
	c.convict(t, relay)
	c.watch(node(6), Data, 3, 0)
	want := []wire.Avoid{{From: node(4), To: node(5), Trust: 5}, {From: relay, Trust: 10}, {From: node(2), To: node(3), Trust: 40}}
	if got := c.Avoid(c.now); !slices.Equal(got, want) {
		t.Errorf("avoids %v, want %v", got, want)
	}
	c.wantFor(t, "avoidance", firstHoldDown, func() bool { return len(c.Avoid(c.now)) > 0 })
}
