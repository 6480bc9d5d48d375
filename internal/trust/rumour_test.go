package trust

import (
	"testing"
	"time"

	"meshd/internal/wire"
)

func TestItTakesTwoDistantNodesToMakeARumour(t *testing.T) {
	table, now := NewTable(DefaultSettings()), time.Unix(1000, 0)
	relay, one, other := wire.NodeID{1}, wire.NodeID{2}, wire.NodeID{3}
	for range 3 {
		table.Hearsay(now, one, relay.Short())
	}
	if table.Rumoured(now, relay) {
		t.Error("one node's word is enough")
	}
	now = now.Add(rumourLifetime)
	if table.Hearsay(now, other, relay.Short()); table.Rumoured(now, relay) {
		t.Error("an old word counts")
	}
	if table.Hearsay(now, one, relay.Short()); !table.Rumoured(now, relay) {
		t.Error("two nodes' word is not enough")
	}
}
