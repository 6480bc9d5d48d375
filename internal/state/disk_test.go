package state

import (
	"errors"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"meshd/internal/identity"
	"meshd/internal/lab/need"
	"meshd/internal/proto"
)

// disk is a small file system that only the test's goroutine can see.
type disk struct {
	t    *testing.T
	path string
}

func newDisk(t *testing.T) disk {
	d := disk{t, t.TempDir()}
	runtime.LockOSThread() // for good, so that the thread and its mounts end with the test
	err := unix.Unshare(unix.CLONE_NEWNS)
	if err == nil {
		err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	}
	if err == nil {
		err = unix.Mount("tmpfs", d.path, "tmpfs", 0, "size=64k")
	}
	if err != nil {
		need.Skip(t, "cannot mount a tmpfs in a mount namespace of its own: "+err.Error())
	}
	t.Cleanup(func() { must(t, unix.Unmount(d.path, unix.MNT_DETACH)) })
	return d
}

// faults make a disk unwritable, and return the undo.
var faults = map[string]func(disk) (undo func()){
	"full": func(d disk) func() {
		if err := os.WriteFile(d.path+"/filler", make([]byte, 1<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
			d.t.Fatalf("filling the disk gives %v", err)
		}
		return func() { must(d.t, os.Remove(d.path+"/filler")) }
	},
	"read-only": func(d disk) func() {
		must(d.t, unix.Mount("", d.path, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, ""))
		return func() { must(d.t, unix.Mount("", d.path, "", unix.MS_REMOUNT|unix.MS_BIND, "")) }
	},
}

func TestFirstStartOnAnUnwritableDisk(t *testing.T) {
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			card := newDisk(t)
			undo := fault(card)
			d := open(t, card.path+"/meshd")
			seed, created, err := d.Key()
			if !errors.Is(err, ErrNotSaved) || !created || seed == (identity.Seed{}) {
				t.Fatalf("Key = %x, %v, %v", seed, created, err)
			}
			loads(t, d, proto.Saved{}, nil)
			if err := d.Save(golden()); !unwritable(err) {
				t.Errorf("Save gives %v", err)
			}

			undo()
			must(t, d.Save(golden()))
			holdsOnly(t, d, keyFile, stateFile)
			if kept, created, err := d.Key(); err != nil || created || kept != seed {
				t.Errorf("once the disk is writable, Key = %x, %v, %v; want %x", kept, created, err, seed)
			}
		})
	}
}

func TestRestartOnAnUnwritableDisk(t *testing.T) {
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			card := newDisk(t)
			d := open(t, card.path+"/meshd")
			seed, _, err := d.Key()
			must(t, errors.Join(err, d.Save(golden()), d.Close()))

			fault(card)
			d = open(t, card.path+"/meshd")
			if _, err := Open(card.path + "/meshd"); !errors.Is(err, ErrInUse) {
				t.Errorf("a second Open gives %v", err)
			}
			if kept, _, err := d.Key(); err != nil || kept != seed {
				t.Errorf("Key = %x, %v; want %x", kept, err, seed)
			}
			if err := d.Save(proto.Saved{Seq: 7}); !unwritable(err) {
				t.Errorf("Save gives %v", err)
			}
			loads(t, d, golden(), nil)
			holdsOnly(t, d, keyFile, stateFile)
		})
	}
}
