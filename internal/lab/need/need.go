// Package need lets a test say what it needs from the machine. Where that is
// missing the test skips with the reason, except under CI=true, where it fails.
package need

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"

	"meshd/internal/lab/netns"
)

// Skip skips the test, or fails it when the environment has CI=true.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s (no test may skip under CI=true)", reason)
	}
	t.Skip(reason)
}

// Program returns the path of an outside program. It also looks in the sbin
// directories, which an ordinary user's PATH often lacks.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(dir + name); err == nil {
			return path
		}
	}
	Skip(t, name+" is not installed")
	return ""
}

// Congestion lets the test go on only if it can give TCP that congestion control.
func Congestion(t testing.TB, name string) {
	t.Helper()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(syscall.SetsockoptString(fd, syscall.IPPROTO_TCP, syscall.TCP_CONGESTION, name), syscall.Close(fd)); err != nil {
		Skip(t, fmt.Sprintf("TCP cannot use %s: %v", name, err))
	}
}

var checkNamespaces = sync.OnceValue(netns.Check)

// Namespaces lets the test go on only if it can make network namespaces and
// TUN devices.
func Namespaces(t testing.TB) {
	t.Helper()
	switch err := checkNamespaces(); {
	case errors.Is(err, netns.ErrForbidden):
		Skip(t, fmt.Sprintf("%v; run the test as root", err))
	case err != nil:
		t.Fatal(err)
	}
}

// Main is the body of a TestMain, and does not return. For a user other than
// root it runs the tests in a new user and network namespace. Where that is
// forbidden, it runs them as they are, and Namespaces skips.
func Main(m *testing.M) {
	if os.Geteuid() != 0 {
		code, err := netns.Reexec()
		if err == nil {
			os.Exit(code)
		}
		if !errors.Is(err, netns.ErrForbidden) {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	// AppArmor can grant a user namespace without its capabilities. The tests
	// that need them then skip, and say so.
	_ = netns.RaiseLoopback()
	code := m.Run()
	atExit.Lock()
	for _, f := range atExit.funcs {
		f()
	}
	os.Exit(code)
}

var atExit struct {
	sync.Mutex
	funcs []func()
}

// AtExit has Main call f after the last test, to remove what tests share.
func AtExit(f func()) {
	atExit.Lock()
	defer atExit.Unlock()
	atExit.funcs = append(atExit.funcs, f)
}
