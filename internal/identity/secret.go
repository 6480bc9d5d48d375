package identity

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"math/big"
	"slices"

	"meshd/internal/wire"
)

// ErrWeakKey is returned for a public key that no honest node would have.
var ErrWeakKey = errors.New("not a usable public key")

// Secret is key material that only two nodes have.
type Secret [sha256.Size]byte

// Derive returns an independent secret for one purpose and context. The parts
// of the context must have fixed sizes.
func (s Secret) Derive(purpose Purpose, context ...[]byte) Secret {
	return Secret(must(hkdf.Expand(sha256.New, s[:], string(purpose.message(slices.Concat(context...))), len(s))))
}

// must unwraps calls that fail only when a size is wrong, and ours are constant.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// keyringSize bounds the cache. A secret that falls out is computed again.
const keyringSize = 1024

// Keyring computes the secret that this node shares with any other, by X25519
// between their identity keys. So a public key is all that two nodes need to
// authenticate each other's messages, at the cost of a hash.
type Keyring struct {
	*Key
	exchange *ecdh.PrivateKey
	meshKey  []byte
	secrets  map[wire.PublicKey]Secret
	order    []wire.PublicKey // oldest first
}

// Closed reports whether the keyring has a mesh key.
func (k *Keyring) Closed() bool { return len(k.meshKey) > 0 }

// NewKeyring returns key's keyring. Nodes agree on a secret only if their
// meshKey is the same; an open mesh has none.
func NewKeyring(key *Key, meshKey []byte) *Keyring {
	scalar := sha512.Sum512(key.private.Seed()) // as Ed25519 derives it (RFC 8032, 5.1.5)
	return &Keyring{
		Key:      key,
		exchange: must(ecdh.X25519().NewPrivateKey(scalar[:32])),
		meshKey:  slices.Clone(meshKey),
		secrets:  map[wire.PublicKey]Secret{},
	}
}

// Knows reports whether Shared would be cheap.
func (k *Keyring) Knows(peer wire.PublicKey) bool {
	_, ok := k.secrets[peer]
	return ok
}

// Shared returns the secret that this node and peer both can compute.
func (k *Keyring) Shared(peer wire.PublicKey) (Secret, error) {
	if secret, ok := k.secrets[peer]; ok {
		return secret, nil
	}
	point, err := k.exchange.ECDH(must(ecdh.X25519().NewPublicKey(montgomery(peer))))
	if err != nil {
		return Secret{}, ErrWeakKey
	}
	// Several Ed25519 keys give the same point, such as a key and its negation, so the secret names both ends.
	ends := [][]byte{k.public[:], slices.Clone(peer[:])}
	slices.SortFunc(ends, bytes.Compare)
	secret := Secret(must(hkdf.Extract(sha256.New, slices.Concat(point, ends[0], ends[1], k.meshKey), []byte("meshd pair"))))
	if len(k.order) == keyringSize {
		delete(k.secrets, k.order[0])
		k.order = k.order[1:]
	}
	k.secrets[peer], k.order = secret, append(k.order, peer)
	return secret, nil
}

// montgomery maps an Ed25519 public key to the X25519 key of the same secret:
// u = (1+y) / (1-y) modulo 2^255-19 (RFC 7748, 4.1). The input is public, so
// variable time does no harm. The one point without an image becomes zero,
// which X25519 refuses.
func montgomery(key wire.PublicKey) []byte {
	one := big.NewInt(1)
	prime := new(big.Int).Sub(new(big.Int).Lsh(one, 255), big.NewInt(19))
	key[31] &= 0x7f // the sign of x
	slices.Reverse(key[:])
	y := new(big.Int).SetBytes(key[:])
	u := make([]byte, 32)
	if inverse := new(big.Int).ModInverse(new(big.Int).Sub(one, y), prime); inverse != nil {
		y.Add(y, one).Mul(y, inverse).Mod(y, prime).FillBytes(u)
		slices.Reverse(u)
	}
	return u
}
