// Package netns makes anonymous network namespaces. Each is held only by a
// file descriptor, so none outlives the processes that use it.
package netns

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrForbidden is wrapped by every error that means "this machine does not let
// this user have namespaces", as opposed to a passing fault.
var ErrForbidden = errors.New("forbidden here")

const threadNamespace = "/proc/thread-self/ns/net"

// NS is a network namespace. It is safe for concurrent use.
type NS struct {
	file *os.File
}

// New makes a namespace whose only interface is the loopback, which is up.
func New() (*NS, error) {
	ns := new(NS)
	done := make(chan error)
	go func() { done <- ns.create() }()
	if err := <-done; err != nil {
		if ns.file != nil {
			ns.Close()
		}
		return nil, fmt.Errorf("make a network namespace (needs CAP_SYS_ADMIN and CAP_NET_ADMIN): %w", classify(err))
	}
	return ns, nil
}

// create needs a goroutine of its own: a thread that cannot return to its own
// namespace stays locked, and so ends with the goroutine.
func (ns *NS) create() error {
	runtime.LockOSThread()
	home, err := os.Open(threadNamespace)
	if err == nil {
		defer home.Close()
		err = unix.Unshare(unix.CLONE_NEWNET)
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	if ns.file, err = os.Open(threadNamespace); err == nil {
		err = raiseLoopback()
	}
	if err := enter(home); err != nil {
		return err
	}
	runtime.UnlockOSThread()
	return err
}

func raiseLoopback() error {
	const loopbackIndex = 1
	return netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: loopbackIndex}})
}

// Do runs f on the calling goroutine, with its thread inside the namespace.
// Sockets that f opens and programs that it starts belong to the namespace for
// good. Goroutines that it starts do not.
func (ns *NS) Do(f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(ns.file); err != nil {
		return fmt.Errorf("enter a network namespace: %w", err)
	}
	defer func() {
		if err := enter(home); err != nil {
			panic(fmt.Sprintf("netns: a thread is stuck in a foreign namespace: %v", err))
		}
	}()
	return f()
}

func enter(namespace *os.File) error {
	raw, err := namespace.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.Setns(int(fd), unix.CLONE_NEWNET) })
	return errors.Join(closed, err)
}

// Fd returns the descriptor that holds the namespace. It is valid until Close.
func (ns *NS) Fd() int { return int(ns.file.Fd()) }

// Close lets go of the namespace. The kernel destroys it, with its interfaces,
// once no socket or process is left inside.
func (ns *NS) Close() error { return ns.file.Close() }

// Check returns nil if this process can make namespaces and open TUN devices.
func Check() error {
	ns, err := New()
	if err != nil {
		return err
	}
	defer ns.Close()
	tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("use TUN devices: %w: %w", ErrForbidden, err)
	}
	return tun.Close()
}

// classify marks the ways in which Linux refuses a namespace: a missing
// capability or a security module, a limit set to zero, a kernel built without.
func classify(err error) error {
	for _, refusal := range []unix.Errno{unix.EPERM, unix.EACCES, unix.ENOSPC, unix.EUSERS, unix.EINVAL, unix.ENOSYS} {
		if errors.Is(err, refusal) {
			return fmt.Errorf("%w: %w", ErrForbidden, err)
		}
	}
	return err
}
