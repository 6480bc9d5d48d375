package need

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Sources makes go test's cache depend on all of the module's code. A test
// that builds a program calls it, or its result would outlive a change to a
// package that only the program imports. The cache notes each directory read.
func Sources() error {
	root, err := moduleRoot()
	if err != nil {
		return err
	}
	visit := func(_ string, _ fs.DirEntry, err error) error { return err }
	return errors.Join(filepath.WalkDir(filepath.Join(root, "cmd"), visit), filepath.WalkDir(filepath.Join(root, "internal"), visit))
}

func moduleRoot() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil; dir = filepath.Dir(dir) {
		if _, missing := os.Stat(filepath.Join(dir, "go.mod")); missing == nil {
			return dir, nil
		}
		if dir == filepath.Dir(dir) {
			err = errors.New("the working directory is not in a Go module")
		}
	}
	return "", err
}
