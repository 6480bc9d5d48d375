// Package local is what a node says about itself: its addresses and prefixes,
// its sequence number, and the signed statement that carries them.
package local

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/address"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	// SeqPerSecond scales the wall clock into the first sequence number, unless the saved
	// reserve is higher. The reserve is years of use, so state is written once per
	// start. If both are lost, other nodes remind this one: see SawOwn.
	SeqPerSecond = 1 << 24
	seqReserve   = 1 << 32

	settleAfter = time.Minute
)

var (
	restateRate  = clock.Rate{PerSecond: 50, Burst: 20}
	announceRate = clock.Rate{PerSecond: 1, Burst: 2}
)

// Settings are the operator's part of the statement.
type Settings struct {
	Name      wire.Name
	Version   wire.Release
	Addresses []netip.Addr
	Announce  []netip.Prefix
	// WantsEncryption asks other nodes to send this one nothing as plain IP.
	WantsEncryption bool
	SharesUplink    bool
}

func (s Settings) abilities() wire.Abilities {
	abilities := wire.ProvesFreshness | wire.Decrypts | wire.KeepsDirectory | wire.Multicasts
	if s.WantsEncryption {
		abilities |= wire.WantsEncryption
	}
	if s.SharesUplink {
		abilities |= wire.SharesUplink
	}
	return abilities
}

// Saved is what should survive a restart.
type Saved struct {
	Seq     wire.SeqNo // above every sequence number that the node has used
	Choice  uint32     // which of its derived IPv4 addresses it holds
	Settled bool       // it has held that for a while
}

// Uplink says what the host reaches outside the mesh.
type Uplink struct {
	// IPv4 and IPv6 say whether its own default routes work.
	IPv4, IPv6 bool
	// Lost are the other prefixes that it is to announce, and does not reach.
	Lost []netip.Prefix
	// Local are its own addresses and networks, if it shares its uplink.
	Local []netip.Prefix
}

// Equal reports whether two uplinks reach the same.
func (u Uplink) Equal(other Uplink) bool {
	return u.IPv4 == other.IPv4 && u.IPv6 == other.IPv6 && slices.Equal(u.Lost, other.Lost) && slices.Equal(u.Local, other.Local)
}

func (u Uplink) serves(p netip.Prefix) bool {
	if p.Bits() > 0 {
		return !slices.Contains(u.Lost, p)
	}
	return p.Addr().Is4() && u.IPv4 || p.Addr().Is6() && u.IPv6
}

// Self is what the node says about itself.
type Self struct {
	// Recorded is called when the node has a new record.
	Recorded func()

	env      link.Env
	plan     *address.Plan
	settings Settings
	flood    func() bool

	statement *wire.Statement
	record    *wire.Statement
	details   wire.Details
	seq       wire.SeqNo
	firstSeq  wire.SeqNo // since the start or the last jump; lower ones are from an earlier run
	reserved  wire.SeqNo
	jumpedAt  time.Time
	clonedAt  time.Time
	epoch     wire.Epoch
	epochs    *rand.Rand

	addresses []netip.Addr // IPv4 first, and the derived IPv6 address last
	choice    uint32
	settled   bool
	settle    *clock.Timer
	defence   clock.Backoff

	uplink   Uplink
	prefixes []netip.Prefix // announced now
	leaf     bool

	introduced                  bool
	restatements, announcements clock.Bucket
	announcement                *clock.Timer
}

// New returns a node's Self. flood must spread a new statement, and report whether it could.
// epochs must be seeded afresh at each start.
func New(env link.Env, plan *address.Plan, settings Settings, saved Saved, epochs *rand.Rand, flood func() bool) *Self {
	s := &Self{Recorded: func() {}, env: env, plan: plan, settings: settings, flood: flood, choice: saved.Choice, settled: saved.Settled}
	s.jumpTo(max(saved.Seq, wire.SeqNo(max(0, env.Clock.Now().Unix()))*SeqPerSecond))
	s.epoch, s.epochs = wire.NewEpoch(epochs), epochs
	s.announcement = env.Clock.NewTimer(s.announce)
	s.settle = env.Clock.After(settleAfter, func() {
		if !s.settled {
			s.settled = true
			env.Out.Changed |= output.State
			s.Restate(nil)
		}
	})
	s.refresh()
	return s
}

// jumpTo moves the sequence number well past seq, by an amount that a clone would not repeat.
func (s *Self) jumpTo(seq wire.SeqNo) {
	s.seq = seq + SeqPerSecond + wire.SeqNo(s.env.Rand.Uint32N(SeqPerSecond))
	s.firstSeq, s.reserved = s.seq, s.seq+seqReserve
	s.env.Out.Changed |= output.State
}

// Save returns what should survive a restart.
func (s *Self) Save() Saved { return Saved{Seq: s.reserved, Choice: s.choice, Settled: s.settled} }

// Configure takes new settings.
func (s *Self) Configure(settings Settings) {
	s.settings = settings
	s.refresh()
}

// SetUplink tells the node which of its prefixes it may announce.
func (s *Self) SetUplink(u Uplink) {
	s.uplink = u
	s.refresh()
}

// BypassesMesh reports whether packets for addr leave by the node's own uplink, unless an announcement draws them into the mesh.
func (s *Self) BypassesMesh(addr netip.Addr) bool {
	everywhere := netip.PrefixFrom(addr, 0).Masked()
	named := s.plan.InMesh(addr) || s.plan.Names(addr)
	return !named && s.uplink.serves(everywhere) && slices.Contains(s.plan.Accept, everywhere)
}

// SetLeaf says whether the node relays for nobody.
func (s *Self) SetLeaf(leaf bool) { s.leaf = leaf }

// Leaf reports whether the node relays for nobody.
func (s *Self) Leaf() bool { return s.leaf }

func (s *Self) derivesIPv4() bool { return !slices.ContainsFunc(s.settings.Addresses, netip.Addr.Is4) }

// refresh works out the node's addresses and prefixes, and makes any change known.
func (s *Self) refresh() {
	own6 := s.plan.Of(s.ID())
	addresses := slices.DeleteFunc(slices.Clone(s.settings.Addresses), func(a netip.Addr) bool { return a == own6 })
	if s.derivesIPv4() {
		addresses = append(addresses, identity.IPv4(s.plan.Prefix4, s.ID(), s.choice))
	}
	slices.SortStableFunc(addresses, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	addresses = append(addresses, own6)
	prefixes := slices.DeleteFunc(slices.Clone(s.settings.Announce), func(p netip.Prefix) bool { return !s.uplink.serves(p) })
	if !slices.Equal(addresses, s.addresses) {
		s.env.Out.Changed |= output.Addresses
	} else if slices.Equal(prefixes, s.prefixes) && s.statement.Name == s.settings.Name && s.statement.Abilities == s.settings.abilities() {
		return
	}
	if !slices.Equal(prefixes, s.prefixes) { // a user that misses the news must be told again quickly
		s.defence = clock.Backoff{}
	}
	s.addresses, s.prefixes = addresses, prefixes
	s.rerecord()
	if s.introduced {
		s.announce()
	}
}

// ID returns the node's id.
func (s *Self) ID() wire.NodeID { return s.env.Keys.ID() }

// Statement returns the newest statement.
func (s *Self) Statement() *wire.Statement { return s.statement }

// Standing returns what the node says of itself in a handshake.
func (s *Self) Standing() wire.Standing { return s.statement.Standing() }

// Addresses returns the node's addresses: IPv4 first, and the derived IPv6 address last. The caller must not change them.
func (s *Self) Addresses() []netip.Addr { return s.addresses }

// Holds reports whether addr is one of the node's own.
func (s *Self) Holds(addr netip.Addr) bool { return slices.Contains(s.addresses, addr) }

// Reaches reports whether addr is the node's own, or in a network that it announces.
func (s *Self) Reaches(addr netip.Addr) bool {
	return s.Holds(addr) || slices.ContainsFunc(s.prefixes, func(p netip.Prefix) bool { return s.plan.Covers(p, addr) })
}

// Answers reports whether a request is for this node, or for a network behind it.
func (s *Self) Answers(ask *wire.Ask) bool { return ask.Node == s.ID() || s.Reaches(ask.Address) }

// Named reports whether a request is for this node and no other.
func (s *Self) Named(ask *wire.Ask) bool {
	return ask.Node == s.ID() || ask.Node.IsZero() && s.Holds(ask.Address)
}

// Restate signs a statement with the next sequence number.
func (s *Self) Restate(ask *wire.Ask) *wire.Statement {
	s.statement = s.sign(ask, nil)
	return s.statement
}

func (s *Self) sign(ask *wire.Ask, details *wire.Details) *wire.Statement {
	if s.seq++; s.seq >= s.reserved {
		s.reserved = s.seq + seqReserve
		s.env.Out.Changed |= output.State
	}
	return s.env.Keys.State(wire.Statement{
		Seq: s.seq, Settled: s.settled || !s.derivesIPv4(), Ask: ask, Name: s.settings.Name,
		Addresses: s.addresses[:len(s.addresses)-1], Prefixes: s.prefixes,
		Abilities: s.settings.abilities(), Epoch: s.epoch, Details: details,
	})
}

// RenewEpoch starts a new epoch, so that proofs made for the old one no longer hold.
func (s *Self) RenewEpoch() {
	s.epoch = wire.NewEpoch(s.epochs)
	s.Restate(nil)
}

// RenewBeyond raises the sequence number by one if it is not above seq. It takes
// no more on a relay's word, or a relay could use the numbers up.
func (s *Self) RenewBeyond(seq wire.SeqNo) {
	if seq >= s.seq && s.restatements.Allow(s.env.Clock.Now(), restateRate) {
		s.Restate(nil)
	}
}

// Introduce makes the node known when it first has a neighbour, if others need
// that: its derived address may be taken, and its prefixes may be wanted. It
// does so again once the nodes that started with it have had time to.
func (s *Self) Introduce() {
	if s.introduced {
		return
	}
	if s.introduced = true; s.derivesIPv4() || len(s.prefixes) > 0 {
		s.announcement.Set(100*time.Millisecond + s.env.Jitter(time.Second))
		s.env.Clock.After(5*time.Second+s.env.Jitter(5*time.Second), s.announce)
	}
}

// Rejoin makes the node's prefixes known again after it was cut off, since others may have given up on them.
func (s *Self) Rejoin() {
	if s.introduced && len(s.prefixes) > 0 {
		s.announcement.Within(100*time.Millisecond + s.env.Jitter(500*time.Millisecond))
	}
}

// announce floods the node's statement, at once or as soon as it may.
func (s *Self) announce() {
	if !s.announcements.Allow(s.env.Clock.Now(), announceRate) || !s.flood() {
		s.announcement.Within(time.Second)
	}
}
