package state

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"meshd/internal/proto"
)

const (
	stateFile   = "state.json"
	asideSuffix = ".damaged"
)

// Load returns what was saved last, or the zero value if nothing was. An error
// is only a warning: it comes with the zero value, and the node can run.
func (d *Dir) Load() (proto.Saved, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var saved proto.Saved
	data, err := d.read(stateFile)
	if err == nil {
		saved, err = decodeState(data)
	}
	path := d.Path(stateFile)
	switch {
	case err == nil || errors.Is(err, fs.ErrNotExist):
		return saved, nil
	case errors.Is(err, ErrNewer):
		return saved, d.leftAlone(err)
	case !errors.Is(err, ErrDamaged):
		err = fmt.Errorf("unreadable (%w)", err)
	}
	if failure := os.Rename(path, path+asideSuffix); failure != nil {
		return saved, fmt.Errorf("%s is %w, and cannot be set aside (%w); the node starts without it", path, err, failure)
	}
	return saved, fmt.Errorf("%s is %w; it is set aside as %s, and the node starts without it", path, err, stateFile+asideSuffix)
}

func (d *Dir) leftAlone(err error) error {
	return fmt.Errorf("%s is %w; it is left as it is, and nothing is saved until you upgrade meshd or delete it", d.Path(stateFile), err)
}

// Save stores saved, unless the file has just that already. A failure leaves
// the old file whole. The error wraps ErrNewer if that is why.
func (d *Dir) Save(saved proto.Saved) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	data, err := encodeState(saved)
	if err == nil {
		err = d.saveKey()
	}
	if err == nil {
		err = d.update(data)
	}
	if errors.Is(err, ErrNewer) {
		return d.leftAlone(err)
	} else if err != nil {
		return fmt.Errorf("cannot save the node's state in %s: %w", d.path, err)
	}
	return nil
}

// update reads before it writes, since only writing wears a card out.
func (d *Dir) update(data []byte) error {
	old, err := d.read(stateFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, ErrDamaged) {
		return err
	}
	if bytes.Equal(old, data) {
		return nil
	}
	if err := checkVersion(old); errors.Is(err, ErrNewer) {
		return err
	}
	return d.replace(stateFile, data)
}
