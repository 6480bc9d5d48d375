// Package fastpath relays plain IPv4 with an eBPF program, as it arrives on a port. The program reads the
// same routes and neighbour entries as the network stack, but skips the tc filters, the routing rules and
// netfilter. The caller must see to it that none of those has anything to say.
//
// It takes Linux 6.6, for tcx, and CAP_BPF. Taps see the packets as before, both coming and going.
package fastpath

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrUnavailable means that the kernel is too old, or that this process may not use eBPF.
var ErrUnavailable = errors.New("the fast path takes Linux 6.6, and the right to use eBPF")

// Config says which packets take the fast path. All its addresses are IPv4.
type Config struct {
	Ports  []int        // the interfaces between which it relays
	Prefix netip.Prefix // holds both ends of a packet that is relayed
	Table  uint32       // has the routes
	MTU    int          // longer packets are left to the network stack: the program cannot see a route's own MTU
	Spared []netip.Addr // packets for these are left to the network stack

	Own []netip.Addr // packets for these arrive on Tun
	Tun int
}

// Path is the program on a set of ports. The zero Path is detached.
// It is held by descriptors, so it ends with the process, even a killed one.
type Path struct {
	program []byte
	links   map[int]int // the descriptor for each port
}

// Attach puts the program for config in place of any other. After an error the Path is detached.
func (p *Path) Attach(config Config) error {
	err := p.attach(config)
	if err != nil {
		p.Detach()
	}
	return err
}

func (p *Path) attach(config Config) error {
	for _, port := range config.Ports {
		count, err := countPrograms(port)
		if err != nil {
			return fmt.Errorf("%w (listing the programs of interface %d: %w)", ErrUnavailable, port, err)
		}
		if _, ours := p.links[port]; count > 1 || count == 1 && !ours {
			return errors.New("another program uses eBPF on one of the interfaces")
		}
	}
	program := config.program() // it names the ports, so it changes with them
	if bytes.Equal(program, p.program) {
		return nil
	}
	p.Detach()
	fd, err := load(program)
	if errors.Is(err, unix.EPERM) {
		return ErrUnavailable
	} else if err != nil {
		return fmt.Errorf("load an eBPF program: %w", err)
	}
	defer unix.Close(fd)
	p.program, p.links = program, map[int]int{}
	for _, port := range config.Ports {
		request := struct{ program, ifindex, hook, flags uint32 }{uint32(fd), uint32(port), unix.BPF_TCX_INGRESS, 0}
		link, err := bpf(unix.BPF_LINK_CREATE, &request)
		if err != nil {
			return fmt.Errorf("attach an eBPF program to interface %d: %w", port, err)
		}
		p.links[port] = link
	}
	return nil
}

// Detach leaves every packet to the network stack again.
func (p *Path) Detach() {
	for _, link := range p.links {
		// Closing alone would leave it attached while a child that is being started holds a copy.
		request := uint32(link)
		_, _ = bpf(unix.BPF_LINK_DETACH, &request) // fails only if the interface has gone
		_ = unix.Close(link)
	}
	*p = Path{}
}

func countPrograms(ifindex int) (int, error) {
	request := struct {
		ifindex, hook uint32
		_             [4]uint32
		count         uint32
		_             [9]uint32 // the kernel writes here too
	}{ifindex: uint32(ifindex), hook: unix.BPF_TCX_INGRESS}
	_, err := bpf(unix.BPF_PROG_QUERY, &request)
	return int(request.count), err
}

func load(program []byte) (fd int, err error) {
	// The kernel offers its route lookup only to a program whose licence is compatible with the GPL.
	licence := []byte("Dual MIT/GPL\x00")
	var pinner runtime.Pinner
	defer pinner.Unpin()
	address := func(b []byte) uint64 {
		pinner.Pin(&b[0])
		return uint64(uintptr(unsafe.Pointer(&b[0])))
	}
	request := struct {
		kind, length  uint32
		code, licence uint64
		_             [6]uint32
		name          [unix.BPF_OBJ_NAME_LEN]byte
	}{kind: unix.BPF_PROG_TYPE_SCHED_CLS, length: uint32(len(program) / instructionSize), code: address(program), licence: address(licence)}
	copy(request.name[:], "meshd")
	for { // a signal interrupts the verifier, and Go's runtime sends many
		if fd, err = bpf(unix.BPF_PROG_LOAD, &request); !errors.Is(err, unix.EAGAIN) {
			return fd, err
		}
	}
}

// bpf makes the system call. A request is the start of the command's part of union bpf_attr.
func bpf[T any](command uintptr, request *T) (int, error) {
	result, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(request)), unsafe.Sizeof(*request))
	if errno != 0 {
		return -1, errno
	}
	return int(result), nil
}
