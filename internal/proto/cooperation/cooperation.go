// Package cooperation decides whom a node serves. It joins Friends and Foes,
// which package trust weighs, to the links (the paper's section 5.5).
package cooperation

import (
	"log/slog"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	// The community is reviewed this often while there is traffic or a foe, and otherwise when something happens.
	reviewPeriod = time.Second
	// A new SELFSTATE rides on this many hellos, and after that on one in stateReminder.
	stateRepeats  = 3
	stateReminder = 16
	// Where neighbours come and go all the time, a change of friends alone waits for one hello in this many.
	friendsReminder = 4
)

var selfStateRate = clock.Rate{PerSecond: 10, Burst: 20}

// Events is what the service asks of and tells the layers above.
type Events struct {
	// Carrying reports whether the node has traffic just now.
	Carrying func() bool
	// TreatmentChanged says that a neighbour has begun or ceased to refuse this node, or to ask to be gone round.
	TreatmentChanged func(*link.Link)
}

// Service is a node's standing with its neighbours, and theirs with it.
type Service struct {
	env    link.Env
	links  *link.Table
	self   *local.Self
	events Events

	community *trust.Community
	state     *wire.SelfState
	telling   map[output.InterfaceID]telling
	review    *clock.Timer
	states    clock.Buckets[*link.Link]
}

// New returns the service of a node that has met nobody.
func New(links *link.Table, self *local.Self, table *trust.Table, settings trust.CommunitySettings, events Events) *Service {
	s := &Service{
		env: links.Env, links: links, self: self, events: events,
		community: trust.NewCommunity(self.ID(), table, settings), state: new(wire.SelfState),
		telling: map[output.InterfaceID]telling{},
	}
	s.review = s.env.Clock.NewTimer(s.judge)
	s.checkCertificate()
	return s
}

// Configure takes new settings.
func (s *Service) Configure(settings trust.CommunitySettings) {
	s.community.Settings = settings
	s.checkCertificate()
	s.Review()
}

func (s *Service) checkCertificate() {
	if c := s.community.Settings.Certificate; c != nil && c.Subject != s.self.ID() {
		s.env.Out.Log(slog.LevelWarn, "cooperation.certificate was issued to another node, so neighbours will ignore it",
			output.Node("subject", c.Subject), output.Node("this_node", s.self.ID()))
	}
}

// Review has every neighbour judged again, once the present event is over.
func (s *Service) Review() { s.review.Within(0) }

// SetLowBattery makes the node ask its neighbours to go round it where they can.
func (s *Service) SetLowBattery(low bool) {
	s.community.LowBattery = low
	s.Review()
}

// Foe reports whether a neighbour is refused service for its own conduct.
func (s *Service) Foe(id wire.NodeID) bool { return s.community.Refuses(id) }

// Refuses reports whether the node relays nothing for a neighbour, for whatever reason.
func (s *Service) Refuses(l *link.Link) bool { return s.self.Leaf() || s.Foe(l.ID) }

// Serves reports whether the node relays for a neighbour, and counts a refusal.
func (s *Service) Serves(from *link.Link) bool {
	switch {
	case s.self.Leaf():
		s.env.Out.Drop(output.NotRelaying)
	case s.Foe(from.ID):
		s.env.Out.Drop(output.Foe)
	default:
		return true
	}
	return false
}

// Treatment reports whether a neighbour has asked this node to go round it, and whether it refuses to relay for it.
func (s *Service) Treatment(id wire.NodeID) (busy, refuses bool) { return s.community.Treatment(id) }

// Membership describes a neighbour's standing.
func (s *Service) Membership(id wire.NodeID) trust.Membership {
	return s.community.Membership(s.env.Clock.Now(), id)
}

// Forwarded counts packets that came from one neighbour, or nil for this
// node's own, and went to another to be forwarded, or nil for their target.
func (s *Service) Forwarded(from, to *link.Link, packets int) {
	if from != nil {
		s.community.Served(from.ID, packets)
	}
	if to != nil {
		s.community.ServedBy(to.ID, packets)
	}
	if !s.review.Pending() {
		s.review.Set(reviewPeriod)
	}
}

// LinkUp welcomes a neighbour, and tells it at once what it needs for routing.
func (s *Service) LinkUp(l *link.Link) {
	s.community.Arrive(s.env.Clock.Now(), l.ID)
	s.tell(l.Neighborhood(), false)
	s.Review()
	if s.state.Enforcing && len(s.state.Foes) > 0 || len(s.state.Relieved) > 0 {
		l.Deliver(s.state)
	}
}

// LinkDown notes that a neighbour has gone, if that was its last link.
func (s *Service) LinkDown(l *link.Link) {
	if s.links.To(l.ID) == nil {
		s.community.Depart(s.env.Clock.Now(), l.ID)
		s.Review()
	}
}

func (s *Service) judge() {
	for _, id := range s.community.Review(s.env.Clock.Now()) {
		v := s.Membership(id)
		if s.env.Out.Changed |= output.Neighbors; v.Grudge == trust.NoGrudge {
			s.env.Out.Log(slog.LevelInfo, "a neighbour is a friend again", output.Node("id", id))
		} else {
			s.env.Out.Log(slog.LevelInfo, "a neighbour is a foe",
				output.Node("id", id), slog.String("because", string(v.Grudge)), slog.Bool("refused", v.Refused))
		}
	}
	state := s.community.State()
	if s.events.Carrying() || len(state.Foes)+len(state.Relieved) > 0 || s.community.LowBattery {
		s.review.Set(reviewPeriod)
	}
	s.publish(&state)
}
