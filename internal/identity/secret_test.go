package identity

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"testing"

	"golang.org/x/crypto/curve25519"
	"pgregory.net/rapid"

	"meshd/internal/wire"
)

func TestMontgomeryGivesTheX25519KeyOfTheSameScalar(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.Make[Seed]().Draw(t, "seed")
		scalar := sha512.Sum512(seed[:])
		want := must(curve25519.X25519(scalar[:32], curve25519.Basepoint))
		if got := montgomery(NewKey(seed).Public()); !bytes.Equal(got, want) {
			t.Fatalf("got %x, want %x", got, want)
		}
	})
}

func TestEndsAgreeOnlyUnderTheSameMeshKey(t *testing.T) {
	meshKeys := rapid.SampledFrom([]string{"", "\x00", "one", "two"})
	rapid.Check(t, func(t *rapid.T) {
		meshA, meshB := meshKeys.Draw(t, "mesh key of a"), meshKeys.Draw(t, "mesh key of b")
		a, b := NewKeyring(keys.Draw(t, "a"), []byte(meshA)), NewKeyring(keys.Draw(t, "b"), []byte(meshB))
		if agree := must(a.Shared(b.Public())) == must(b.Shared(a.Public())); agree != (meshA == meshB) {
			t.Fatalf("agree is %t", agree)
		}
	})
}

// A key and its negation are two nodes with one X25519 key. If they had one
// secret too, anyone could pass a node's messages off under the other name.
func TestEveryPeerHasItsOwnSecret(t *testing.T) {
	ring, peer := NewKeyring(NewKey(Seed{1}), nil), NewKey(Seed{2}).Public()
	negated := peer
	negated[31] ^= 0x80
	for _, other := range []wire.PublicKey{negated, NewKey(Seed{3}).Public(), ring.Public()} {
		if must(ring.Shared(other)) == must(ring.Shared(peer)) {
			t.Errorf("%x has the secret of %x", other, peer)
		}
	}
}

func TestKeysOfSmallOrderAreRefused(t *testing.T) {
	ring := NewKeyring(NewKey(Seed{1}), []byte("mesh key"))
	for name, y := range map[string]string{
		"order 1":              "0100000000000000000000000000000000000000000000000000000000000000",
		"order 1, not reduced": "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
		"order 2":              "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
		"order 4":              "0000000000000000000000000000000000000000000000000000000000000000",
		"order 4, not reduced": "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
		"order 8":              "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
		"order 8, the other":   "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
	} {
		for _, sign := range []byte{0, 0x80} {
			key := wire.PublicKey(unhex(y))
			key[31] |= sign
			if _, err := ring.Shared(key); !errors.Is(err, ErrWeakKey) || ring.Knows(key) {
				t.Errorf("%s, sign %x: error %v, known %t", name, sign, err, ring.Knows(key))
			}
		}
	}
}

func TestFullKeyringForgetsItsOldestSecret(t *testing.T) {
	ring := NewKeyring(NewKey(Seed{1}), nil)
	peer := func(n int) wire.PublicKey { return wire.PublicKey{byte(n), byte(n >> 8), 9} }
	first := must(ring.Shared(peer(0)))
	if !ring.Knows(peer(0)) || must(ring.Shared(peer(0))) != first {
		t.Fatal("the secret was not kept")
	}
	for n := range keyringSize {
		must(ring.Shared(peer(n + 1)))
	}
	if len(ring.secrets) != keyringSize || ring.Knows(peer(0)) || !ring.Knows(peer(1)) {
		t.Errorf("holds %d secrets; the oldest: %t, the next: %t", len(ring.secrets), ring.Knows(peer(0)), ring.Knows(peer(1)))
	}
	if must(ring.Shared(peer(0))) != first {
		t.Error("the secret came back different")
	}
}

func TestDerivedSecretsDifferInEveryInput(t *testing.T) {
	seen := map[Secret]bool{{1}: true}
	for i, s := range []Secret{
		Secret{1}.Derive("link", []byte("a"), []byte("b")),
		Secret{2}.Derive("link", []byte("a"), []byte("b")),
		Secret{1}.Derive("seal", []byte("a"), []byte("b")),
		Secret{1}.Derive("link", []byte("b"), []byte("a")),
		Secret{1}.Derive("linka", []byte("b")),
	} {
		if seen[s] {
			t.Errorf("derivation %d repeats an earlier secret", i)
		}
		seen[s] = true
	}
}

func TestTagIsTruncatedHMACOfTheDigest(t *testing.T) {
	secret := Secret{1}
	tagger := secret.Tagger()
	for _, message := range []string{"one", "", "one"} {
		digest := sha256.Sum256([]byte(message))
		mac := hmac.New(sha256.New, secret[:])
		mac.Write(digest[:])
		want := wire.Tag(mac.Sum(nil))
		if got := tagger.Tag(Hash([]byte(message))); got != want || !tagger.Check(digest, want) {
			t.Errorf("%q: tag %x, want %x", message, got, want)
		}
		for i := range want {
			wrong := want
			if wrong[i]++; tagger.Check(digest, wrong) {
				t.Errorf("%q: byte %d of the tag is not checked", message, i)
			}
		}
	}
	if n := testing.AllocsPerRun(100, func() { tagger.Check(Digest{}, wire.Tag{}) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestSealOpensUnderItsOwnSecretOnly(t *testing.T) {
	nonce := make([]byte, len(wire.Token{}))
	sealed := Secret{1}.AEAD().Seal(nil, nonce, nil, []byte("frame"))
	_, own := Secret{1}.AEAD().Open(nil, nonce, sealed, []byte("frame"))
	_, other := Secret{2}.AEAD().Open(nil, nonce, sealed, []byte("frame"))
	if len(sealed) != wire.SealSize || own != nil || other == nil {
		t.Errorf("a seal of %d bytes opens with errors %v and %v", len(sealed), own, other)
	}
}
