package proto

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// This file joins Friends and Foes to routing (the paper's section 5.5).

const (
	// The community is reviewed this often while there is traffic or a foe, and otherwise when something happens.
	communityPeriod = time.Second
	// A new SELFSTATE rides on this many hellos, and after that on one in stateReminder.
	stateRepeats  = 3
	stateReminder = 16
	// On a radio friends come and go all the time, so a change in them alone waits for one hello in this many.
	friendsReminder = 4
)

var selfStateRate = clock.Rate{PerSecond: 10, Burst: 20}

type cooperation struct {
	community *trust.Community
	state     *wire.SelfState
	hellos    int  // since the state last changed
	untold    bool // no hello has carried it
	judging   *clock.Timer
	states    clock.Buckets[*link.Link]
}

func (n *Node) startCooperation() {
	n.community = trust.NewCommunity(n.id, n.trust, n.settings.Cooperation)
	n.checkCertificate()
	n.state, n.judging = new(wire.SelfState), n.clock.NewTimer(n.reviewCommunity)
}

func (n *Node) checkCertificate() {
	if c := n.settings.Cooperation.Certificate; c != nil && c.Subject != n.id {
		n.out.Log(slog.LevelWarn, "cooperation.certificate was issued to another node, so neighbours will ignore it",
			output.Node("subject", c.Subject), output.Node("this_node", n.id))
	}
}

// SetLowBattery makes the node ask its neighbours to go round it where they can.
func (n *Node) SetLowBattery(now time.Time, low bool) {
	n.clock.Advance(now)
	n.community.LowBattery = low
	n.judging.Within(0)
}

// Refused lists the neighbours whose plain packets the kernel must not forward.
func (n *Node) Refused() (stations []output.Station) {
	for _, l := range n.links.All() {
		if n.community.Refuses(l.ID) {
			stations = append(stations, l.Station)
		}
	}
	return stations
}

// serves reports whether the node relays for a neighbour, and counts a refusal.
func (n *Node) serves(from *link.Link) bool {
	switch {
	case n.leaf:
		n.out.Drop(output.NotRelaying)
	case n.community.Refuses(from.ID):
		n.out.Drop(output.Foe)
	default:
		return true
	}
	return false
}

func (n *Node) reviewCommunity() {
	now := n.clock.Now()
	for _, id := range n.community.Review(now) {
		v := n.community.Membership(now, id)
		if n.out.Changed |= output.Neighbors; v.Grudge == trust.NoGrudge {
			n.out.Log(slog.LevelInfo, "a neighbour is a friend again", output.Node("id", id))
		} else {
			n.out.Log(slog.LevelInfo, "a neighbour is a foe", output.Node("id", id), slog.String("because", string(v.Grudge)), slog.Bool("refused", v.Refused))
		}
	}
	state := n.community.State()
	if len(n.busy) > 0 || len(state.Foes)+len(state.Relieved) > 0 || n.community.LowBattery {
		n.judging.Set(communityPeriod)
	}
	state.Serial = n.state.Serial
	if bytes.Equal(wire.AppendMessage(nil, &state), wire.AppendMessage(nil, n.state)) {
		return
	}
	old := n.state
	state.Serial++
	n.state, n.untold = &state, true
	if !n.links.OnAir() || !slices.Equal(state.Foes, old.Foes) || !slices.Equal(state.Relieved, old.Relieved) || state.Enforcing {
		n.hellos = 0
	}
	// Who is a neighbour can wait for the next hello. What moves routes cannot.
	refusals := (state.Enforcing || old.Enforcing) && (state.Enforcing != old.Enforcing || !slices.Equal(state.Foes, old.Foes))
	if refusals || !slices.Equal(state.Relieved, old.Relieved) || slices.ContainsFunc(state.Selfish, func(id wire.NodeID) bool {
		return !slices.Contains(old.Selfish, id) && !n.links.OnAir()
	}) {
		n.out.Changed |= output.Neighbors
		for _, l := range n.links.All() {
			l.Deliver(n.state)
		}
	}
}

// stateForHello returns the SELFSTATE, if this hello should carry it.
func (n *Node) stateForHello() wire.Message {
	n.hellos++
	if due := n.hellos <= stateRepeats || n.hellos%stateReminder == 0 || n.untold && n.hellos%friendsReminder == 0; !due || n.state.Serial == 0 {
		return nil
	}
	n.untold = false
	return n.state
}

func (n *Node) onSelfState(from *link.Link, s *wire.SelfState) {
	if !n.community.News(from.ID, s) {
		return
	}
	if !n.states.Allow(n.clock.Now(), from, selfStateRate) {
		n.out.Drop(output.RateLimited)
		return
	}
	c := s.Certificate
	certified := c != nil && c.Subject == from.ID && identity.Certified(c)
	busy, refuses := n.community.Treatment(from.ID)
	n.community.Hear(n.clock.Now(), from.ID, s, certified)
	if nowBusy, nowRefuses := n.community.Treatment(from.ID); nowBusy != busy || nowRefuses != refuses {
		n.reconsiderVia(from)
	}
	n.judging.Within(0)
}

// detour floods a reply to its asker, because the node before this one on its
// path would refuse it. The path still works the other way.
func (n *Node) detour(r *wire.Reply) {
	if record := wire.AppendMessage(nil, r); r.Answers != 0 && len(record) <= wire.MaxCarried {
		n.flood(&wire.Ask{Node: r.Path.From, Direct: true, Carried: record}, 0)
	} else {
		n.out.Drop(output.Foe)
	}
}

// onDetour takes such a reply. No relay before its sender has seen it, so the path only serves wrapped packets.
func (n *Node) onDetour(sender wire.NodeID, from *link.Link, record []byte) {
	messages, err := wire.ParseMessages(record)
	if err != nil || len(messages) != 1 {
		n.out.Drop(output.Unreadable(err))
		return
	}
	r, ok := messages[0].(*wire.Reply)
	if !ok || r.Path.From != n.id || r.Path.Index(sender) < 2 || n.byKey[floodKey{n.id, r.Answers}] == nil {
		n.out.Drop(output.Misrouted)
		return
	}
	if via, d := n.links.To(r.Path.Node(1)), n.learn(from, r.Target); via != nil && d != nil {
		d.Learn(n.clock.Now(), via, r.Path).OneWay = true
		n.reconsider(d)
		n.release()
	}
}

func oneWay(p *route.Path) bool { return p.OneWay && p.Usable() }
