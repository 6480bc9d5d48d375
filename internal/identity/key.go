// Package identity holds a node's key and what follows from it: signatures,
// keys shared with other nodes, addresses, and replay protection.
package identity

import (
	"crypto/ed25519"

	"meshd/internal/wire"
)

// Seed is the secret that a node's key is made from.
type Seed [ed25519.SeedSize]byte

// Key is a node's private key.
type Key struct {
	private ed25519.PrivateKey
	public  wire.PublicKey
	id      wire.NodeID
}

// NewKey expands a seed.
func NewKey(seed Seed) *Key {
	private := ed25519.NewKeyFromSeed(seed[:])
	public := wire.PublicKey(private[ed25519.SeedSize:])
	return &Key{private: private, public: public, id: public.ID()}
}

// Public returns the key that other nodes know.
func (k *Key) Public() wire.PublicKey { return k.public }

// ID returns the node's id.
func (k *Key) ID() wire.NodeID { return k.id }

// Purpose keeps a signature or a derived key from being valid for anything else.
type Purpose string

const forStatement Purpose = "meshd statement"

func (p Purpose) message(body []byte) []byte {
	return append(append([]byte(p), 0), body...)
}

// Sign signs body.
func (k *Key) Sign(purpose Purpose, body []byte) wire.Signature {
	return wire.Signature(ed25519.Sign(k.private, purpose.message(body)))
}

// Verify reports whether the holder of key signed body.
func Verify(key wire.PublicKey, purpose Purpose, body []byte, signature wire.Signature) bool {
	return ed25519.Verify(key[:], purpose.message(body), signature[:])
}

// State completes s as this node's statement.
func (k *Key) State(s wire.Statement) *wire.Statement {
	s.Key = k.public
	s.Encode()
	s.Signature = k.Sign(forStatement, s.Body)
	return &s
}

// Genuine reports whether s was signed by the key in it.
func Genuine(s *wire.Statement) bool { return Verify(s.Key, forStatement, s.Body, s.Signature) }
