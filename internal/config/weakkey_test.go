package config

import (
	"encoding/base64"
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"
)

func weak(key string) bool {
	c := Default()
	c.Node.MeshKey = []byte(key)
	return c.HasWeakMeshKey()
}

func TestGuessableMeshKeysAreWeak(t *testing.T) {
	for _, key := range []string{
		"correct horse battery staple", "correct-horse-battery-staple", "CorrectHorseBatteryStaple", "CORRECTHORSEBATTERYSTAPLE",
		"antidisestablishmentarianism", "our village mesh network, since 2024!", "VillageMeshNetwork2024!", "the_quick_brown_fox_jumps_over_the_lazy_dog",
		"MyM3shN3tw0rk2024!", "kJ8fQ2xZ7pL0vB4n", "P@ssw0rdP@ssw0rdP@ssw0rd", "12345678901234567890123456789012", "8371946502817364950273",
		"qwertyuiopasdfghjklzxcvbnm", strings.Repeat("a", 5000), strings.Repeat("0123456789abcdef", 4), strings.Repeat("\xff\x00", 16),
		"правильнаялошадьбатарейка", "première ligne\nsecond line", base64.StdEncoding.EncodeToString(make([]byte, 32)),
	} {
		if !weak(key) {
			t.Errorf("%.50q passes, with %.0f bits", key, estimateBits([]byte(key)))
		}
	}
	if weak("") {
		t.Error("an open mesh has a weak key")
	}
}

func TestRandomMeshKeysAreNotWeak(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	raw := func(b []byte) string { return string(b) }
	for _, c := range []struct {
		name       string
		bytes      int
		encode     func([]byte) string
		mostWarned int
	}{
		{"base64, as the docs advise", 32, base64.StdEncoding.EncodeToString, 0},
		{"hexadecimal", 32, hex.EncodeToString, 0},
		{"binary", 32, raw, 0},
		{"short hexadecimal", 16, hex.EncodeToString, 0},
		{"short binary", 16, raw, 20},
		{"short base64", 16, base64.StdEncoding.EncodeToString, 200},
	} {
		const keys = 20_000
		warned, key := 0, make([]byte, c.bytes)
		for range keys {
			if _, _ = random.Read(key); weak(c.encode(key)) {
				warned++
			}
		}
		if warned > c.mostWarned {
			t.Errorf("%s: %d of %d keys are called weak", c.name, warned, keys)
		}
	}
}
