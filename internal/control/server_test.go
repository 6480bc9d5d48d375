package control

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"meshd/internal/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fixed(context.Context, Query) (Snapshot, error) {
	return Snapshot{Status: Status{ID: wire.NodeID{7}}}, nil
}

func serve(t *testing.T, path string, source Source) *Server {
	t.Helper()
	server, err := Serve(path, source)
	must(t, err)
	t.Cleanup(func() { server.Close() })
	return server
}

func expectAnswer(t *testing.T, path string) {
	t.Helper()
	if s, err := Fetch(t.Context(), path); err != nil || s.Status.ID != (wire.NodeID{7}) {
		t.Errorf("got %+v, %v", s, err)
	}
}

func expectRefusal(t *testing.T, path, want string) {
	t.Helper()
	if _, err := Fetch(t.Context(), path); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestTheSocketComesAndGoes(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, path := range []string{"run/meshd.sock", "@meshd.sock", filepath.Join(strings.Repeat("long", 50), "meshd.sock")} {
		expectRefusal(t, path, "meshd is not running: there is no socket at "+path)
		server := serve(t, path, fixed)
		if info, err := os.Stat(path); err != nil || info.Mode() != fs.ModeSocket|0o660 {
			t.Errorf("%s is %v, %v", path, info, err)
		}
		if _, err := Serve(path, fixed); !errors.Is(err, ErrInUse) {
			t.Errorf("a second server got %v", err)
		}
		expectAnswer(t, path)
		must(t, server.Close())
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	stale, file := filepath.Join(t.TempDir(), "stale"), filepath.Join(t.TempDir(), "file")
	killed, err := listen(stale)
	must(t, err)
	must(t, killed.Close())
	expectRefusal(t, stale, "nothing listens")
	serve(t, stale, fixed)
	expectAnswer(t, stale)

	must(t, os.WriteFile(file, []byte("precious"), 0o600))
	_, err = Serve(file, fixed)
	if content, _ := os.ReadFile(file); err == nil || string(content) != "precious" {
		t.Errorf("over a file: %v, which now has %q", err, content)
	}
}

func TestBadClientsAreCutOff(t *testing.T) {
	path := filepath.Join(t.TempDir(), "socket")
	serve(t, path, fixed)
	connect := func(request string) net.Conn {
		conn, err := dial(t.Context(), path)
		must(t, err)
		t.Cleanup(func() { conn.Close() })
		must(t, conn.SetDeadline(time.Now().Add(10*requestTimeout)))
		_, err = io.WriteString(conn, request)
		must(t, err)
		return conn
	}
	silent := connect("snap")
	expectAnswer(t, path)
	if reply, _ := io.ReadAll(connect("reboot\n")); !strings.Contains(string(reply), "does not know the request") {
		t.Errorf("an unknown request got %q", reply)
	}
	for _, conn := range []net.Conn{connect(strings.Repeat(" ", maxRequest) + askSnapshot + "\n"), silent} {
		if reply, err := io.ReadAll(conn); len(reply) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %q, %v; want to be cut off", reply, err)
		}
	}
}

func TestADaemonThatCannotAnswerIsReported(t *testing.T) {
	busy, hung := filepath.Join(t.TempDir(), "busy"), filepath.Join(t.TempDir(), "hung")
	serve(t, busy, func(context.Context, Query) (Snapshot, error) { return Snapshot{}, errors.New("it is too busy") })
	expectRefusal(t, busy, "cannot answer: it is too busy")

	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	serve(t, hung, func(ctx context.Context, _ Query) (Snapshot, error) {
		giveUp()
		<-ctx.Done()
		return Snapshot{}, ctx.Err()
	})
	if _, err := Fetch(ctx, hung); err == nil || !strings.Contains(err.Error(), "does not answer") {
		t.Errorf("got %v", err)
	}
}
