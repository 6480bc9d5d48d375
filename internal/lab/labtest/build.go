package labtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"meshd/internal/lab/need"
)

// Meshd returns the path of meshd, which it builds once for each test binary,
// with the race detector if the test has it. need.Main removes it.
func Meshd(t testing.TB) string {
	t.Helper()
	need.Program(t, "go")
	path, err := buildOnce()
	Must(t, err)
	return path
}

var buildOnce = sync.OnceValues(func() (string, error) {
	if err := need.Sources(); err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp("", "meshd-build")
	if err != nil {
		return "", err
	}
	need.AtExit(func() { os.RemoveAll(dir) })
	path := filepath.Join(dir, "meshd")
	args := []string{"build", "-buildvcs=false", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", append(args, "meshd/cmd/meshd")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build meshd: %w\n%s", err, output)
	}
	return path, nil
})
