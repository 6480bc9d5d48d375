package identity

import (
	"bytes"
	"testing"
)

func TestNoiseKeysAreTheIdentityKeys(t *testing.T) {
	a, b := NewKeyring(NewKey(Seed{1}), nil), NewKeyring(NewKey(Seed{2}), nil)
	if !bytes.Equal(a.NoiseStatic().Public, NoisePublic(a.Public())) {
		t.Error("the static key does not follow from the public one")
	}
	there := must(NoiseSuite().DH(a.NoiseStatic().Private, NoisePublic(b.Public())))
	back := must(NoiseSuite().DH(b.NoiseStatic().Private, NoisePublic(a.Public())))
	if !bytes.Equal(there, back) {
		t.Error("the two ends of an exchange disagree")
	}
}

func TestAPresharedSecretDependsOnTheMeshKeyAndThePurposeAlone(t *testing.T) {
	preshared := func(node byte, meshKey string, purpose Purpose) Secret {
		return NewKeyring(NewKey(Seed{node}), []byte(meshKey)).Preshared(purpose)
	}
	secret := preshared(1, "key", "one")
	if secret != preshared(2, "key", "one") {
		t.Error("two nodes of a mesh disagree")
	}
	if secret == preshared(1, "other", "one") || secret == preshared(1, "", "one") || secret == preshared(1, "key", "two") {
		t.Error("another key or purpose gives the same secret")
	}
}
