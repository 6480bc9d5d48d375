package identity

import (
	"crypto/hkdf"
	"crypto/sha256"

	"github.com/flynn/noise"

	"meshd/internal/wire"
)

// NoiseSuite is the cipher suite of every Noise handshake: 25519_ChaChaPoly_SHA256.
func NoiseSuite() noise.CipherSuite {
	return noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256)
}

// NoiseStatic returns the node's identity key as the static key of a Noise handshake.
func (k *Keyring) NoiseStatic() noise.DHKey {
	return noise.DHKey{Private: k.exchange.Bytes(), Public: k.exchange.PublicKey().Bytes()}
}

// NoisePublic returns the static key that the holder of an identity key uses in a Noise handshake.
func NoisePublic(key wire.PublicKey) []byte { return montgomery(key) }

// Preshared returns a secret that the whole mesh has for one purpose. In an open mesh anyone can compute it.
func (k *Keyring) Preshared(purpose Purpose) Secret {
	return Secret(must(hkdf.Extract(sha256.New, k.meshKey, []byte("meshd preshared")))).Derive(purpose)
}
