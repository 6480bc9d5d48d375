package local

import (
	"log/slog"
	"slices"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file handles other nodes that have this node's key or address.

const cloneQuiet = time.Minute

// Signed reports whether the node has used that sequence number in this run.
func (s *Self) Signed(seq wire.SeqNo) bool { return seq >= s.firstSeq && seq <= s.seq }

// SawOwn handles a genuine statement under this node's key that it has not
// Signed. If that is from a run that the node has forgotten, the node jumps past
// it. If that happens twice, the other signer is alive: the key has been cloned.
func (s *Self) SawOwn(seq wire.SeqNo) {
	switch {
	case seq <= s.seq: // a replay, or a clone that has yet to hear of this node
		s.Defend(time.Minute)
	case s.env.Clock.Since(s.clonedAt) < cloneQuiet: // leapfrogging a clone gains nothing
	default:
		again := !s.jumpedAt.IsZero()
		s.jumpedAt = s.env.Clock.Now()
		s.jumpTo(seq)
		s.rerecord()
		if s.announce(); again {
			s.ReportClone()
		}
	}
}

// Defend floods the node's statement because somebody has it wrong. It backs off up to the given pause.
func (s *Self) Defend(slowest time.Duration) {
	if s.defence.Try(s.env.Clock.Now(), time.Second, slowest) {
		s.announce()
	}
}

// ReportClone tells the operator that another node has this one's key.
func (s *Self) ReportClone(where ...slog.Attr) {
	if s.env.Clock.Since(s.clonedAt) >= cloneQuiet {
		s.clonedAt = s.env.Clock.Now()
		s.env.Out.Log(slog.LevelError, "another node has this node's key, as happens when an SD card is cloned; "+
			"stop one of them, delete its state directory, and start it again", where...)
	}
}

// Cloned reports whether another node was lately seen with this one's key.
func (s *Self) Cloned() bool { return s.env.Clock.Since(s.clonedAt) < time.Hour }

// Contest settles a rival's claim to one of this node's addresses. Both ends
// apply the same rule: the newcomer moves, and of two equals, the higher id.
// Since any stranger can raise a claim, a settled address is never given up.
func (s *Self) Contest(rival *wire.Statement) {
	i := slices.IndexFunc(rival.Addresses, s.Holds)
	if i < 0 {
		return
	}
	addr, junior := rival.Addresses[i], s.ID().Compare(rival.Key.ID()) > 0
	yields := !s.settled && (rival.Settled || junior)
	attrs := []slog.Attr{slog.String("address", addr.String()), output.Node("rival", rival.Key.ID())}
	if movable := addr.Is4() && s.derivesIPv4(); !yields || !movable {
		s.env.Out.Log(slog.LevelWarn, "another node claims this node's address", attrs...)
		s.Defend(time.Minute)
		return
	}
	s.choice, s.settled = s.choice+1, false
	s.settle.Set(settleAfter)
	s.env.Out.Changed |= output.State
	s.refresh()
	s.env.Out.Log(slog.LevelWarn, "this node's derived address is taken, so it moves to another",
		append(attrs, slog.String("new", s.addresses[0].String()))...)
}
