// Package rtnl reads and changes interfaces, routes, rules and neighbours
// through rtnetlink, in comparable types, and notices when others change them.
package rtnl

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Protocol marks the routes, rules and neighbours that belong to meshd.
const Protocol = 77

// Family is an IP version.
type Family uint8

// The two families.
const (
	IPv4 Family = unix.AF_INET
	IPv6 Family = unix.AF_INET6
)

// FamilyOf returns the family of addr.
func FamilyOf(addr netip.Addr) Family {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) String() string {
	if f == IPv4 {
		return "IPv4"
	}
	return "IPv6"
}

// Conn is a kept-open connection to the network namespace in which it was made.
type Conn struct {
	// Handle serves dumps, links and addresses.
	Handle *netlink.Handle

	// Routes, rules and neighbours change through a second socket. A Handle
	// hides its port, by which a Watcher tells our changes from other
	// people's, and it cannot put a protocol on a neighbour.
	sockets map[int]*nl.SocketHandle
	port    uint32
}

// Dial opens a Conn. Reading needs no privilege.
func Dial() (*Conn, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open rtnetlink: %w", err)
	}
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		handle.Close()
		return nil, fmt.Errorf("open rtnetlink: %w", err)
	}
	_ = socket.SetExtAck(true) // only makes the kernel's errors clearer
	c := &Conn{Handle: handle, sockets: map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}}}
	if c.port, err = socket.GetPid(); err != nil {
		c.Close()
		return nil, fmt.Errorf("read the rtnetlink port: %w", err)
	}
	return c, nil
}

// Close releases the sockets.
func (c *Conn) Close() {
	c.Handle.Close()
	c.sockets[unix.NETLINK_ROUTE].Close()
}

func (c *Conn) request(kind, flags int, parts ...nl.NetlinkRequestData) *nl.NetlinkRequest {
	req := nl.NewNetlinkRequest(kind, flags)
	req.Sockets = c.sockets
	req.Data = parts
	return req
}

// change makes one change in one round trip.
func (c *Conn) change(kind, flags int, parts []nl.NetlinkRequestData) error {
	_, err := c.request(kind, flags|unix.NLM_F_ACK, parts...).Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// remove is change for a deletion, which succeeds if the thing is gone already.
func (c *Conn) remove(kind int, parts []nl.NetlinkRequestData) error {
	err := c.change(kind, 0, parts)
	if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}

// dump repeats list until no change interrupts it. After an error, what list
// stored may be partial and must not be used.
func dump(what string, list func() error) error {
	const attempts = 10
	for attempt := 1; ; attempt++ {
		err := list()
		if err == nil {
			return nil
		}
		if !errors.Is(err, netlink.ErrDumpInterrupted) || attempt == attempts {
			return fmt.Errorf("list %s: %w", what, err)
		}
	}
}

func number(kind, value int) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(uint32(value))) }

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func toPrefix(network *net.IPNet) netip.Prefix {
	if network == nil {
		return netip.Prefix{}
	}
	ones, bits := network.Mask.Size()
	if bits == 128 {
		addr, _ := netip.AddrFromSlice(network.IP)
		return netip.PrefixFrom(addr, ones)
	}
	return netip.PrefixFrom(toAddr(network.IP), ones)
}
