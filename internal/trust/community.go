package trust

import (
	"math"
	"slices"
	"time"

	"meshd/internal/wire"
)

// This file and the next two are Miranda and Rodrigues, "Friends and Foes:
// Preventing Selfishness in Open Mobile Ad Hoc Networks". The paper's pending
// and suspected messages are the watchdog's, and reach here as a verdict.

// CommunitySettings say whom a node serves.
type CommunitySettings struct {
	// Enforce refuses foes. Without it they are only reported.
	Enforce bool
	// CreditLimit is maxCredits: how many packets more a neighbour may have
	// forwarded than it forwards. Zero is no limit, so that a leaf is never cut off.
	CreditLimit int
	// LoadLimit is how many packets a second the node relays before it asks
	// neighbours to go another way. Zero is no limit.
	LoadLimit int
	// Friends are always served, and so is a node certified by one of Authorities.
	Friends, Authorities []wire.NodeID
	Certificate          *wire.Certificate // this node's own
}

// Grudge is why a neighbour is a foe.
type Grudge string

// The grudges.
const (
	NoGrudge Grudge = ""
	Dropped  Grudge = "seen dropping packets"
	Accused  Grudge = "several neighbours saw it drop"
	Idle     Grudge = "uses the mesh and serves nobody"
	InDebt   Grudge = "over its credit limit"
	Feud     Grudge = "it accuses this node"
	// Relief is justified selfishness. Such a foe is still served if it has no other way.
	Relief Grudge = "this node is busy"
)

// selfish reports whether the grudge is one that a node must live down.
func (g Grudge) selfish() bool { return g == Dropped || g == Accused || g == Idle }

const (
	maxMembers = 512
	// forgetAfter is how long a neighbour must be gone for all that is held against it to be forgotten.
	forgetAfter = 2 * time.Minute

	// Credits halve in creditMemory: long enough to reward past service, and a debtor is not cut off for ever.
	creditMemory = time.Hour
	// paroleLimit is the credit limit that is halved for a node that was
	// selfish, if there is no other. The reduction lasts for parole.
	paroleLimit = 200_000
	parole      = time.Hour
)

// Community is a node's view of who serves whom among its neighbours.
type Community struct {
	Settings CommunitySettings
	self     wire.NodeID
	table    *Table
	members  []*member
	byID     map[wire.NodeID]*member
	relief
}

type member struct {
	id      wire.NodeID
	present bool
	left    time.Time

	credits   float64
	creditsAt time.Time
	load      int // packets forwarded for it in this period

	state     *wire.SelfState // nil if it has sent none
	certified bool
	liedTo    []wire.NodeID
	accusing  time.Time // since when it has named this node selfish

	grudge   Grudge
	relieved time.Time // since when it has been asked to go another way
	// A dropper is readmitted after two messages. owned is set by the first, which names
	// this node as a foe, and confessed by the second, which names it as a friend again.
	owned, confessed bool
	paroles          int
	paroled          time.Time
}

// NewCommunity returns the community of the node self, whose verdicts come from table.
func NewCommunity(self wire.NodeID, table *Table, s CommunitySettings) *Community {
	return &Community{Settings: s, self: self, table: table, byID: map[wire.NodeID]*member{}}
}

// Arrive notes that id is a neighbour. What it said before no longer counts, since it may have restarted.
func (c *Community) Arrive(now time.Time, id wire.NodeID) {
	c.members = slices.DeleteFunc(c.members, func(m *member) bool {
		needRoom := len(c.byID) >= maxMembers && m.grudge == NoGrudge || len(c.byID) >= 2*maxMembers
		gone := !m.present && (now.Sub(m.left) >= forgetAfter || needRoom)
		if gone {
			delete(c.byID, m.id)
		}
		return gone
	})
	m := c.byID[id]
	if m == nil {
		m = &member{id: id, creditsAt: now}
		c.byID[id], c.members = m, append(c.members, m)
	}
	m.present, m.state = true, nil
}

// Depart notes that id is no longer a neighbour.
func (c *Community) Depart(now time.Time, id wire.NodeID) {
	if m := c.byID[id]; m != nil {
		m.present, m.left, m.accusing, m.relieved = false, now, time.Time{}, time.Time{}
		c.withdraw(id, nil)
	}
}

// Served records that this node forwarded packets for a neighbour (line 15).
func (c *Community) Served(id wire.NodeID, packets int) {
	if m := c.byID[id]; m != nil {
		if m.load += packets; !m.certified || !c.exempt(m) {
			m.credits += float64(packets)
		}
	}
}

// ServedBy records that a neighbour was given packets to forward. They count in
// its favour unless its conduct is in doubt (line 21), for not all can be overheard.
func (c *Community) ServedBy(id wire.NodeID, packets int) {
	if m, r := c.byID[id], c.table.byID[id]; m != nil && (r == nil || r.value > 0.85) {
		m.credits -= float64(packets)
	}
}

func (m *member) decay(now time.Time) {
	m.credits *= math.Exp2(-float64(now.Sub(m.creditsAt)) / float64(creditMemory))
	m.creditsAt = now
}

// limit returns a neighbour's maxCredits, or zero if it has none.
func (c *Community) limit(now time.Time, m *member) int {
	if now.Sub(m.paroled) >= parole {
		return c.Settings.CreditLimit
	}
	limit := c.Settings.CreditLimit
	if limit == 0 {
		limit = paroleLimit
	}
	return max(1, limit>>min(m.paroles, 30))
}

// Membership is a neighbour's standing in the community.
type Membership struct {
	Grudge Grudge
	// Refused says that the node does not relay for it.
	Refused bool
	// Exempt says that it is a standing friend, or certified.
	Exempt         bool
	Credits, Limit int
	// Friends and Foes count the nodes known here that it does and does not serve.
	Friends, Foes int
	// Busy and Refuses are how it treats this node.
	Busy, Refuses bool
}

// Membership returns a neighbour's standing.
func (c *Community) Membership(now time.Time, id wire.NodeID) Membership {
	m := c.byID[id]
	if m == nil {
		return Membership{}
	}
	v := Membership{Grudge: m.grudge, Refused: c.Refuses(id), Exempt: c.exempt(m), Credits: int(math.Round(m.credits)), Limit: c.limit(now, m)}
	v.Friends, v.Foes, _ = c.crossCheck(now, m)
	v.Busy, v.Refuses = c.Treatment(id)
	return v
}

func (c *Community) exempt(m *member) bool {
	return slices.Contains(c.Settings.Friends, m.id) ||
		m.certified && m.state != nil && slices.Contains(c.Settings.Authorities, m.state.Certificate.Authority.ID())
}

// Refuses reports whether this node does not relay for a neighbour.
func (c *Community) Refuses(id wire.NodeID) bool {
	if !c.Settings.Enforce {
		return false
	}
	m := c.byID[id]
	return m != nil && m.grudge != NoGrudge && m.grudge != Relief
}

// Treatment reports whether a neighbour has asked this node to go another way, or refuses it.
func (c *Community) Treatment(id wire.NodeID) (busy, refuses bool) {
	m := c.byID[id]
	if m == nil || m.state == nil {
		return false, false
	}
	return slices.Contains(m.state.Relieved, c.self), m.state.Enforcing && slices.Contains(m.state.Foes, c.self)
}
