package session

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/flynn/noise"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

// The handshake is Noise_KKpsk2_25519_ChaChaPoly_SHA256. Both static keys are known from statements.

const (
	prologue     = "meshd session\x00"
	pskPlacement = 2

	// RepeatAfter is how long an initiation waits for its response before it is sent again.
	RepeatAfter = 200 * time.Millisecond
	// StandInAfter is how soon it is sent again in the place of a packet that must wait. A relay that drops
	// handshakes then drops about as many frames as it would have of the data, and is found out as surely.
	StandInAfter = 15 * time.Millisecond
	// attemptLifetime is how long one ephemeral key is offered.
	attemptLifetime = 5 * time.Second
)

// A handshake costs each end five X25519 operations. The ration of a link keeps
// made-up identities behind one neighbour from using up that of the node.
var (
	peerRate = clock.Rate{PerSecond: 2, Burst: 5}
	linkRate = clock.Rate{PerSecond: 50, Burst: 100}
	nodeRate = clock.Rate{PerSecond: 100, Burst: 200}
)

type peerRole struct {
	id        wire.NodeID
	initiator bool
}

// Attempt is a handshake that this node has begun.
type Attempt struct {
	// Answered is set once the response has come, and TimedOut if the latest initiation followed a whole wait in vain.
	Answered, TimedOut bool

	state       *noise.HandshakeState
	initiation  wire.Initiation
	began, sent time.Time
}

// Attempt returns the handshake with a peer that waits for its response, or nil.
func (t *Table) Attempt(peer *peers.Peer) *Attempt {
	if p := t.pairs[peer]; p != nil {
		return p.attempt
	}
	return nil
}

func (p *pair) endAttempt() {
	if a := p.attempt; a != nil {
		clear(a.state.LocalEphemeral().Private)
		a.state, p.attempt = nil, nil
	}
}

// Initiate is called for each packet that is to go to a peer. It returns an initiation if one should be sent now: because
// there is no session or an old one, or because the last has had no response for that pause. So only traffic keeps a handshake going.
func (t *Table) Initiate(peer *peers.Peer, pause time.Duration) wire.Initiation {
	now := t.env.Clock.Now()
	if s := t.Sending(peer); s != nil && now.Before(s.rekeyAt()) {
		return nil
	}
	if a := t.Attempt(peer); a != nil {
		if now.Sub(a.sent) < pause {
			return nil
		}
		a.sent, a.TimedOut = now, now.Sub(a.sent) >= RepeatAfter
		return a.initiation
	}
	if !t.byPeer.Allow(now, peerRole{peer.ID, true}, peerRate) {
		return nil
	}
	state := t.newHandshake(peer, true)
	initiation, _, _, err := state.WriteMessage(nil, t.standing().Encode())
	if err != nil { // the peer's key is of low order
		t.env.Out.Drop(output.BadHandshake)
		return nil
	}
	p := t.pairWith(peer)
	p.attempt = &Attempt{state: state, initiation: initiation, began: now, sent: now}
	p.expiry.Within(attemptLifetime)
	return initiation
}

// Respond takes an initiation that came over a link. It returns the response, if there is to be one. overdue says
// now and then that earlier ones have not got through. The new session is not sent on until it is confirmed.
func (t *Table) Respond(peer *peers.Peer, from *link.Link, initiation wire.Initiation) (r wire.Response, overdue, ok bool) {
	now := t.env.Clock.Now()
	for _, s := range t.sessions(peer) {
		if !s.initiated && s.response.To == initiation.ID() {
			overdue = now.Sub(s.began) > RepeatAfter && s.rescue.Try(now, RepeatAfter, attemptLifetime)
			return s.response, overdue, !s.confirmed
		}
	}
	if !t.byPeer.Allow(now, peerRole{peer.ID, false}, peerRate) || !t.byLink.Allow(now, from, linkRate) || !t.inAll.Allow(now, nodeRate) {
		t.env.Out.Drop(output.RateLimited)
		return r, false, false
	}
	state := t.newHandshake(peer, false)
	s, ok := t.read(peer, state, initiation)
	if !ok {
		return r, false, false
	}
	message, first, second, err := state.WriteMessage(nil, t.standing().Encode())
	if clear(state.LocalEphemeral().Private); err != nil {
		t.env.Out.Drop(output.BadHandshake)
		return r, false, false
	}
	s.setKeys(state, second, first)
	s.began, s.response = now, wire.Response{To: initiation.ID(), Message: message}
	t.add(peer, s)
	t.Changed(peer)
	return s.response, false, true
}

// Complete takes a response.
func (t *Table) Complete(peer *peers.Peer, r wire.Response) {
	a := t.Attempt(peer)
	if a == nil || a.initiation.ID() != r.To {
		t.env.Out.Drop(output.Duplicate)
		return
	}
	// Only the peer can have sealed the response's frame, so no better one will follow a bad one.
	s, ok := t.read(peer, a.state, r.Message)
	if t.pairs[peer].endAttempt(); !ok {
		return
	}
	a.Answered, s.began, s.initiated, s.confirmed = true, a.began, true, true
	t.env.Out.Count(output.Handshakes)
	t.add(peer, s)
	t.Changed(peer)
}

// read takes a peer's message into a handshake. It returns the session to be, which has its keys if that was the last message.
func (t *Table) read(peer *peers.Peer, state *noise.HandshakeState, message []byte) (*Session, bool) {
	payload, first, second, err := state.ReadMessage(nil, message)
	standing, unreadable := wire.ParseStanding(payload)
	if err != nil || unreadable != nil {
		t.env.Out.Drop(output.BadHandshake)
		return nil, false
	}
	peer.Attest(standing)
	s := &Session{epoch: standing.Epoch, seq: peer.Standing().Seq}
	if first != nil {
		s.setKeys(state, first, second)
	}
	return s, true
}

func (s *Session) setKeys(finished *noise.HandshakeState, send, receive *noise.CipherState) {
	s.ID = wire.SessionID(max(binary.BigEndian.Uint32(finished.ChannelBinding()), 1))
	s.send.key, s.receive.key = send.UnsafeKey(), receive.UnsafeKey()
	*send, *receive = noise.CipherState{}, noise.CipherState{}
}

// newHandshake names both identity keys in the prologue, since several of those map to one X25519 key.
func (t *Table) newHandshake(peer *peers.Peer, initiator bool) *noise.HandshakeState {
	keys := t.env.Keys
	first, second, psk := keys.Public(), peer.Statement.Key, keys.Preshared("meshd session")
	if !initiator {
		first, second = second, first
	}
	state, err := noise.NewHandshakeState(noise.Config{
		CipherSuite: identity.NoiseSuite(), Pattern: noise.HandshakeKK, Initiator: initiator, Random: t.entropy,
		Prologue: slices.Concat([]byte(prologue), first[:], second[:]), PresharedKey: psk[:], PresharedKeyPlacement: pskPlacement,
		StaticKeypair: keys.NoiseStatic(), PeerStatic: identity.NoisePublic(peer.Statement.Key),
	})
	if err != nil {
		panic(err) // only a preshared key of the wrong size can cause that
	}
	return state
}
