package reliable

import (
	"slices"
	"time"

	"meshd/internal/proto/medium"
	"meshd/internal/proto/route"
)

// Among moving nodes a path breaks before its relays have earned a factor, and a flood for each break fills the
// channel. There the source route is the route of plain packets: relays repair that, and report each change upstream.

const (
	// repairTime is how long relays get to repair a shared route, before the source floods.
	repairTime = 400 * time.Millisecond
	// sharedHoldDown replaces failedHoldDown. Only the acknowledgements may have shown the failure, so the route may not move by itself.
	sharedHoldDown = 30 * time.Second
	// freshPath is how lately a path that no relay keeps in repair must have been learnt, to be preferred to the shared route.
	freshPath = 5 * time.Second
)

// SharesRoute reports whether a class takes the route of plain packets on a medium. Only RAS's own discovery can honour r_min.
func (p Params) SharesRoute(m *medium.Profile) bool {
	return m != nil && m.ShareRoutes && p.MinFactor <= 1
}

func (s *Sender) shares() bool { return s.minimum == 0 && s.params.SharesRoute(s.policy.Medium) }

// sharedFirst orders the paths that the class accepts. Without a shared route there are none, unless no reply can make one.
func (s *Sender) sharedFirst(paths []*route.Path, primary *route.Path) []*route.Path {
	active := s.peer.Active
	if active == nil {
		paths = slices.DeleteFunc(paths, func(p *route.Path) bool { return !p.OneWay })
	}
	slices.SortStableFunc(paths, s.policy.Compare)
	i := slices.Index(paths, active)
	if i <= 0 {
		return paths
	}
	if !s.shunned(active) {
		return toFront(paths, i)
	}
	if j := slices.Index(paths, primary); j >= 0 && j < i && !s.shunned(primary) {
		return toFront(paths, j)
	}
	if s.Clock.Since(paths[0].Learnt) <= freshPath {
		return paths
	}
	return toFront(paths, i)
}

func (s *Sender) shunned(p *route.Path) bool {
	return !s.policy.Trusted(p.Path) || s.policy.Doubts(p.Path)
}

func toFront(paths []*route.Path, i int) []*route.Path {
	p := paths[i]
	return slices.Insert(slices.Delete(paths, i, i+1), 0, p)
}
