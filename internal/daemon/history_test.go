package daemon

import (
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/wire"
)

func TestHistoryKeepsOnlyRecentChangesOfPresentNeighbours(t *testing.T) {
	var h trustHistory
	n, now := proto.Neighbor{ID: wire.NodeID{1}}, time.Unix(1, 0)
	for range 3 {
		h.sample(now, []proto.Neighbor{n, n})
	}
	if got := h.describe(now, []proto.Neighbor{n, n}, func(wire.NodeID) wire.Name { return "barn" }); len(got) != 1 || len(got[0].Samples) != 2 {
		t.Errorf("a steady neighbour on two links has the history %+v", got)
	}
	for range 2 * maxSamples {
		n.Trust = 1 - n.Trust
		h.sample(now, []proto.Neighbor{n})
	}
	if kept := len(h.samples[n.ID]); kept != maxSamples {
		t.Errorf("%d samples are kept", kept)
	}
	if h.sample(now, nil); len(h.samples) > 0 {
		t.Error("a neighbour that left is remembered")
	}
}
