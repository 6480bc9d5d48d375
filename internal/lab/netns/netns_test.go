package netns_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"testing"
	"time"

	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
)

const standIn = "stand-in"

func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == standIn {
		os.Exit(reexecAndAwaitSignal())
	}
	need.Main(m)
}

func reexecAndAwaitSignal() int {
	code, err := netns.Reexec()
	if err == nil {
		return code
	}
	if !netns.Reexecuted() || !errors.Is(err, netns.ErrForbidden) {
		fmt.Println(err)
		return 1
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM)
	fmt.Println("uid", os.Geteuid())
	select {
	case <-signals:
		return 42
	case <-time.After(time.Minute):
		return 1
	}
}

func TestReexecPassesOnSignalsAndTheExitCode(t *testing.T) {
	cmd := exec.Command(os.Args[0], standIn)
	cmd.Env = []string{"GORACE=atexit_sleep_ms=0"} // and no mark of an earlier Reexec
	out, err := cmd.StdoutPipe()
	if err := errors.Join(err, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	line, _, _ := bufio.NewReader(out).ReadLine()
	err = errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())
	if bytes.Contains(line, []byte(netns.ErrForbidden.Error())) {
		need.Skip(t, string(line))
	}
	if string(line) != "uid 0" || cmd.ProcessState.ExitCode() != 42 {
		t.Errorf("the child said %q and ended with %v, want uid 0 and exit status 42", line, err)
	}
}

func TestDoEntersAndLeaves(t *testing.T) {
	need.Namespaces(t)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	where := func() string {
		name, err := os.Readlink("/proc/thread-self/ns/net")
		if err != nil {
			t.Fatal(err)
		}
		return name
	}
	ns, err := netns.New()
	if err != nil {
		t.Fatal(err)
	}
	home := where()
	err = ns.Do(func() error {
		lo, err := net.InterfaceByName("lo")
		if err == nil && (lo.Flags&net.FlagUp == 0 || where() == home) {
			t.Errorf("inside, the loopback is %v and the namespace %s", lo.Flags, where())
		}
		return err
	})
	if err := errors.Join(err, ns.Close()); err != nil {
		t.Fatal(err)
	}
	if where() != home {
		t.Error("the thread did not come back")
	}
	if ns.Do(func() error { return nil }) == nil {
		t.Error("Do ran in a closed namespace")
	}
}
