// Package state keeps what a node needs after a restart: its key, which it
// cannot do without, and its memory of others, which it can.
package state

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"meshd/internal/atomicfile"
	"meshd/internal/identity"
)

var (
	// ErrInUse is wrapped by the error for a directory that another daemon has open.
	ErrInUse = errors.New("in use by another meshd")
	// ErrDamaged is wrapped by the error for a file that cannot be understood.
	ErrDamaged = errors.New("damaged")
	// ErrNewer is wrapped by the error for a file in a format of the future.
	ErrNewer = errors.New("from a newer version of meshd")
)

const (
	maxFileSize = 16 << 20
)

// Dir is a state directory. It is safe for concurrent use.
type Dir struct {
	path string

	mu      sync.Mutex
	handle  *os.File // holds the lock; nil while the disk has no room for the directory
	closed  bool
	unsaved *identity.Seed // a key in use that the disk has yet to take
}

// Open creates dir if need be, and locks it. A disk that is full or read-only,
// or has no locks, is no error.
func Open(dir string) (*Dir, error) {
	if dir == "" {
		return nil, errors.New("the state directory has no name; give one with --state-dir")
	}
	d := &Dir{path: dir}
	switch err := d.acquire(); {
	case errors.Is(err, ErrInUse):
		return nil, err
	case err != nil && !unwritable(err):
		return nil, fmt.Errorf("cannot use %s as the state directory: %w; choose another with --state-dir", dir, err)
	}
	return d, nil
}

// acquire makes sure that the directory exists and is ours. The lock is on the
// directory itself, so it takes no write, and ends with the process.
func (d *Dir) acquire() error {
	if d.closed {
		return fs.ErrClosed
	}
	if d.handle != nil {
		return nil
	}
	_, absent := os.Stat(d.path)
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	if absent != nil {
		// Best effort: the parent need not be readable.
		if parent, err := os.Open(d.Path("..")); err == nil {
			_ = parent.Sync()
			parent.Close()
		}
	}
	handle, err := os.Open(d.path)
	if err != nil {
		return err
	}
	if err := unix.Flock(int(handle.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		handle.Close()
		return fmt.Errorf("the state directory %s is %w; stop that one, or give this one its own with --state-dir", d.path, ErrInUse)
	}
	d.handle = handle
	return nil
}

// unwritable reports whether err means that the disk is full or read-only.
func unwritable(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EROFS)
}

// Path returns the path of a file in the directory. The directory's own path
// is neither resolved nor cleaned: under systemd it can be a symbolic link.
func (d *Dir) Path(name string) string { return strings.TrimSuffix(d.path, "/") + "/" + name }

// Close releases the lock. Nothing is written afterwards.
func (d *Dir) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	handle := d.handle
	d.handle, d.closed = nil, true
	if handle == nil {
		return nil
	}
	return handle.Close()
}

// read returns a file's content. The error wraps ErrDamaged for something that
// meshd cannot have written.
func (d *Dir) read(name string) ([]byte, error) {
	file, err := os.OpenFile(d.Path(name), os.O_RDONLY|unix.O_NONBLOCK, 0) // without O_NONBLOCK, opening a named pipe would block
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, damaged("it is not a regular file")
	case info.Size() > maxFileSize:
		return nil, damaged("it is far too large")
	}
	return io.ReadAll(io.LimitReader(file, maxFileSize))
}

func damaged(why string) error { return fmt.Errorf("%w (%s)", ErrDamaged, why) }

func newer(version, known int) error {
	return fmt.Errorf("%w (format %d, where this one reads %d)", ErrNewer, version, known)
}

// replace writes a file so that a power cut leaves the old one or the new, whole.
func (d *Dir) replace(name string, data []byte) error {
	if err := atomicfile.Write(d.Path(name), data, atomicfile.PowerCut); err != nil {
		return err
	}
	if err := d.handle.Sync(); !errors.Is(err, unix.EINVAL) { // some file systems cannot sync a directory
		return err
	}
	return nil
}
