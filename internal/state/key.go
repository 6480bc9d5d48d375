package state

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"meshd/internal/identity"
)

const (
	keyFile    = "key"
	keyMagic   = "meshd-key"
	keyVersion = 1
)

// ErrNotSaved is wrapped by the one error from Key that comes with a usable seed.
var ErrNotSaved = errors.New("the node's new key is not saved")

// Key returns the node's key, and makes one at first start. If the disk is full
// or read-only, the new key comes with ErrNotSaved, and Save tries again. A key
// file that exists is never written to, whatever it holds.
func (d *Dir) Key() (seed identity.Seed, created bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hasKey() {
		seed, err = d.readKey()
		return seed, false, err
	}
	if d.unsaved == nil {
		d.unsaved = new(identity.Seed)
		rand.Read(d.unsaved[:])
	}
	seed = *d.unsaved
	switch err := d.saveKey(); {
	case unwritable(err):
		return seed, true, fmt.Errorf("%w: %w; unless the disk becomes writable, "+
			"the node will have another id and other addresses after a restart", ErrNotSaved, err)
	case err != nil:
		d.unsaved = nil
		return identity.Seed{}, false, fmt.Errorf("cannot save the node's new key: %w; "+
			"let meshd write to %s, or choose another directory with --state-dir", err, d.path)
	}
	return seed, true, nil
}

// hasKey is false only if there is surely none. A link to a disk that is not mounted counts as one.
func (d *Dir) hasKey() bool {
	_, err := os.Lstat(d.Path(keyFile))
	return !errors.Is(err, fs.ErrNotExist)
}

func (d *Dir) readKey() (identity.Seed, error) {
	var seed identity.Seed
	data, err := d.read(keyFile)
	if err == nil {
		seed, err = decodeKey(data)
	}
	switch path := d.Path(keyFile); {
	case errors.Is(err, ErrDamaged):
		return seed, fmt.Errorf("the key file %s is %w; restore it from a backup, "+
			"or delete it to give this node a new id and new addresses", path, err)
	case errors.Is(err, ErrNewer):
		return seed, fmt.Errorf("the key file %s is %w; upgrade meshd", path, err)
	case err != nil:
		return seed, fmt.Errorf("cannot read the node's key: %w; check the file's owner and that its disk is mounted", err)
	}
	return seed, nil
}

// saveKey writes the key that is waiting, if one is, and none has appeared meanwhile.
func (d *Dir) saveKey() error {
	if err := d.acquire(); err != nil {
		return err
	}
	if d.unsaved != nil && !d.hasKey() {
		if err := d.replace(keyFile, encodeKey(*d.unsaved)); err != nil {
			return err
		}
	}
	d.unsaved = nil
	return nil
}

func encodeKey(seed identity.Seed) []byte {
	return fmt.Appendf(nil, "%s %d\nseed %x\ncheck %s\n", keyMagic, keyVersion, seed[:], checksum(seed))
}

// checksum catches a flipped bit, which would otherwise be a sound key of another node.
func checksum(seed identity.Seed) string {
	sum := sha256.Sum256(append([]byte(keyMagic), seed[:]...))
	return hex.EncodeToString(sum[:8])
}

// decodeKey minds neither spacing nor case, since a backup may have passed through an editor.
// Its errors never quote the file.
func decodeKey(data []byte) (identity.Seed, error) {
	words := strings.Fields(strings.ToLower(strings.TrimPrefix(string(data), "\ufeff")))
	if len(words) == 0 {
		return identity.Seed{}, damaged("it is empty")
	}
	if len(words) < 2 || words[0] != keyMagic {
		return identity.Seed{}, damaged("it does not start with " + keyMagic + " and a version")
	}
	version, err := strconv.Atoi(words[1])
	if err == nil && version > keyVersion {
		return identity.Seed{}, newer(version, keyVersion)
	}
	hasFields := len(words) == 6 && words[2] == "seed" && words[4] == "check"
	if version != keyVersion || !hasFields {
		return identity.Seed{}, damaged("it does not have the three lines of a key")
	}
	raw, err := hex.DecodeString(words[3])
	if err != nil || len(raw) != len(identity.Seed{}) || checksum(identity.Seed(raw)) != words[5] {
		return identity.Seed{}, damaged("its checksum does not match")
	}
	return identity.Seed(raw), nil
}
