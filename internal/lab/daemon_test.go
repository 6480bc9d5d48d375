package lab_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

// roles are the programs that the test binary stands in for, by first argument.
var roles = map[string]func() error{"run": playDaemon, "status": playStatus, "owner": playOwner}

func play(role func() error) {
	time.AfterFunc(3*patience, func() { os.Exit(2) })
	if err := role(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func argument(flag string) string { return os.Args[slices.Index(os.Args, flag)+1] }

func playDaemon() error {
	if argument("--set") == "bad=1" {
		return errors.New("no such key: bad")
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGHUP)
	config, err := os.ReadFile(argument("--config"))
	if err != nil {
		return err
	}
	fmt.Printf("%s\nconfig: %s\nfresh: %v\n", os.Args[1:], config, os.Mkdir(argument("--state-dir"), 0o700) == nil)
	os.Remove(argument("--socket"))
	listener, err := net.Listen("unix", argument("--socket"))
	if err != nil {
		return err
	}
	for <-signals == syscall.SIGHUP {
		fmt.Println("reloaded")
	}
	return listener.Close()
}

func playStatus() error {
	conn, err := net.Dial("unix", argument("--socket"))
	if err != nil {
		return err
	}
	radio, err := net.InterfaceByName("radio0")
	if err != nil {
		return err
	}
	fmt.Print(radio.HardwareAddr)
	return conn.Close()
}

func playOwner() error {
	l, err := lab.New(lab.Config{Links: lab.Line(2)})
	if err != nil {
		return err
	}
	if err := l.StartDaemons(context.Background(), lab.DaemonOptions{Binary: os.Args[0]}); err != nil {
		return err
	}
	fmt.Println(l.Node(0).Daemon.PID(), l.Dir())
	time.Sleep(2 * patience)
	return l.Close()
}

func TestDaemonLifeCycle(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	must(t, l.StartDaemons(t.Context(), lab.DaemonOptions{
		Binary: os.Args[0], Numbered: true, Addresses: []netip.Addr{netip.MustParseAddr("fd00::1")},
		Set: []string{"a=b"}, Config: "c = 1",
	}))
	node, daemon := l.Node(1), l.Node(1).Daemon
	logged := func(text string) {
		t.Helper()
		labtest.Await(t, patience, text, func() bool { return strings.Contains(daemon.Log(), text) })
	}
	logged("--address 10.77.0.2 --address fd00::1 --set a=b radio0]\nconfig: c = 1\nfresh: true")
	if out, err := daemon.Ask(t.Context(), "status"); string(out) != node.MAC().String() {
		t.Errorf("status printed %q (%v), want the node's MAC", out, err)
	}
	if resident, err := daemon.Resident(); resident < 1<<20 || resident > 1<<30 {
		t.Errorf("%d bytes resident (%v)", resident, err)
	}
	must(t, daemon.Signal(syscall.SIGHUP))
	logged("reloaded")

	daemon.Kill()
	if _, err := daemon.Ask(t.Context(), "status"); err == nil || !strings.Contains(err.Error(), "refused") {
		t.Errorf("status after kill -9: %v, want a stale socket", err)
	}
	must(t, daemon.Restart(t.Context()))
	logged("fresh: false")
	must(t, daemon.RestartFresh(t.Context()))
	logged("fresh: true")
	must(t, daemon.Stop())

	must(t, l.Close())
	if l.Node(0).Daemon.Running() {
		t.Error("a daemon outlived the lab")
	}
}

func TestFailedStartShowsTheLog(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	err := l.StartDaemons(t.Context(), lab.DaemonOptions{Binary: os.Args[0], Set: []string{"bad=1"}})
	if err == nil || !strings.Contains(err.Error(), "no such key: bad") {
		t.Errorf("got %v, want the daemon's complaint", err)
	}
}

func TestNothingOutlivesAKilledOwner(t *testing.T) {
	need.Namespaces(t)
	owner := exec.Command(os.Args[0], "owner")
	owner.Stderr = os.Stderr
	out, err := owner.StdoutPipe()
	must(t, err)
	must(t, owner.Start())
	var pid, dir string
	_, err = fmt.Fscan(bufio.NewReader(out), &pid, &dir)
	must(t, errors.Join(err, owner.Process.Kill()))
	_ = owner.Wait() // says that it was killed

	labtest.Await(t, patience, "the daemon to die", func() bool {
		_, err := os.Readlink(filepath.Join("/proc", pid, "ns/net"))
		return err != nil
	})
	if !strings.HasPrefix(dir, "/proc/") {
		must(t, os.RemoveAll(dir))
		need.Skip(t, "this machine allows no unmounted tmpfs, so kill -9 leaves the lab's directory behind")
	}
	if _, err := os.Stat(dir); err == nil {
		t.Errorf("%s is still there", dir)
	}
}
