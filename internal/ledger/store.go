package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	// ErrDamaged is wrapped by the error for a file that cannot be trusted.
	ErrDamaged = errors.New("damaged")
	// ErrNewer is wrapped by the error for a file in a format of the future.
	ErrNewer = errors.New("from a newer version of meshd")
)

const lockPatience = 500 * time.Millisecond

func damaged(why string) error { return fmt.Errorf("%w (%s)", ErrDamaged, why) }

// store is the ledger's file. It is opened for writing only once it has been
// checked, and there is something to write.
type store struct {
	path string
	db   *bolt.DB // nil while there is no file, and after an error
	// checked is the file as it was when last known to be sound.
	checked fs.FileInfo
	// durable says that what db shows is on the disk. After a crash or a failed
	// flush it may be only in the kernel's cache.
	durable bool
	// ruined is the error that has put the file out of use.
	ruined error
}

// read does not call look if there is no file.
func (s *store) read(look func(*tables)) error {
	return s.guard(func() error {
		if s.db == nil {
			if err := s.openToRead(); err != nil || s.db == nil {
				return err
			}
		}
		return s.view(look)
	})
}

// update runs a transaction. With no error, all that it saw and did is on the disk.
func (s *store) update(change func(*tables)) (wrote bool, err error) {
	err = s.guard(func() error {
		if err := s.openToWrite(); err != nil {
			return err
		}
		tx, err := s.db.Begin(true)
		if err != nil {
			return err
		}
		t := openTables(tx)
		if t.err == nil {
			change(t)
		}
		if wrote = t.changed || !s.durable; wrote {
			t.writeHeader()
		}
		if t.err != nil || !wrote {
			return cmp.Or(t.err, tx.Rollback())
		}
		err = tx.Commit()
		s.durable = err == nil
		return err
	})
	return wrote, err
}

func (s *store) view(look func(*tables)) error {
	return s.db.View(func(tx *bolt.Tx) error {
		t := openTables(tx)
		if t.err == nil {
			look(t)
		}
		return t.err
	})
}

// guard runs something that uses bbolt, and says what its failure means.
func (s *store) guard(use func() error) error {
	if s.ruined != nil {
		return s.ruined
	}
	err := s.contain(use)
	if err == nil {
		return nil
	}
	_ = s.close()
	switch {
	case errors.Is(err, ErrDamaged):
		s.ruined = fmt.Errorf("the ledger %s is %w, and is left untouched; restore it from a backup, or move it away to start an empty one", s.path, err)
	case errors.Is(err, ErrNewer):
		s.ruined = fmt.Errorf("the ledger %s is %w, and is left untouched; upgrade meshd, or move the file away to start an empty one", s.path, err)
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("the ledger %s is in use by another process; stop that one", s.path)
	default:
		return fmt.Errorf("cannot use the ledger %s: %w; see that its disk is writable and has room", s.path, err)
	}
	return s.ruined
}

// contain turns into an error the fault of a mapped file that has shrunk or
// cannot be read, and bbolt's panic at a page that has gone bad.
func (s *store) contain(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			s.db = nil // it may hold its own locks, and then closing it would hang
			err = damaged(fmt.Sprintf("%.200v", cause))
		}
	}()
	return use()
}

func (s *store) openToRead() error {
	info, err := os.Stat(s.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return damaged("it is not a regular file")
	case info.Size() < 4*pageSize || info.Size()%pageSize != 0:
		return damaged("it is cut short")
	}
	s.db, err = bolt.Open(s.path, 0, &bolt.Options{ReadOnly: true, Timeout: lockPatience})
	if _, system := errors.AsType[syscall.Errno](err); system || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	} else if err != nil {
		return damaged(err.Error())
	}
	if s.checked != nil && unchanged(s.checked, info) {
		return nil
	}
	if err = checkPages(s.path, info.Size()); err == nil {
		err = s.view((*tables).audit)
	}
	if err == nil {
		s.checked = info
	}
	return err
}

func (s *store) openToWrite() (err error) {
	if s.db != nil && !s.db.IsReadOnly() {
		return nil
	}
	// The file may have been waiting for days, and have changed.
	if err := s.close(); err != nil {
		return err
	}
	if err := s.openToRead(); err != nil {
		return err
	}
	if s.db == nil {
		err = create(s.path)
	}
	if err = cmp.Or(err, s.close()); err == nil {
		err = syncDirectory(filepath.Dir(s.path))
	}
	if err == nil {
		s.db, err = bolt.Open(s.path, 0o600, &bolt.Options{Timeout: lockPatience})
	}
	return err
}

// create makes an empty ledger in such a way that a crash leaves a whole one or none.
func create(path string) error {
	temp := path + ".tmp"
	_ = os.Remove(temp)
	defer os.Remove(temp)
	db, err := bolt.Open(temp, 0o600, &bolt.Options{PageSize: pageSize, Timeout: lockPatience})
	if err != nil {
		return err
	}
	if err := cmp.Or(db.Update(createTables), db.Close()); err != nil {
		return err
	}
	return os.Rename(temp, path)
}

func syncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Sync(); !errors.Is(err, syscall.EINVAL) { // some file systems cannot sync a directory
		return err
	}
	return nil
}

func (s *store) close() error {
	db := s.db
	if s.db, s.durable = nil, false; db == nil {
		return nil
	}
	if !db.IsReadOnly() {
		// Our own writes are sound, so retries on a full disk need not read it all again.
		s.checked, _ = os.Stat(s.path)
	}
	return db.Close()
}

// unchanged reports whether now describes the same file as was, with no sign of a write in between.
func unchanged(was, now os.FileInfo) bool {
	return os.SameFile(was, now) && was.Size() == now.Size() && was.ModTime().Equal(now.ModTime())
}
