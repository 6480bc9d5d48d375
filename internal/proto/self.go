package proto

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Saved is what a node wants back after a restart. It works without.
type Saved struct {
	// Seq is above every sequence number that the node has used.
	Seq wire.SeqNo
	// Choice is which of its derived IPv4 addresses it holds, and Settled whether it has for a while.
	Choice  uint32
	Settled bool
	Trust   []trust.Saved
}

const (
	// Sequence numbers start from the wall clock, 2^24 to the second, or from the
	// saved reserve if that is higher. The reserve is years of use, so state is
	// written once per start. If both are lost, other nodes remind us: see sawOwn.
	seqPerSecond = 1 << 24
	seqReserve   = 1 << 32

	settleAfter = time.Minute
	cloneQuiet  = time.Minute
	// idleAddress is how long an address must have gone unused for a settled node to give it up.
	idleAddress = 10 * time.Minute
)

var (
	restateRate  = clock.Rate{PerSecond: 50, Burst: 20}
	announceRate = clock.Rate{PerSecond: 1, Burst: 2}
)

// self is what the node says about itself.
type self struct {
	statement *wire.Statement
	seq       wire.SeqNo
	firstSeq  wire.SeqNo // since the start or the last jump; lower ones are from another life
	reserved  wire.SeqNo
	jumpedAt  time.Time
	clonedAt  time.Time

	addresses   []netip.Addr // IPv4 first, and the derived IPv6 address last
	choice      uint32
	settled     bool
	settle      *clock.Timer
	addressUsed time.Time
	defence     clock.Backoff

	uplink   Uplink
	prefixes []netip.Prefix // announced now
	unable   bool           // the host cannot forward
	leaf     bool           // for that reason or by choice, it does not relay

	restatements, announcements clock.Bucket
	announcement                *clock.Timer
}

// Uplink says for which families the node's own default route works.
type Uplink struct{ IPv4, IPv6 bool }

func (n *Node) startSelf(saved Saved) {
	n.choice, n.settled = saved.Choice, saved.Settled
	n.jumpTo(max(saved.Seq, wire.SeqNo(max(0, n.clock.Now().Unix()))*seqPerSecond))
	n.announcement = n.clock.NewTimer(n.announce)
	n.settle = n.clock.After(settleAfter, func() {
		if !n.settled {
			n.settled = true
			n.out.Changed |= output.State
			n.restate(nil)
		}
	})
	n.refreshSelf()
}

// jumpTo moves the sequence number well past seq, by an amount that a clone would not repeat.
func (n *Node) jumpTo(seq wire.SeqNo) {
	n.seq = seq + seqPerSecond + wire.SeqNo(n.env.Rand.Uint32N(seqPerSecond))
	n.firstSeq, n.reserved = n.seq, n.seq+seqReserve
	n.out.Changed |= output.State
}

// Save returns what should survive a restart.
func (n *Node) Save(now time.Time) Saved {
	n.clock.Advance(now)
	return Saved{Seq: n.reserved, Choice: n.choice, Settled: n.settled, Trust: n.trust.Save(now)}
}

// SetUplink tells a gateway whether it may announce its default routes.
func (n *Node) SetUplink(now time.Time, u Uplink) {
	n.clock.Advance(now)
	n.uplink = u
	n.refreshSelf()
}

func (n *Node) derivesIPv4() bool { return !slices.ContainsFunc(n.settings.Addresses, netip.Addr.Is4) }

// refreshSelf works out the node's addresses and prefixes, and makes any change known.
func (n *Node) refreshSelf() {
	own6 := identity.IPv6(n.settings.Prefix6, n.id)
	addresses := slices.DeleteFunc(slices.Clone(n.settings.Addresses), func(a netip.Addr) bool { return a == own6 })
	if n.derivesIPv4() {
		addresses = append(addresses, identity.IPv4(n.settings.Prefix4, n.id, n.choice))
	}
	slices.SortStableFunc(addresses, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	addresses = append(addresses, own6)
	prefixes := slices.DeleteFunc(slices.Clone(n.settings.Announce), func(p netip.Prefix) bool {
		return p.Bits() == 0 && (p.Addr().Is4() && !n.uplink.IPv4 || p.Addr().Is6() && !n.uplink.IPv6)
	})
	if !slices.Equal(addresses, n.addresses) {
		n.out.Changed |= output.Addresses
	} else if slices.Equal(prefixes, n.prefixes) && n.statement.Name == n.settings.Name {
		return
	}
	n.addresses, n.prefixes = addresses, prefixes
	n.restate(nil)
	if !n.firstLink.IsZero() {
		n.announce()
	}
}

func (n *Node) holds(addr netip.Addr) bool { return slices.Contains(n.addresses, addr) }

func (n *Node) announces(addr netip.Addr) bool {
	return slices.ContainsFunc(n.prefixes, func(p netip.Prefix) bool { return n.settings.covers(p, addr) })
}

// restate signs a statement with the next sequence number.
func (n *Node) restate(ask *wire.Ask) {
	if n.seq++; n.seq >= n.reserved {
		n.reserved = n.seq + seqReserve
		n.out.Changed |= output.State
	}
	n.statement = n.env.Keys.State(wire.Statement{
		Seq: n.seq, Settled: n.settled || !n.derivesIPv4(), Ask: ask, Name: n.settings.Name,
		Addresses: n.addresses[:len(n.addresses)-1], Prefixes: n.prefixes,
	})
}

// renewBeyond raises the sequence number by one if it is not above seq. It takes
// no more on a relay's word, or a relay could use the numbers up.
func (n *Node) renewBeyond(seq wire.SeqNo) {
	if seq >= n.seq && n.restatements.Allow(n.clock.Now(), restateRate) {
		n.restate(nil)
	}
}

// introduce makes the node known, when it first has a neighbour, if others need
// that: its derived address may be taken, and its prefixes may be wanted. It
// does so again once the nodes that started with it have had time to.
func (n *Node) introduce() {
	if n.derivesIPv4() || len(n.prefixes) > 0 {
		n.announcement.Set(100*time.Millisecond + n.env.Jitter(time.Second))
		n.clock.After(5*time.Second+n.env.Jitter(5*time.Second), n.announce)
	}
}

// announce floods the node's statement, at once or as soon as it may.
func (n *Node) announce() {
	if !n.announcements.Allow(n.clock.Now(), announceRate) || !n.flood(nil, 0) {
		n.announcement.Within(time.Second)
	}
}

// sawOwn handles a statement under this node's key. If it is from a life that
// the node has forgotten, the node jumps past it. If that happens twice, the
// other is alive: the key has been cloned.
func (n *Node) sawOwn(s *wire.Statement) {
	if s.Seq >= n.firstSeq && s.Seq <= n.seq || !n.genuine(s) {
		return
	}
	if s.Seq > n.seq {
		if n.clock.Since(n.clonedAt) < cloneQuiet {
			return // leapfrogging a clone gains nothing
		}
		if !n.jumpedAt.IsZero() {
			defer n.reportClone()
		}
		n.jumpedAt = n.clock.Now()
		n.jumpTo(s.Seq)
		n.restate(nil)
		n.announce()
	} else if n.defence.Try(n.clock.Now(), time.Second, time.Minute) {
		n.announce() // a replay, or a clone that has yet to hear of us
	}
}

func (n *Node) reportClone(where ...slog.Attr) {
	if n.clock.Since(n.clonedAt) >= cloneQuiet {
		n.clonedAt = n.clock.Now()
		n.out.Log(slog.LevelError, "another node has this node's key, as happens when an SD card is cloned; "+
			"stop one of them, delete its state directory, and start it again", where...)
	}
}

// contest settles a rival's claim to one of this node's addresses. Both ends
// apply the same rule: the newcomer moves, and of two equals, the higher id.
// Since any stranger can raise a claim, an address in use is never given up.
func (n *Node) contest(rival *wire.Statement) {
	i := slices.IndexFunc(rival.Addresses, n.holds)
	if i < 0 {
		return
	}
	addr, junior := rival.Addresses[i], n.id.Compare(rival.Key.ID()) > 0
	yields := !n.settled && (rival.Settled || junior) ||
		rival.Settled && junior && n.clock.Since(n.addressUsed) > idleAddress
	attrs := []slog.Attr{slog.String("address", addr.String()), output.Node("rival", rival.Key.ID())}
	if !yields || !addr.Is4() || !n.derivesIPv4() {
		n.out.Log(slog.LevelWarn, "another node claims this node's address", attrs...)
		if n.defence.Try(n.clock.Now(), time.Second, time.Minute) {
			n.announce()
		}
		return
	}
	n.choice, n.settled = n.choice+1, false
	n.settle.Set(settleAfter)
	n.out.Changed |= output.State
	n.refreshSelf()
	n.out.Log(slog.LevelWarn, "this node's derived address is taken, so it moves to another",
		append(attrs, slog.String("new", n.addresses[0].String()))...)
}
