package trust

import (
	"slices"
	"time"

	"meshd/internal/wire"
)

const (
	// A neighbour is selfish on others' word if at least leastAccusers saw it
	// drop, and it serves at most leastServed of the nodes that we both know.
	leastAccusers = 2
	leastServed   = 0.7

	// longestFeud is how long an accusation is answered in kind.
	longestFeud = 5 * time.Minute
)

// Hear takes a neighbour's SELFSTATE (lines 23 to 40). certified says whether
// its certificate is its own and genuine.
func (c *Community) Hear(now time.Time, from wire.NodeID, s *wire.SelfState, certified bool) {
	if !c.News(from, s) {
		return
	}
	m := c.byID[from]
	m.state, m.certified = s, certified

	c.withdraw(from, s.Selfish)
	for _, id := range s.Selfish {
		if q := c.byID[id]; q != nil && q != m && !slices.Contains(q.liedTo, from) && !q.declaresFoe(from) {
			q.liedTo = append(q.liedTo, from)
		}
	}
	if !slices.Contains(s.Selfish, c.self) {
		m.accusing = time.Time{}
	} else if m.accusing.IsZero() {
		m.accusing = now
	}

	// A liar returns in two steps: it owns up to its foes, and then takes them back as friends.
	m.liedTo = slices.DeleteFunc(m.liedTo, m.declaresFoe)
	if m.grudge == Dropped {
		m.confessed = m.owned && slices.Contains(s.Friends, c.self)
		m.owned = m.declaresFoe(c.self)
	}
}

// News reports whether a SELFSTATE is from a neighbour, and newer than its last.
func (c *Community) News(from wire.NodeID, s *wire.SelfState) bool {
	m := c.byID[from]
	return m != nil && m.present && (m.state == nil || s.Serial > m.state.Serial)
}

// withdraw forgets an accuser's accusations, but for those that it keeps up.
func (c *Community) withdraw(accuser wire.NodeID, kept []wire.NodeID) {
	for _, q := range c.members {
		if !slices.Contains(kept, q.id) {
			q.liedTo = slices.DeleteFunc(q.liedTo, func(id wire.NodeID) bool { return id == accuser })
		}
	}
}

func (m *member) declaresFoe(id wire.NodeID) bool {
	return m.state != nil && (slices.Contains(m.state.Foes, id) || slices.Contains(m.state.Relieved, id))
}

func (m *member) mentions(id wire.NodeID) bool {
	return m.state != nil && (slices.Contains(m.state.Friends, id) || m.declaresFoe(id) || slices.Contains(m.state.Selfish, id))
}

// crossCheck counts q's friends and foes among this node and the neighbours that
// say they know q. So invented friends count for nothing, and a node that q leaves out is a foe.
func (c *Community) crossCheck(now time.Time, q *member) (friends, foes, accusers int) {
	count := func(id wire.NodeID) {
		claimsToServe := q.state == nil || slices.Contains(q.state.Friends, id) && !q.declaresFoe(id)
		if claimsToServe && !slices.Contains(q.liedTo, id) {
			friends++
		} else {
			foes++
		}
	}
	count(c.self)
	for _, r := range c.members {
		if r == q || !r.present || !r.mentions(q.id) {
			continue
		}
		count(r.id)
		// Keys are free, so a stranger's accusation is not taken; nor is a convict's.
		if standing := c.table.Standing(now, r.id); slices.Contains(r.state.Selfish, q.id) && !standing.Probation && standing.Verdict != Malicious {
			accusers++
		}
	}
	return friends, foes, accusers
}

// Review judges every neighbour again. It returns those whose grudge changed.
func (c *Community) Review(now time.Time) (changed []wire.NodeID) {
	c.shed(now)
	for _, m := range c.members {
		if !m.present {
			continue
		}
		m.decay(now)
		grudge := c.judge(now, m)
		if grudge == m.grudge {
			continue
		}
		if m.grudge.selfish() && !grudge.selfish() {
			if now.Sub(m.paroled) >= parole {
				m.paroles = 0
			}
			m.paroles, m.paroled, m.credits = m.paroles+1, now, min(m.credits, 0)
		}
		m.grudge, m.owned, changed = grudge, false, append(changed, m.id)
	}
	return changed
}

func (c *Community) judge(now time.Time, m *member) Grudge {
	convicted := c.table.Standing(now, m.id).Verdict == Malicious
	m.confessed = m.confessed && convicted
	friends, foes, accusers := c.crossCheck(now, m)
	limit := c.limit(now, m)
	servesNobody := friends == 0 && foes > leastAccusers
	switch {
	case c.exempt(m):
		return NoGrudge
	case convicted && !m.confessed:
		return Dropped
	case accusers >= leastAccusers && float64(friends) <= leastServed*float64(friends+foes):
		return Accused
	case servesNobody && m.credits > 0 && !c.onlyBusy(m):
		return Idle
	case limit > 0 && m.credits > float64(limit):
		return InDebt
	case !m.accusing.IsZero() && now.Sub(m.accusing) < longestFeud:
		return Feud
	case !m.relieved.IsZero():
		return Relief
	}
	return NoGrudge
}

// State returns this node's SELFSTATE, but for its serial. Only what it saw
// itself is an accusation, or two accusers would soon be everyone.
func (c *Community) State() wire.SelfState {
	s := wire.SelfState{Enforcing: c.Settings.Enforce, Certificate: c.Settings.Certificate}
	listed := 0
	for _, m := range c.members {
		if !m.present || listed == wire.MaxNeighbors {
			continue
		}
		switch listed++; m.grudge {
		case NoGrudge:
			s.Friends = append(s.Friends, m.id)
		case Relief:
			s.Relieved = append(s.Relieved, m.id)
		case Dropped:
			s.Selfish = append(s.Selfish, m.id)
			fallthrough
		default:
			s.Foes = append(s.Foes, m.id)
		}
	}
	return s
}
