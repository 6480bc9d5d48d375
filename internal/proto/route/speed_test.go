package route

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

// at returns the path with these speeds in Mbit/s on its first hops. That of the rest is not known.
func at(path wire.Path, speeds ...float64) wire.Path {
	path = path.Then()
	for i, speed := range speeds {
		path.Hops[i].Speed = wire.SpeedOf(speed * 1e6)
	}
	return path
}

func TestPathsAreRankedByTrustAndThenByTheirSlowestLinkAndDelay(t *testing.T) {
	satellite := at(honest(1, 0), 50)
	satellite.Hops[0].Delay = wire.DelayOf(600 * time.Millisecond)
	wantRanked(t, standard,
		at(honest(1, 0), 1000), at(honest(1, 0), 100), at(honest(1, 2), 40, 1000, 40), at(honest(1, 0), 2), satellite, at(over(1, 60), 1000, 1000))
}

// A relay of the first release strips the speeds of the hops beyond it.
func TestAmongEqualLinksUnknownSpeedsChangeNoScore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		speed, path := rapid.Float64Range(0.1, 1e4).Draw(t, "speed"), honest(1, rapid.IntRange(0, 8).Draw(t, "relays"))
		known := at(path, speed)
		for i := range known.Hops[1:] {
			if rapid.Bool().Draw(t, "known") {
				known.Hops[1+i].Speed = known.Hops[0].Speed
			}
		}
		policy := standard
		policy.Fastest = known.Hops[0].Speed
		if got, want := policy.Score(known), standard.Score(path); got != want {
			t.Errorf("the score is %d, and %d without speeds", got, want)
		}
	})
}
