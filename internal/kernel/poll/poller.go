// Package poll lets one goroutine sleep until a descriptor is readable, a
// deadline passes or another goroutine wakes it.
package poll

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

var one = binary.NativeEndian.AppendUint64(nil, 1)

// fairness is how long a caller that always has work may keep other goroutines waiting.
const fairness = 5 * time.Millisecond

// Poller waits on a changing set of descriptors. Only Wake may be called from
// other goroutines.
//
// It sleeps in Go's own poller, on an epoll descriptor, and makes only raw
// system calls. A blocking call would wake the runtime's monitor thread each
// time, which then spins for longer than most turns of the daemon take. So
// would a timer of Go's, which is why the deadline is a timerfd.
type Poller struct {
	epoll    *os.File
	epollFD  int
	conn     syscall.RawConn
	collect  func(uintptr) bool // made once, so that Wait allocates nothing
	timerFD  int
	deadline time.Time
	slept    time.Time

	events  [64]unix.EpollEvent
	ready   []unix.EpollEvent
	looks   int
	counter [8]byte

	mu     sync.Mutex // keeps Wake from writing to a number that Close gave up
	wakeFD int
}

// New returns a Poller with no descriptors.
func New() (*Poller, error) {
	wakeFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	timerFD, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create a timerfd: %w", err), unix.Close(wakeFD))
	}
	epollFD, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create an epoll descriptor: %w", err), unix.Close(wakeFD), unix.Close(timerFD))
	}
	err = unix.SetNonblock(epollFD, true) // the os package gives only a non-blocking file to Go's poller
	p := &Poller{epoll: os.NewFile(uintptr(epollFD), "epoll"), epollFD: epollFD, timerFD: timerFD, wakeFD: wakeFD}
	if err == nil {
		p.conn, err = p.epoll.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("wait on an epoll descriptor: %w", err), p.Close())
	}
	p.collect = func(uintptr) bool { return p.look() }
	p.Add(wakeFD)
	p.Add(timerFD)
	return p, nil
}

// Add starts watching fd. It must be called again if another file takes over the number.
func (p *Poller) Add(fd int) { p.control(unix.EPOLL_CTL_ADD, fd) }

// Remove stops watching fd. Call it before fd is closed.
func (p *Poller) Remove(fd int) {
	p.control(unix.EPOLL_CTL_DEL, fd)
	p.ready = slices.DeleteFunc(p.ready, func(e unix.EpollEvent) bool { return int(e.Fd) == fd })
}

// control ignores errors: they say that fd was in the set already, or was not.
func (p *Poller) control(op, fd int) {
	_ = unix.EpollCtl(p.epollFD, op, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
}

// look collects what is ready now, and reports whether anything is.
func (p *Poller) look() bool {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.epollFD), uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), 0, 0, 0)
	if errno != 0 {
		n = 0
	}
	p.ready = p.events[:n]
	p.looks++
	return n > 0
}

// Wait sleeps until a descriptor is ready, Wake is called or the deadline
// passes, and reports whether Wake was called. The zero deadline means none.
func (p *Poller) Wait(deadline time.Time) (woken bool, err error) {
	if err := p.arm(deadline); err != nil {
		return false, fmt.Errorf("set the deadline of a wait: %w", err)
	}
	p.looks = 0
	if err := p.conn.Read(p.collect); err != nil {
		return false, fmt.Errorf("wait for descriptors: %w", err)
	}
	p.share()
	if !p.Ready(p.wakeFD) {
		return false, nil
	}
	_, _ = unix.Read(p.wakeFD, p.counter[:]) // cannot fail while readable
	return true, nil
}

// arm sets the timer, which is readable from the deadline until it is set again.
func (p *Poller) arm(deadline time.Time) error {
	if deadline.Equal(p.deadline) {
		return nil
	}
	var when unix.ItimerSpec // zero stops it
	if p.deadline = deadline; !deadline.IsZero() {
		when.Value = unix.NsecToTimespec(max(time.Until(deadline).Nanoseconds(), 1))
	}
	return unix.TimerfdSettime(p.timerFD, 0, &when, nil)
}

// share lets other goroutines run if Wait has not slept for a while.
func (p *Poller) share() {
	if now := time.Now(); p.looks > 1 {
		p.slept = now
	} else if now.Sub(p.slept) > fairness {
		p.slept = now
		// An ordinary system call wakes the monitor thread, which finds the goroutines whose sockets are ready.
		_, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0)
		runtime.Gosched()
	}
}

// Ready reports whether the last Wait found data or an error to read on fd.
func (p *Poller) Ready(fd int) bool {
	return slices.ContainsFunc(p.ready, func(e unix.EpollEvent) bool { return int(e.Fd) == fd })
}

// Wake ends the present Wait, or else the next one. Calls coalesce, and those
// after Close do nothing.
func (p *Poller) Wake() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wakeFD >= 0 {
		_, _ = unix.Write(p.wakeFD, one) // a full counter is a pending wake too
	}
}

// Close releases the Poller, but not the descriptors that it watched.
func (p *Poller) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := errors.Join(unix.Close(p.wakeFD), unix.Close(p.timerFD), p.epoll.Close())
	p.wakeFD, p.timerFD = -1, -1
	return err
}
