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
	root, err := os.Getwd()
	for ; err == nil; root = filepath.Dir(root) {
		if _, missing := os.Stat(filepath.Join(root, "go.mod")); missing == nil {
			visit := func(_ string, _ fs.DirEntry, err error) error { return err }
			return errors.Join(filepath.WalkDir(filepath.Join(root, "cmd"), visit), filepath.WalkDir(filepath.Join(root, "internal"), visit))
		}
		if root == filepath.Dir(root) {
			err = errors.New("the working directory is not in a Go module")
		}
	}
	return err
}
