package port

import (
	"cmp"
	"fmt"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/selection"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// speed keeps the node told of an interface's speed: the operator's, or else the driver's.
type speed struct {
	env  *Env
	id   output.InterfaceID
	read func() wire.Speed // nil on Wi-Fi, where each station has its own

	fixed, reported wire.Speed
	busy, stopped   bool
}

// follow takes the operator's speed, or 0, and has the driver asked again. That takes a worker, since it may ask over USB.
func (s *speed) follow(fixed wire.Speed) {
	s.fixed = fixed
	if s.tell(); s.read == nil || s.busy {
		return
	}
	s.busy = true
	s.env.Workers.Offload(func() func() {
		reported := s.read()
		return func() {
			s.reported, s.busy = reported, false
			s.tell()
		}
	})
}

func (s *speed) tell() {
	if !s.stopped {
		s.env.Node.SetSpeed(s.env.Clock.Now(), s.id, cmp.Or(s.fixed, s.reported), s.fixed != 0)
	}
}

// FollowSpeeds brings each port's speed up to date. It returns a sentence for each rule
// that names an interface which is neither in use nor awaited by one of the patterns.
func (s *Set) FollowSpeeds(rules selection.Speeds, patterns []string) (troubles []string) {
	known := slices.Clone(patterns)
	for _, p := range s.ports {
		names := append([]string{p.link.Name}, p.inPlaceOf...)
		p.speed.follow(rules.For(names...))
		known = append(known, names...)
	}
	for _, r := range rules {
		if !r.IsGlob() && !slices.ContainsFunc(known, r.Matches) && !slices.ContainsFunc(patterns, rtnl.Link{Name: r.Pattern}.Matches) {
			troubles = append(troubles, fmt.Sprintf("the speed set for %s has no effect, since that is not one of meshd's interfaces", r.Pattern))
		}
	}
	return troubles
}
