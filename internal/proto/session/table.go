package session

import (
	"io"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

const (
	// A pair's confirmed and unconfirmed sessions are capped apart, so that half a handshake never displaces a whole one.
	mostConfirmed   = 4
	mostUnconfirmed = 2

	// Handshakes that the two ends begin within this time count as simultaneous.
	simultaneous = time.Second
)

// Table holds a node's sessions.
type Table struct {
	// Changed says that a peer has a new session, or has said something new of itself in a handshake.
	Changed func(*peers.Peer)

	env      link.Env
	standing func() wire.Standing
	entropy  io.Reader
	pairs    map[*peers.Peer]*pair

	byPeer clock.Buckets[peerRole]
	byLink clock.Buckets[*link.Link]
	inAll  clock.Bucket
}

// pair is what this node has with one peer. It exists only while it holds a key.
type pair struct {
	sessions []*Session // the one to be preferred first
	attempt  *Attempt
	expiry   *clock.Timer
}

// NewTable returns an empty table. standing gives the node's own, and ephemeral keys are read from entropy.
func NewTable(env link.Env, standing func() wire.Standing, entropy io.Reader) *Table {
	return &Table{Changed: func(*peers.Peer) {}, env: env, standing: standing, entropy: entropy, pairs: map[*peers.Peer]*pair{}}
}

func (t *Table) pairWith(peer *peers.Peer) *pair {
	p := t.pairs[peer]
	if p == nil {
		p = &pair{expiry: t.env.Clock.NewTimer(func() { t.expire(peer) })}
		t.pairs[peer] = p
	}
	return p
}

func (t *Table) sessions(peer *peers.Peer) []*Session {
	if p := t.pairs[peer]; p != nil {
		return p.sessions
	}
	return nil
}

// Len returns how many sessions there are, confirmed or not.
func (t *Table) Len() (n int) {
	for _, p := range t.pairs {
		n += len(p.sessions)
	}
	return n
}

// Knows reports whether there is any session with a peer.
func (t *Table) Knows(peer *peers.Peer) bool { return len(t.sessions(peer)) > 0 }

// Sending returns the session on which to send to a peer, or nil.
func (t *Table) Sending(peer *peers.Peer) *Session {
	for _, s := range t.sessions(peer) {
		young := t.env.Clock.Since(s.began) < sendFor
		if s.confirmed && young && !s.retired && !s.outdated(peer.Standing()) {
			return s
		}
	}
	return nil
}

// Find returns the session that a frame from a peer names, or nil.
func (t *Table) Find(peer *peers.Peer, id wire.SessionID) *Session {
	for _, s := range t.sessions(peer) {
		if s.ID == id {
			return s
		}
	}
	return nil
}

// Confirm notes that a frame from the peer has been decrypted under a session.
func (t *Table) Confirm(peer *peers.Peer, s *Session) {
	if !s.confirmed {
		s.confirmed = true
		t.env.Out.Count(output.Handshakes)
		t.pairs[peer].trim()
		t.Changed(peer)
	}
}

// Lost takes a peer's word that it does not have a session, nor then any older one. The word
// cannot be used twice, or be had in advance: an id is not known until both ends have the keys.
func (t *Table) Lost(peer *peers.Peer, id wire.SessionID) {
	lost := t.Find(peer, id)
	if lost == nil {
		t.env.Out.Drop(output.Replayed)
		return
	}
	t.env.Out.Count(output.LostSessions)
	t.pairs[peer].erase(func(s *Session) bool { return !s.began.After(lost.began) })
}

// Resume tells the table that the node has been suspended. Its peers may have erased any session meanwhile.
func (t *Table) Resume() {
	for _, p := range t.pairs {
		for _, s := range p.sessions {
			s.retired = true
		}
	}
}

// Forget erases all the keys shared with a peer.
func (t *Table) Forget(peer *peers.Peer) {
	if p := t.pairs[peer]; p != nil {
		p.erase(func(*Session) bool { return true })
		p.endAttempt()
		p.expiry.Stop()
		delete(t.pairs, peer)
	}
}

// add takes in a new session. The latest to begin is preferred; but of two simultaneous ones,
// both ends prefer that of the node with the lower id.
func (t *Table) add(peer *peers.Peer, s *Session) {
	p, lower := t.pairWith(peer), t.env.Keys.ID().Compare(peer.ID) < 0
	at := slices.IndexFunc(p.sessions, func(old *Session) bool {
		if old.initiated != s.initiated && s.began.Sub(old.began).Abs() < simultaneous {
			return s.initiated == lower
		}
		return !s.began.Before(old.began)
	})
	if at < 0 {
		at = len(p.sessions)
	}
	p.sessions = slices.Insert(p.sessions, at, s)
	p.trim()
	p.expiry.Within(Lifetime - t.env.Clock.Since(s.began))
}

func (t *Table) expire(peer *peers.Peer) {
	p, now := t.pairs[peer], t.env.Clock.Now()
	p.erase(func(s *Session) bool { return now.Sub(s.began) >= Lifetime })
	for _, s := range p.sessions {
		p.expiry.Within(Lifetime - now.Sub(s.began))
	}
	if a := p.attempt; a != nil && now.Sub(a.began) >= attemptLifetime {
		t.env.Out.Count(output.FailedHandshakes)
		p.endAttempt()
	} else if a != nil {
		p.expiry.Within(attemptLifetime - now.Sub(a.began))
	}
	if !p.expiry.Pending() {
		t.Forget(peer)
	}
}

// trim erases the least preferred sessions of a kind that has too many.
func (p *pair) trim() {
	room := map[bool]int{true: mostConfirmed, false: mostUnconfirmed}
	p.erase(func(s *Session) bool {
		room[s.confirmed]--
		return room[s.confirmed] < 0
	})
}

// erase asks about each session once, in their order.
func (p *pair) erase(gone func(*Session) bool) {
	var kept []*Session
	for _, s := range p.sessions {
		if gone(s) {
			s.erase()
		} else {
			kept = append(kept, s)
		}
	}
	p.sessions = kept
}
