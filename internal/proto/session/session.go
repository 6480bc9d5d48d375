// Package session agrees on the keys that encrypt wrapped traffic from end to
// end. Two nodes run a Noise handshake for each session, which then serves all
// their streams in both directions. The package makes and reads the handshake's
// messages, and leaves it to the layers above to carry them. Those must hand it only
// messages from frames that are genuine and fresh.
package session

import (
	"crypto/cipher"
	"encoding/binary"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// A session's age counts from its first message.
const (
	// RekeyAfter is the age from which the initiator's next packet starts another handshake.
	RekeyAfter = 2 * time.Minute
	// responderLag keeps the two ends from both rekeying.
	responderLag = 15 * time.Second
	// sendFor is the age until which a session is sent on. It leaves time for the frames on their
	// way, and for the peer's count to have begun earlier.
	sendFor = Lifetime - 15*time.Second
	// Lifetime is the age at which the keys are erased.
	Lifetime = 3 * time.Minute

	// mostCiphers bounds the stream keys that are kept ready in each direction.
	mostCiphers = 64
)

// Session is the keys of one finished handshake.
type Session struct {
	ID wire.SessionID

	send, receive direction
	began         time.Time
	initiated     bool // by this node
	// confirmed says that the peer is known to have the keys. A responder learns that from the first frame under them.
	confirmed bool
	retired   bool // it is no longer sent on

	// epoch is the peer's at the handshake, and seq the highest sequence number of the peer's that was known then.
	epoch wire.Epoch
	seq   wire.SeqNo

	// A responder keeps its response, to send it again if the initiation comes again.
	response wire.Response
	rescue   clock.Backoff
}

// direction is one of the two keys that a handshake ends with. It encrypts nothing itself: each stream has a key
// derived from it, under which the frame's number is the nonce. A node never gives two of its streams one id.
type direction struct {
	key     identity.Secret
	ciphers map[wire.StreamID]cipher.AEAD
}

func (d *direction) cipher(stream wire.StreamID) cipher.AEAD {
	aead := d.ciphers[stream]
	if aead == nil {
		if d.ciphers == nil || len(d.ciphers) == mostCiphers {
			d.ciphers = map[wire.StreamID]cipher.AEAD{}
		}
		aead = d.key.Derive("meshd stream", binary.BigEndian.AppendUint64(nil, uint64(stream))).AEAD()
		d.ciphers[stream] = aead
	}
	return aead
}

// Sealer returns the cipher of one of this node's streams. The caller must keep neither it nor the session.
func (s *Session) Sealer(stream wire.StreamID) cipher.AEAD { return s.send.cipher(stream) }

// Opener is Sealer for one of the peer's streams.
func (s *Session) Opener(stream wire.StreamID) cipher.AEAD { return s.receive.cipher(stream) }

func (s *Session) erase() { s.send, s.receive = direction{}, direction{} }

func (s *Session) rekeyAt() time.Time {
	if s.initiated {
		return s.began.Add(RekeyAfter)
	}
	return s.began.Add(RekeyAfter + responderLag)
}

// outdated reports whether the peer has restarted since the handshake, as a later statement with another epoch suggests.
func (s *Session) outdated(peer wire.Standing) bool { return peer.Seq > s.seq && peer.Epoch != s.epoch }
