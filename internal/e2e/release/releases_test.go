package release

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

// releases are the full commit ids of the versions that today's must work
// with. Every test runs against each: to add a release, add its line.
var releases = []string{
	"d092d25eb40693fc278db46323dce76d0e2a58f9", // the first
}

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "16") // the tests mostly wait; the command line still wins
	need.Main(m)
}

// version is one build of meshd.
type version struct {
	name   string
	binary string
	source string // the root of its tree; empty for today's
}

// forEachRelease runs test in parallel for each release.
func forEachRelease(t *testing.T, test func(t *testing.T, released, today version)) {
	t.Helper()
	// The builds come before t.Parallel, so they are done once, and take no
	// processor time from a running mesh.
	today := version{name: "today", binary: labtest.Meshd(t)}
	built := map[string]version{}
	for _, commit := range releases {
		built[commit] = buildRelease(t, commit)
	}
	t.Parallel()
	for _, commit := range releases {
		parallel(t, commit[:7], func(t *testing.T) { test(t, built[commit], today) })
	}
}

// eachWay runs test twice in parallel, with the two versions' roles exchanged.
// The subtests are named for the role that the first argument has.
func eachWay(t *testing.T, role string, a, b version, test func(t *testing.T, first, second version)) {
	t.Helper()
	parallel(t, role+"="+a.name, func(t *testing.T) { test(t, a, b) })
	parallel(t, role+"="+b.name, func(t *testing.T) { test(t, b, a) })
}

func parallel(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

// buildRelease returns a commit's meshd. A commit never changes, so its tree
// and its binary are kept in the user's cache directory.
func buildRelease(t *testing.T, commit string) version {
	t.Helper()
	need.Program(t, "git")
	need.Program(t, "tar")
	root, err := output(exec.Command("git", "rev-parse", "--show-toplevel"))
	if err == nil {
		_, err = output(exec.Command("git", "cat-file", "-e", commit+"^{commit}"))
	}
	if err != nil {
		need.Skip(t, fmt.Sprintf("the release %.7s is not in the git history; use a full clone, or run git fetch --unshallow: %v", commit, err))
	}
	cache, err := os.UserCacheDir()
	must(t, err)
	dir := filepath.Join(cache, "meshd", fmt.Sprintf("release-%s-%s", commit, runtime.GOARCH))
	if _, err := os.Stat(dir); err != nil {
		must(t, buildInto(dir, strings.TrimSpace(string(root)), commit))
	}
	return version{name: "released", binary: filepath.Join(dir, "meshd"), source: dir}
}

// buildInto leaves dir either whole or absent, even if several runs race.
func buildInto(dir, repository, commit string) error {
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(dir), "partial.")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	archive, err := output(exec.Command("git", "-C", repository, "archive", commit))
	if err != nil {
		return err
	}
	// In a user namespace tar takes itself for root, but cannot change owners.
	unpack := exec.Command("tar", "--extract", "--no-same-owner", "--file=-", "--directory", work)
	unpack.Stdin = bytes.NewReader(archive)
	if _, err := output(unpack); err != nil {
		return err
	}
	build := exec.Command("go", "build", "-C", work, "-buildvcs=false", "-o", "meshd", "./cmd/meshd")
	build.Env = append(os.Environ(), "GOWORK=off")
	if _, err := output(build); err != nil {
		return err
	}
	if err := os.Rename(work, dir); err != nil && !os.IsExist(err) {
		return err
	}
	return nil
}

// output returns a command's standard output. An error has its standard error.
func output(command *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w: %s", command, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout, nil
}
