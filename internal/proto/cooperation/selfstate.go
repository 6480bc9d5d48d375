package cooperation

import (
	"bytes"
	"slices"

	"meshd/internal/identity"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// publish makes a SELFSTATE known if it differs from the last. Who is a
// neighbour can wait for the next hello; what moves routes is delivered at once.
func (s *Service) publish(state *wire.SelfState) {
	old := s.state
	if state.Serial = old.Serial; bytes.Equal(wire.AppendMessage(nil, state), wire.AppendMessage(nil, old)) {
		return
	}
	state.Serial++
	s.state = state

	foes, relieved := !slices.Equal(state.Foes, old.Foes), !slices.Equal(state.Relieved, old.Relieved)
	onlyFriends := !foes && !relieved && !state.Enforcing
	refusals := state.Enforcing != old.Enforcing || state.Enforcing && foes
	accuses := slices.ContainsFunc(state.Selfish, func(id wire.NodeID) bool { return !slices.Contains(old.Selfish, id) })
	earlier := s.telling
	s.telling = map[output.InterfaceID]telling{} // without the interfaces that have gone
	for _, on := range s.links.Neighborhoods() {
		s.telling[on.ID] = earlier[on.ID]
		s.tell(on, !onlyFriends)
	}
	for _, l := range s.links.All() {
		if urgent := refusals || relieved; urgent || accuses && !l.Medium().Mobile {
			s.env.Out.Changed |= output.Neighbors
			l.Deliver(state)
		}
	}
}

// telling is how far one interface's hellos have spread the SELFSTATE.
type telling struct {
	hellos int  // since they began to repeat it
	untold bool // none has carried it
}

// tell has an interface's hellos carry the SELFSTATE: the next ones, unless it is minor news among neighbours that come and go.
func (s *Service) tell(on *link.Neighborhood, major bool) {
	t := s.telling[on.ID]
	if t.untold = true; major || !on.Medium().Mobile {
		t.hellos = 0
	}
	s.telling[on.ID] = t
}

// ForHello returns the SELFSTATE, if the next hello on an interface should carry it.
func (s *Service) ForHello(on output.InterfaceID) wire.Message {
	t := s.telling[on]
	t.hellos++
	repeat := t.hellos <= stateRepeats || t.hellos%stateReminder == 0
	due := s.state.Serial != 0 && (repeat || t.untold && t.hellos%friendsReminder == 0)
	t.untold = t.untold && !due
	if s.telling[on] = t; !due {
		return nil
	}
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
