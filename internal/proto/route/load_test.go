package route

import (
	"testing"
	"time"

	"meshd/internal/wire"
)

// leaving returns a path of 6 Mbit/s, of which other traffic leaves these Mbit/s on its first hops.
func leaving(path wire.Path, shares ...float64) wire.Path {
	path = at(path, 6)
	for i, share := range shares {
		path.Hops[i].Share = wire.SpeedOf(share * 1e6)
	}
	return path
}

func TestLoadDrawsARouteOnlyToAFreshAndBlamelessPath(t *testing.T) {
	policy := standard
	policy.Now = time.Unix(100, 0)
	halved := leaving(honest(1, 1), 0, 3)
	for name, c := range map[string]struct {
		other, current wire.Path
		age            time.Duration
		want           bool
	}{
		"two hops more for twice the share": {leaving(honest(5, 3)), halved, 0, true},
		"the same, on old news":             {leaving(honest(5, 3)), halved, 2 * time.Second, false},
		"four hops more":                    {leaving(honest(5, 5)), halved, 0, false},
		"a distrusted relay":                {leaving(over(5, 60)), leaving(honest(1, 1), 0, 0.1), 0, false},
		"back to a shorter, loaded path":    {halved, leaving(honest(5, 3)), 0, false},
		"back once the load has gone":       {leaving(honest(1, 1)), leaving(honest(5, 3)), time.Minute, true},
		"away from distrust, into load":     {halved, leaving(over(5, 60)), time.Minute, true},
		"load on a link with room to spare": {leaving(honest(5, 1)), leaving(honest(1, 1), 0, 20), 0, false},
	} {
		if got := policy.Prefers(&Path{Path: c.other, Replied: policy.Now.Add(-c.age)}, &Path{Path: c.current}); got != c.want {
			t.Errorf("%s: the route moves: %v", name, got)
		}
	}
}

func TestAPathLearntBackwardsKeepsItsLoad(t *testing.T) {
	var e Entry
	loaded := leaving(honest(1, 1), 0, 3)
	e.Learn(time.Unix(1, 0), nil, loaded)
	if p := e.LearnBack(time.Unix(2, 0), nil, loaded.Reversed().Reversed()); !SameLoad(p.Path, loaded) {
		t.Errorf("the hops are %+v", p.Hops)
	}
}
