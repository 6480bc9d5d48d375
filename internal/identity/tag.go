package identity

import (
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"hash"

	"golang.org/x/crypto/chacha20poly1305"

	"meshd/internal/wire"
)

// Digest stands for a message in its tags, so that a broadcast is hashed once
// however many neighbours get a tag.
type Digest [sha256.Size]byte

// Hash returns a message's digest.
func Hash(message []byte) Digest { return sha256.Sum256(message) }

// Tagger makes HMAC-SHA-256 tags under one secret, without allocating.
type Tagger struct {
	mac     hash.Hash
	scratch Digest
}

// Tagger returns a Tagger that uses s as its key.
func (s Secret) Tagger() *Tagger { return &Tagger{mac: hmac.New(sha256.New, s[:])} }

// Tag returns the tag of a message.
func (t *Tagger) Tag(message Digest) wire.Tag {
	t.scratch = message
	t.mac.Reset()
	t.mac.Write(t.scratch[:])
	return wire.Tag(t.mac.Sum(t.scratch[:0]))
}

// Check reports whether tag is the message's.
func (t *Tagger) Check(message Digest, tag wire.Tag) bool {
	want := t.Tag(message)
	return subtle.ConstantTimeCompare(want[:], tag[:]) == 1
}

// AEAD returns ChaCha20-Poly1305 under s, which is quick on processors without
// AES instructions, such as most Raspberry Pis'.
func (s Secret) AEAD() cipher.AEAD { return must(chacha20poly1305.New(s[:])) }
