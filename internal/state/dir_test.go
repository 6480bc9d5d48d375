package state

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"testing"

	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path)
	must(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

// holding opens a directory that has one file.
func holding(t *testing.T, name, data string) *Dir {
	t.Helper()
	d := open(t, t.TempDir())
	must(t, os.WriteFile(d.Path(name), []byte(data), 0o600))
	return d
}

func content(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

func stat(t *testing.T, path string) fs.FileInfo {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	return info
}

func holdsOnly(t *testing.T, d *Dir, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(d.Path(""))
	must(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	if !slices.Equal(names, want) {
		t.Errorf("the directory holds %q; want %q", names, want)
	}
}

func TestEverythingIsPrivate(t *testing.T) {
	d := open(t, t.TempDir()+"/var/meshd")
	_, _, err := d.Key()
	must(t, err)
	must(t, d.Save(golden()))
	holdsOnly(t, d, keyFile, stateFile)
	for name, want := range map[string]fs.FileMode{"": 0o700, keyFile: 0o600, stateFile: 0o600} {
		if got := stat(t, d.Path(name)).Mode().Perm(); got != want {
			t.Errorf("%s has mode %o; want %o", d.Path(name), got, want)
		}
	}
}

func TestOneDaemonAtATime(t *testing.T) {
	path := t.TempDir()
	first := open(t, path)
	if _, err := Open(path + "/."); !errors.Is(err, ErrInUse) {
		t.Fatalf("a second Open gives %v", err)
	}
	must(t, first.Close())
	second := open(t, path)
	if err := first.Save(golden()); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("Save after Close gives %v", err)
	}
	holdsOnly(t, second)
}

func TestPathIsKeptAsGiven(t *testing.T) {
	root := t.TempDir()
	must(t, os.MkdirAll(root+"/private/inner", 0o700))
	must(t, os.Symlink("private/inner", root+"/link"))
	d := open(t, root+"/link/../meshd/")
	if got, want := d.Path("x"), root+"/link/../meshd/x"; got != want {
		t.Errorf("Path = %s; want %s", got, want)
	}
	must(t, d.Save(golden()))
	stat(t, root+"/private/meshd/"+stateFile)
}

func TestOpenRefusesWhatIsNoDirectory(t *testing.T) {
	file := holding(t, "file", "").Path("file")
	for _, path := range []string{"", file, file + "/below"} {
		if _, err := Open(path); err == nil {
			t.Errorf("Open(%q) succeeds", path)
		}
	}
}
