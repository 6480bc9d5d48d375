package state

import (
	"fmt"

	"meshd/internal/identity"
)

// ReadKey returns the key in a state directory, which a daemon may have open.
// It takes no lock and makes nothing.
func ReadKey(dir string) (identity.Seed, error) {
	d := &Dir{path: dir}
	if dir == "" || !d.hasKey() {
		return identity.Seed{}, fmt.Errorf("there is no key in %q; run meshd once to make one, or name its directory with --state-dir", dir)
	}
	return d.readKey()
}
