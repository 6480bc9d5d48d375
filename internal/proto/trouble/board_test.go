package trouble_test

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

type board struct {
	*trouble.Board
	clock *clock.Clock
}

func newBoard() board {
	c := clock.New(time.Unix(1, 0))
	return board{trouble.NewBoard(c, new(output.Actions)), c}
}

func (b board) wait(seconds int) {
	for range seconds {
		b.clock.Advance(b.clock.Now().Add(time.Second))
		b.clock.Fire()
	}
}

func stranger(n int) trouble.Trouble {
	return trouble.OtherMeshKey{Neighbor: trouble.Neighbor{MAC: wire.MAC{2, 0, 0, 0, byte(n >> 8), byte(n)}}}
}

func TestOneBurstIsNoTrouble(t *testing.T) {
	b, full := newBoard(), trouble.Full{Table: trouble.Flows}
	for range 100 {
		b.Report(full, trouble.Overflow)
	}
	pt.Equal(t, "troubles after a burst", len(b.Standing()), 0)
	b.wait(2)
	b.Report(full, trouble.Overflow)
	pt.Equal(t, "troubles once it goes on", len(b.Standing()), 1)
	b.wait(61)
	pt.Equal(t, "troubles a minute later", len(b.Standing()), 0)
	pt.Equal(t, "an empty board sleeps", b.clock.Deadline().IsZero(), true)
}

func TestManyOfOneKindHideNoOther(t *testing.T) {
	b, full, lasting := newBoard(), trouble.Full{Table: trouble.Nodes}, trouble.Terms{Lasts: time.Minute}
	for n := range 10_000 {
		b.Report(stranger(n), lasting)
	}
	b.Report(full, lasting)
	pt.Equal(t, "troubles", len(b.Standing()), trouble.MostShown+1)
	pt.Equal(t, "the other kind is listed", slices.Contains(b.Standing(), trouble.Trouble(full)), true)
	b.End(stranger(0))
	pt.Equal(t, "the next in turn is listed", slices.Contains(b.Standing(), stranger(trouble.MostShown)), true)
}

func TestSuspicionsDisplaceNoTroubleThatStands(t *testing.T) {
	b, twice := newBoard(), trouble.Terms{Times: 2, Lasts: time.Minute}
	b.Report(stranger(0), twice)
	b.Report(stranger(0), twice)
	for n := range 10_000 {
		b.Report(stranger(1+n), twice)
	}
	pt.Equal(t, "only the first stands", slices.Equal(b.Standing(), []trouble.Trouble{stranger(0)}), true)
}
