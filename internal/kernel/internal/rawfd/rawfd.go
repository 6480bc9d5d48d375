// Package rawfd works on descriptors that Go's own poller does not know.
package rawfd

import (
	"errors"
	"fmt"
	"io"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// File is an open file or socket that a library made.
type File interface {
	syscall.Conn
	io.Closer
}

// Detach closes f and returns a close-on-exec descriptor for the same open
// file. Left with Go's poller, it would wake a second thread for every packet.
func Detach(f File) (int, error) {
	defer f.Close()
	raw, err := f.SyscallConn()
	if err != nil {
		return -1, err
	}
	fd := -1
	var dupErr error
	err = raw.Control(func(old uintptr) { fd, dupErr = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, dupErr)
}

// Move puts the file behind from under the number to, and closes from.
func Move(from, to int) error {
	defer unix.Close(from)
	return unix.Dup3(from, to, unix.O_CLOEXEC)
}

// SetFilter atomically replaces the classic BPF program of a socket.
func SetFilter(fd int, program []bpf.Instruction) error {
	if len(program) == 0 || len(program) > unix.BPF_MAXINSNS {
		return fmt.Errorf("the filter has %d instructions; it must have 1 to %d", len(program), unix.BPF_MAXINSNS)
	}
	raw, err := bpf.Assemble(program)
	if err != nil {
		return fmt.Errorf("assemble the filter: %w", err)
	}
	code := make([]unix.SockFilter, len(raw))
	for i, ins := range raw {
		code[i] = unix.SockFilter{Code: ins.Op, Jt: ins.Jt, Jf: ins.Jf, K: ins.K}
	}
	prog := unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]}
	if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &prog); err != nil {
		return fmt.Errorf("attach a filter of %d instructions: %w", len(code), err)
	}
	return nil
}

// GrowBuffer settles for the system's limit in a user namespace, which may not exceed it.
func GrowBuffer(fd, forced, limited, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, size)
	}
}
