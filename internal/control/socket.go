package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// DefaultSocket is where the daemon listens unless it is told otherwise.
const DefaultSocket = "/run/meshd/meshd.sock"

const (
	socketMode     = 0o660
	longestAddress = len(unix.RawSockaddrUnix{}.Path) - 1
)

// ErrInUse is wrapped by the error for a socket on which a daemon listens.
var ErrInUse = errors.New("in use by another meshd")

// withAddress calls use with an address for the socket at path. One that is too
// long for the kernel, or would pass for abstract, goes through its directory.
func withAddress(path string, use func(address string) error) error {
	if path == "" {
		return errors.New("the path is empty")
	}
	if len(path) <= longestAddress && path[0] != '@' {
		return use(path)
	}
	dir, err := os.OpenFile(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	address := fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path))
	if len(address) > longestAddress {
		return unix.ENAMETOOLONG
	}
	return use(address)
}

func dial(ctx context.Context, path string) (conn net.Conn, err error) {
	err = withAddress(path, func(address string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
		return err
	})
	return conn, err
}

// CheckVacant returns nil if nothing is at path, or only a socket that a killed
// daemon left. It changes nothing.
func CheckVacant(path string) error {
	info, err := os.Lstat(path)
	switch {
	case path == "":
		return errors.New("the control socket has no name; give one with --socket")
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return unusable(path, err)
	case info.Mode().Type() != fs.ModeSocket:
		return unusable(path, errors.New("something else is there"))
	}
	conn, err := dial(context.Background(), path)
	switch {
	case err == nil:
		conn.Close()
	case errors.Is(err, unix.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
		return nil
	case !errors.Is(err, unix.EAGAIN): // EAGAIN means that there is a listener, whose backlog is full
		return unusable(path, err)
	}
	return fmt.Errorf("the control socket %s is %w; stop that one, or give this one its own with --socket", path, ErrInUse)
}

// RemoveStale removes the socket that a killed daemon left at path, if any.
func RemoveStale(path string) error {
	if err := CheckVacant(path); err != nil {
		return err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return unusable(path, err)
	}
	return nil
}

func listen(path string) (listener net.Listener, err error) {
	if err := RemoveStale(path); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, unusable(path, err)
	}
	// The file takes the socket's mode less the umask, so it is never open to all.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = unix.Fchmod(int(fd), socketMode) })
	}}
	if err := withAddress(path, func(address string) error {
		listener, err = config.Listen(context.Background(), "unix", address)
		return err
	}); err != nil {
		return nil, unusable(path, err)
	}
	listener.(*net.UnixListener).SetUnlinkOnClose(false) // its address may no longer lead to path
	if err := os.Chmod(path, socketMode); err != nil {
		return nil, errors.Join(unusable(path, err), os.Remove(path), listener.Close())
	}
	return listener, nil
}

func unusable(path string, err error) error {
	return fmt.Errorf("cannot use %s as the control socket: %w; choose another with --socket", path, cause(err))
}

// cause strips the operation and the path from an error of the system's.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}
