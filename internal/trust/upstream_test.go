package trust

import (
	"testing"

	"meshd/internal/wire"
)

func TestNoConvictionWhileOneRelayIsUpstreamOfEveryBlame(t *testing.T) {
	x, y, z := node(7), node(8), node(9)
	// The blames fall on three links in turn, so a fourth is on the first again.
	for name, want := range map[string]struct {
		upstream  [][]wire.NodeID
		convicted bool
	}{
		"the same relay":                    {[][]wire.NodeID{{x}, {x}, {x}}, false},
		"the same among others":             {[][]wire.NodeID{{x, y}, {z, x}, {x}}, false},
		"each before only two":              {[][]wire.NodeID{{x, y}, {y, z}, {z, x}}, true},
		"none before one":                   {[][]wire.NodeID{{x}, {x}, nil}, true},
		"a link blamed again without it":    {[][]wire.NodeID{{x}, {x}, {x}, {y}}, true},
		"a link blamed at first without it": {[][]wire.NodeID{{y}, {x}, {x}, {x}}, true},
	} {
		c := newCourt(DefaultSettings())
		for i, upstream := range want.upstream {
			c.Blame(c.now, lossy(1, 2+i%linksToConvict), upstream...)
		}
		if got := c.ConvictByLinks(c.now, relay); got != want.convicted {
			t.Errorf("%s: convicted is %t", name, got)
		}
	}
}
