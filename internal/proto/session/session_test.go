package session_test

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/session"
	"meshd/internal/wire"
)

// end is one node's table, and its record of the other end.
type end struct {
	*session.Table
	key   *identity.Key
	clock *clock.Clock
	out   *output.Actions
	other *peers.Peer
}

func newEnd(c *clock.Clock, key *identity.Key, meshKey string, own wire.Standing, entropy io.Reader) *end {
	e := &end{key: key, clock: c, out: new(output.Actions)}
	env := link.Env{Keys: identity.NewKeyring(key, []byte(meshKey)), Clock: c, Out: e.out}
	e.Table = session.NewTable(env, func() wire.Standing { return own }, entropy)
	return e
}

func named(c *clock.Clock, name, meshKey string) *end {
	return newEnd(c, pt.Key(name), meshKey, wire.Standing{Seq: 2, Abilities: wire.Decrypts, Epoch: 1}, pt.Entropy(name))
}

// meet gives each end an old statement of the other's, which claims no abilities.
func meet(a, b *end) (*end, *end) {
	a.other = &peers.Peer{ID: b.key.ID(), Statement: &wire.Statement{Key: b.key.Public(), Seq: 1}}
	b.other = &peers.Peer{ID: a.key.ID(), Statement: &wire.Statement{Key: a.key.Public(), Seq: 1}}
	return a, b
}

func newPair() (a, b *end) {
	c := clock.New(pt.Epoch)
	return meet(named(c, "a", ""), named(c, "b", ""))
}

func (e *end) initiate() wire.Initiation { return e.Initiate(e.other, session.RepeatAfter) }

func (e *end) respond(i wire.Initiation) wire.Response {
	r, _, _ := e.Respond(e.other, nil, i)
	return r
}

func (e *end) sending() *session.Session { return e.Sending(e.other) }

func (e *end) dropped(why output.Reason) int { return int(e.out.Counters.Dropped[why]) }

func (e *end) wait(d time.Duration) {
	e.clock.Advance(e.clock.Now().Add(d))
	e.clock.Fire()
}

// reaches reports whether what one end sends now, the other can read.
func (e *end) reaches(to *end) bool {
	s, nonce := e.sending(), make([]byte, 12)
	if s == nil || to.Find(to.other, s.ID) == nil {
		return false
	}
	found := to.Find(to.other, s.ID)
	_, err := found.Opener(1).Open(nil, nonce, s.Sealer(1).Seal(nil, nonce, []byte("mesh"), nil), nil)
	if err == nil {
		to.Confirm(to.other, found)
	}
	return err == nil
}

func connect(t testing.TB, a, b *end) {
	t.Helper()
	a.Complete(a.other, b.respond(a.initiate()))
	pt.Equal(t, "the two reach each other", a.reaches(b) && b.reaches(a), true)
}

func TestAResponderSendsOnlyOnceTheInitiatorHas(t *testing.T) {
	a, b := newPair()
	a.Complete(a.other, b.respond(a.initiate()))
	pt.Equal(t, "before", b.sending(), nil)
	pt.Equal(t, "there and back", a.reaches(b) && b.reaches(a), true)
	pt.Equal(t, "each has learnt what the old statement hid", a.other.Can(wire.Decrypts) && b.other.Can(wire.Decrypts), true)
}

func TestEachStreamDirectionAndSessionHasItsOwnKey(t *testing.T) {
	a, b := newPair()
	seen := map[string]bool{}
	for range 2 {
		connect(t, a, b)
		for stream := range wire.StreamID(100) {
			for _, e := range []*end{a, b} {
				seen[string(e.sending().Sealer(stream).Seal(nil, make([]byte, 12), nil, nil))] = true
			}
		}
		a.wait(session.RekeyAfter)
	}
	pt.Equal(t, "keys", len(seen), 2*100*2)
}

func TestAnotherMeshKeyOrIdentityGivesNoSession(t *testing.T) {
	c := clock.New(pt.Epoch)
	a, b := meet(named(c, "a", "one"), named(c, "b", "another"))
	a.Complete(a.other, b.respond(a.initiate()))
	pt.Equal(t, "sessions under another mesh key", a.Len(), 0)
	pt.Equal(t, "counted", a.dropped(output.BadHandshake), 1)

	a, b = newPair()
	b.other.Statement.Key[31] ^= 0x80 // the negated key, which has the same X25519 key
	b.respond(a.initiate())
	pt.Equal(t, "sessions with a key's twin", b.Len(), 0)
	pt.Equal(t, "counted", b.dropped(output.BadHandshake), 1)
}

func TestAnInitiationIsRepeatedAndAnsweredAlike(t *testing.T) {
	a, b := newPair()
	first := a.initiate()
	response := b.respond(first)
	pt.Equal(t, "it is repeated at once", a.initiate() != nil, false)
	a.wait(session.RepeatAfter)
	pt.Equal(t, "the same response", bytes.Equal(b.respond(a.initiate()).Message, response.Message), true)
	pt.Equal(t, "sessions", b.Len(), 1)

	a.wait(5 * time.Second)
	pt.Equal(t, "failures", a.out.Counters.Events[output.FailedHandshakes], 1)
	pt.Equal(t, "the ephemeral key is kept", a.initiate().ID() == first.ID(), false)
	a.Complete(a.other, response)
	pt.Equal(t, "sessions from the late response", a.Len(), 0)
}

func TestSimultaneousHandshakesEndOnOneSession(t *testing.T) {
	for order := range 4 {
		a, b := newPair()
		if order%2 == 1 {
			a, b = b, a
		}
		fromA, fromB := a.initiate(), b.initiate()
		a.wait(time.Millisecond)
		toA := b.respond(fromA)
		if order < 2 { // b's initiation is slow
			a.Complete(a.other, toA)
			a.reaches(b)
		}
		b.Complete(b.other, a.respond(fromB))
		a.Complete(a.other, toA)
		pt.Equal(t, "nothing is lost", b.reaches(a) && a.reaches(b) && b.reaches(a), true)
		pt.Equal(t, fmt.Sprint("b's session in order ", order), b.sending().ID, a.sending().ID)
	}
}

func TestKeysAreRenewedUnderUseAndErasedWhenOld(t *testing.T) {
	a, b := newPair()
	connect(t, a, b)
	old := a.sending()
	a.wait(session.RekeyAfter)
	pt.Equal(t, "the responder rekeys too", b.initiate() != nil, false)
	response := b.respond(a.initiate())
	pt.Equal(t, "meanwhile", a.reaches(b) && b.reaches(a) && b.sending().ID == old.ID, true)
	a.Complete(a.other, response)
	pt.Equal(t, "afterwards", b.reaches(a) && a.reaches(b) && b.sending().ID != old.ID, true)
	a.wait(session.Lifetime - session.RekeyAfter)
	pt.Equal(t, "sessions once the first is old", a.Len()+b.Len(), 2)
	a.wait(session.RekeyAfter)
	pt.Equal(t, "sessions once both are", a.Len()+b.Len(), 0)
	pt.Equal(t, "timers", a.clock.Deadline().IsZero(), true)
}

func TestHalfHandshakesAreRationedAndDisplaceNothing(t *testing.T) {
	a, b := newPair()
	var recorded []wire.Initiation
	for range 50 {
		recorded = append(recorded, a.initiate())
		a.wait(5 * time.Second)
	}
	connect(t, a, b)
	working := b.sending()
	b.wait(10 * time.Second)
	for _, initiation := range recorded {
		b.respond(initiation)
	}
	pt.Equal(t, "refused unread", b.dropped(output.RateLimited), 50-5)
	pt.Equal(t, "sessions", b.Len(), 1+2)
	pt.Equal(t, "the session", b.sending(), working)
	pt.Equal(t, "it still works", a.reaches(b) && b.reaches(a), true)
}

func TestMadeUpIdentitiesBehindOneLinkLeaveRoomForOthers(t *testing.T) {
	a, b := newPair()
	honest, crowded := b.other, new(link.Link)
	for i := range 300 {
		stranger, _ := meet(named(a.clock, fmt.Sprint(i), ""), b)
		b.Respond(b.other, crowded, stranger.initiate())
	}
	pt.Equal(t, "answered", b.Len(), 100)
	b.other = honest
	connect(t, a, b)
}

func TestALostSessionIsGivenUpOnce(t *testing.T) {
	a, b := newPair()
	connect(t, a, b)
	lost := a.sending().ID
	a.Lost(a.other, lost)
	pt.Equal(t, "the session", a.sending(), nil)
	connect(t, a, b)
	a.Lost(a.other, lost)
	pt.Equal(t, "the next one works", a.reaches(b), true)
	pt.Equal(t, "replays", a.dropped(output.Replayed), 1)
}

func TestASessionIsNotSentOnAfterThePeersRestartOrASuspend(t *testing.T) {
	for name, event := range map[string]func(*end){
		"restart": func(a *end) { a.other.Statement.Seq, a.other.Statement.Epoch = 9, 2 },
		"suspend": func(a *end) { a.Resume() },
	} {
		a, b := newPair()
		connect(t, a, b)
		event(a)
		pt.Equal(t, "the session after a "+name, a.sending(), nil)
		connect(t, a, b)
	}
}

// FuzzHandshake gives a pair with a working session any bytes as either message, during a rekey.
func FuzzHandshake(f *testing.F) {
	rekeying := func(t testing.TB) (a, b *end, initiation wire.Initiation) {
		a, b = newPair()
		connect(t, a, b)
		a.wait(session.RekeyAfter)
		return a, b, a.initiate()
	}
	_, b, initiation := rekeying(f)
	response := b.respond(initiation)
	weak := slices.Concat(make([]byte, 32), initiation[32:])
	for _, c := range []wire.Content{{Initiation: initiation}, {Response: response}, {Initiation: weak, Response: wire.Response{To: response.To, Message: weak}}} {
		f.Add(c.Append(nil))
	}
	f.Fuzz(func(t *testing.T, records []byte) {
		c, err := wire.ParseContent(records)
		if err != nil {
			return
		}
		a, b, _ := rekeying(t)
		working := a.sending()
		if c.Initiation != nil {
			b.respond(c.Initiation)
			pt.Equal(t, "the initiation made a session", b.Len() > 1, bytes.Equal(c.Initiation, initiation))
		}
		a.Complete(a.other, c.Response)
		genuine := c.Response.To == response.To && bytes.Equal(c.Response.Message, response.Message)
		pt.Equal(t, "the response made a session", a.sending() != working, genuine)
		pt.Equal(t, "the working session", b.reaches(a) && b.sending().ID == working.ID, true)
	})
}
