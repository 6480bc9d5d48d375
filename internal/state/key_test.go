package state

import (
	"errors"
	"os"
	"strings"
	"testing"

	"meshd/internal/identity"
)

const goldenKey = "testdata/v1/key"

func TestKeyIsMadeOnce(t *testing.T) {
	path := t.TempDir()
	d := open(t, path)
	first, created, err := d.Key()
	if err != nil || !created {
		t.Fatalf("first start: created %v, %v", created, err)
	}
	must(t, d.Close())
	if again, created, err := open(t, path).Key(); err != nil || created || again != first {
		t.Errorf("second start: created %v, same %v, %v", created, again == first, err)
	}
	if other, _, err := open(t, t.TempDir()).Key(); err != nil || other == first {
		t.Errorf("another node: same %v, %v", other == first, err)
	}
}

func TestKeyVersion1(t *testing.T) {
	var want identity.Seed
	for i := range want {
		want[i] = byte(i)
	}
	text := content(t, goldenKey)
	for _, saved := range []string{text, "\ufeff" + strings.ReplaceAll(strings.ToUpper(text), "\n", " \r\n")} {
		if seed, created, err := holding(t, keyFile, saved).Key(); err != nil || created || seed != want {
			t.Errorf("%q gives %x, created %v, %v", saved, seed, created, err)
		}
	}
	if got := string(encodeKey(want)); got != text {
		t.Errorf("the key is written as\n%swant\n%s", got, text)
	}
}

func TestUnusableKeyIsNeverOverwritten(t *testing.T) {
	good := content(t, goldenKey)
	for text, want := range map[string]error{
		"":                                       ErrDamaged,
		strings.Repeat("\x00", len(good)):        ErrDamaged,
		good[:len(good)/2]:                       ErrDamaged,
		good + good:                              ErrDamaged,
		strings.Replace(good, "0a0b", "0a0c", 1): ErrDamaged,
		"meshd-key 2\nsomething else\n":          ErrNewer,
	} {
		d := holding(t, keyFile, text)
		_, _, err := d.Key()
		if !errors.Is(err, want) || !strings.Contains(err.Error(), d.Path(keyFile)) || strings.Contains(err.Error(), "000102030405") {
			t.Errorf("%q gives %v; want %v, with the path and without the seed", text, err, want)
		}
		must(t, d.Save(golden()))
		if got := content(t, d.Path(keyFile)); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}

func TestDanglingLinkIsNotAMissingKey(t *testing.T) {
	d := open(t, t.TempDir())
	must(t, os.Symlink("unmounted/key", d.Path(keyFile)))
	if _, created, err := d.Key(); err == nil || created {
		t.Errorf("created %v, %v", created, err)
	}
	_, err := os.Readlink(d.Path(keyFile))
	must(t, err)
}

func TestNoFlippedBitGivesAnotherKey(t *testing.T) {
	data := []byte(content(t, goldenKey))
	want, err := decodeKey(data)
	must(t, err)
	for bit := range 8 * len(data) {
		data[bit/8] ^= 1 << (bit % 8)
		if seed, err := decodeKey(data); err == nil && seed != want {
			t.Errorf("%q is accepted", data)
		}
		data[bit/8] ^= 1 << (bit % 8)
	}
}

func FuzzKey(f *testing.F) {
	f.Add([]byte(content(f, goldenKey)))
	f.Fuzz(func(t *testing.T, data []byte) {
		seed, err := decodeKey(data)
		if err != nil {
			if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
				t.Fatalf("an error of no known kind: %v", err)
			}
		} else if again, err := decodeKey(encodeKey(seed)); err != nil || again != seed {
			t.Fatalf("%x comes back as %x, %v", seed, again, err)
		}
	})
}
