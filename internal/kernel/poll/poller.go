// Package poll lets one goroutine sleep until a descriptor is readable, a
// deadline passes or another goroutine wakes it.
package poll

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

var one = binary.NativeEndian.AppendUint64(nil, 1)

// Poller waits on a changing set of descriptors. Only Wake may be called from
// other goroutines.
//
// It holds descriptor numbers rather than open files, so a Tap or a Tun that
// swaps the file behind its number needs no new Add.
type Poller struct {
	fds []unix.PollFd // fds[0] is wakeFD
	// The arguments of system calls live here, so that no build puts them on the heap.
	timeout unix.Timespec
	counter [8]byte

	mu     sync.Mutex // keeps Wake from writing to a number that Close gave up
	wakeFD int
}

// New returns a Poller with no descriptors.
func New() (*Poller, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	return &Poller{fds: []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, wakeFD: fd}, nil
}

// Add starts watching fd.
func (p *Poller) Add(fd int) {
	if p.find(fd) < 0 {
		p.fds = append(p.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
}

// Remove stops watching fd. Call it before fd is closed.
func (p *Poller) Remove(fd int) {
	if i := p.find(fd); i > 0 {
		p.fds = slices.Delete(p.fds, i, i+1)
	}
}

func (p *Poller) find(fd int) int {
	return slices.IndexFunc(p.fds, func(e unix.PollFd) bool { return int(e.Fd) == fd })
}

// Wait sleeps until a descriptor is ready, Wake is called or the deadline
// passes, and reports whether Wake was called. The zero deadline means none.
func (p *Poller) Wait(deadline time.Time) (woken bool, err error) {
	for {
		var timeout *unix.Timespec
		if !deadline.IsZero() {
			// A day fits the 32-bit seconds of the smallest targets.
			p.timeout = unix.NsecToTimespec(int64(min(max(time.Until(deadline), 0), 24*time.Hour)))
			timeout = &p.timeout
		}
		n, err := unix.Ppoll(p.fds, timeout, nil)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return false, fmt.Errorf("ppoll: %w", err)
		}
		if n > 0 || !time.Now().Before(deadline) {
			break
		}
	}
	if p.fds[0].Revents == 0 {
		return false, nil
	}
	_, _ = unix.Read(int(p.fds[0].Fd), p.counter[:]) // cannot fail while readable
	return true, nil
}

// Ready reports whether the last Wait found data or an error to read on fd.
func (p *Poller) Ready(fd int) bool {
	i := p.find(fd)
	return i > 0 && p.fds[i].Revents != 0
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
	fd := p.wakeFD
	p.wakeFD = -1
	return unix.Close(fd)
}
