package wire

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
)

// PublicKey is a node's Ed25519 key.
type PublicKey [32]byte

// ID returns the name of the node that holds the key.
func (k PublicKey) ID() NodeID {
	sum := sha256.Sum256(k[:])
	return NodeID(sum[:len(NodeID{})])
}

// NodeID is the first 80 bits of the SHA-256 of a node's key. The zero NodeID means "nobody".
type NodeID [10]byte

// IsZero reports whether id names nobody.
func (id NodeID) IsZero() bool { return id == NodeID{} }

// Compare orders ids as their bytes.
func (id NodeID) Compare(other NodeID) int { return bytes.Compare(id[:], other[:]) }

// Short returns enough of id to tell a node's neighbours apart.
func (id NodeID) Short() ShortID { return ShortID(id[:len(ShortID{})]) }

func (id NodeID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id NodeID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *NodeID) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(string(text))
	if err != nil || len(raw) != len(id) {
		return fmt.Errorf("%q is not a node id, which has %d hexadecimal digits", text, 2*len(id))
	}
	*id = NodeID(raw)
	return nil
}

func (id *NodeID) code(c *coder) { c.fixed(id[:]) }

// ShortID is the start of a NodeID. It can be forged, so it only ever
// addresses hints to a neighbour.
type ShortID [4]byte

func (id *ShortID) code(c *coder) { c.fixed(id[:]) }

func (k *PublicKey) code(c *coder) { c.fixed(k[:]) }
