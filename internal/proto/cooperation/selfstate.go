package cooperation

import (
	"bytes"
	"meshd/internal/identity"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"slices"
)

// publish makes a SELFSTATE known if it differs from the last. Who is a
// neighbour can wait for the next hello; what moves routes is delivered at once.
func (s *Service) publish(state *wire.SelfState) {
	old := s.state
	if state.Serial = old.Serial; bytes.Equal(wire.AppendMessage(nil, state), wire.AppendMessage(nil, old)) {
		return
	}
	state.Serial++
	s.state, s.untold = state, true

	foes, relieved := !slices.Equal(state.Foes, old.Foes), !slices.Equal(state.Relieved, old.Relieved)
	onlyFriends := !foes && !relieved && !state.Enforcing
	refusals := state.Enforcing != old.Enforcing || state.Enforcing && foes
	accuses := slices.ContainsFunc(state.Selfish, func(id wire.NodeID) bool { return !slices.Contains(old.Selfish, id) })
	if !onlyFriends || !s.links.Medium().Mobile {
		s.hellos = 0
	}
	for _, l := range s.links.All() {
		if urgent := refusals || relieved; urgent || accuses && !l.Medium().Mobile {
			s.env.Out.Changed |= output.Neighbors
			l.Deliver(state)
		}
	}
}

// ForHello returns the SELFSTATE, if the next hello should carry it.
func (s *Service) ForHello() wire.Message {
	s.hellos++
	due := s.hellos <= stateRepeats || s.hellos%stateReminder == 0
	if due = due || s.untold && s.hellos%friendsReminder == 0; !due || s.state.Serial == 0 {
		return nil
	}
	s.untold = false
	return s.state
}

// Hear takes a neighbour's SELFSTATE.
func (s *Service) Hear(from *link.Link, state *wire.SelfState) {
	if !s.community.News(from.ID, state) {
		return
	}
	if !s.states.Allow(s.env.Clock.Now(), from, selfStateRate) {
		s.env.Out.Drop(output.RateLimited)
		return
	}
	c := state.Certificate
	certified := c != nil && c.Subject == from.ID && identity.Certified(c)
	busy, refuses := s.Treatment(from.ID)
	s.community.Hear(s.env.Clock.Now(), from.ID, state, certified)
	if nowBusy, nowRefuses := s.Treatment(from.ID); nowBusy != busy || nowRefuses != refuses {
		s.events.TreatmentChanged(from)
	}
	s.Review()
}
