package rtnl

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
)

// Watcher notices changes to links, addresses, routes, rules, neighbours and tc,
// to the forwarding and rp_filter sysctls, and optionally to nftables. It says
// only that something changed: the owner then dumps what it cares about, so
// notifications lost to an overflow do no harm.
//
// It has no goroutine. The kernel filters out our own changes and the routine
// of ARP and ND, so an idle Watcher wakes nobody.
type Watcher struct {
	epoll   int
	sockets []int
}

// Watch returns a Watcher that ignores this Conn's changes to routes, rules and
// neighbours. The kernel does not say who changed a link, an IPv6 address or a
// sysctl, so all changes to links, addresses and sysctls are reported.
func (c *Conn) Watch() (*Watcher, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("watch the network stack: %w", err)
	}
	w := &Watcher{epoll: epoll}
	if err := w.subscribe(unix.NETLINK_ROUTE, c.port,
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_TC,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF,
	); err != nil {
		return nil, errors.Join(fmt.Errorf("watch the network stack: %w", err), w.Close())
	}
	return w, nil
}

// IncludeFirewall adds changes to nftables, except those made from ownPort.
func (w *Watcher) IncludeFirewall(ownPort uint32) error {
	if err := w.subscribe(unix.NETLINK_NETFILTER, ownPort, unix.NFNLGRP_NFTABLES); err != nil {
		return fmt.Errorf("watch nftables: %w", err)
	}
	return nil
}

func (w *Watcher) subscribe(protocol int, ownPort uint32, groups ...uint) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	w.sockets = append(w.sockets, fd)
	if err := rawfd.SetFilter(fd, othersChanges(ownPort)); err != nil {
		return err
	}
	address := unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, group := range groups {
		address.Groups |= 1 << (group - 1)
	}
	if err := unix.Bind(fd, &address); err != nil {
		return err
	}
	return unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
}

// othersChanges rejects notifications that ownPort caused, and those about
// neighbours and tc chains that the kernel (port 0) caused. The kernel removes a permanent
// neighbour only along with a change to its link or addresses. A chain comes and goes with its filters.
func othersChanges(ownPort uint32) []bpf.Instruction {
	const typeOffset, portOffset = 4, 12 // in struct nlmsghdr
	// BPF loads in network order, and netlink is in the machine's.
	kind := func(v uint16) uint32 {
		return uint32(binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, v)))
	}
	port := binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, ownPort))
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: portOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: port, SkipTrue: 8},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 6},
		bpf.LoadAbsolute{Off: typeOffset, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_NEWCHAIN), SkipTrue: 5},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_DELCHAIN), SkipTrue: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_NEWNEIGH), SkipTrue: 3},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_DELNEIGH), SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: kind(unix.RTM_GETNEIGH), SkipTrue: 1},
		bpf.RetConstant{Val: 1 << 20},
		bpf.RetConstant{Val: 0},
	}
}

// FD returns a descriptor that is readable while Changed has news.
func (w *Watcher) FD() int { return w.epoll }

// Changed reports whether anything changed since the last call. It never blocks.
func (w *Watcher) Changed() bool {
	// The limit keeps a storm of changes from holding the caller here.
	const limit = 1024
	changed := false
	var discard [unix.NLMSG_HDRLEN]byte
	for _, fd := range w.sockets {
		for range limit {
			_, err := unix.Read(fd, discard[:])
			if err != nil && !errors.Is(err, unix.ENOBUFS) {
				break
			}
			changed = true
		}
	}
	return changed
}

// Close releases the Watcher.
func (w *Watcher) Close() error {
	err := unix.Close(w.epoll)
	for _, fd := range w.sockets {
		err = errors.Join(err, unix.Close(fd))
	}
	w.epoll, w.sockets = -1, nil
	return err
}
