package rtnl

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Lower is where an interface's packets go next, as far as rtnetlink tells.
type Lower struct {
	Parent  int          // the interface that a VLAN or the like sends on, or 0
	Remotes []netip.Addr // the far ends of a tunnel, the configured ones first
}

// Lower is empty for an interface that sends in another network namespace.
func (c *Conn) Lower(ifindex int) (Lower, error) {
	link, err := c.Handle.LinkByIndex(ifindex)
	if err != nil {
		return Lower{}, fmt.Errorf("read interface %d: %w", ifindex, lookupError(err))
	}
	if link.Attrs().NetNsID >= 0 {
		return Lower{}, nil
	}
	var remotes []net.IP
	switch tunnel := link.(type) {
	case *netlink.Vxlan:
		remotes, err = c.forwardingRemotes(ifindex)
	case *netlink.Geneve:
		remotes = append(remotes, tunnel.Remote)
	case *netlink.Gretap:
		remotes = append(remotes, tunnel.Remote)
	case *netlink.Gretun:
		remotes = append(remotes, tunnel.Remote)
	case *netlink.Iptun:
		remotes = append(remotes, tunnel.Remote)
	case *netlink.Ip6tnl:
		remotes = append(remotes, tunnel.Remote)
	case *netlink.Sittun:
		remotes = append(remotes, tunnel.Remote)
	}
	lower := Lower{Parent: link.Attrs().ParentIndex}
	for _, remote := range remotes {
		if addr := toAddr(remote); addr.IsGlobalUnicast() {
			lower.Remotes = append(lower.Remotes, addr)
		}
	}
	return lower, err
}

// forwardingRemotes reads a VXLAN's forwarding database, which holds its default remote too.
func (c *Conn) forwardingRemotes(ifindex int) ([]net.IP, error) {
	var entries []netlink.Neigh
	err := dump("forwarding entries", func() (err error) {
		entries, err = c.Handle.NeighList(ifindex, unix.AF_BRIDGE)
		return err
	})
	var configured, learnt []net.IP
	for _, entry := range entries {
		if entry.State&(unix.NUD_PERMANENT|unix.NUD_NOARP) != 0 {
			configured = append(configured, entry.IP)
		} else {
			learnt = append(learnt, entry.IP)
		}
	}
	return append(configured, learnt...), err
}

// OthersRoutes are the routes of every table, but for meshd's own.
type OthersRoutes []Network

// OthersRoutes reads them, for both families.
func (c *Conn) OthersRoutes() (OthersRoutes, error) {
	found, err := c.listRoutes(netlink.FAMILY_ALL, unix.RT_TABLE_UNSPEC)
	var routes OthersRoutes
	for _, r := range found {
		if r.Protocol != Protocol {
			routes = append(routes, toNetwork(r))
		}
	}
	return routes, err
}

// Exits returns the interfaces of the most specific routes to addr, whichever the rules would pick.
func (routes OthersRoutes) Exits(addr netip.Addr) (ifindexes []int) {
	longest := 0
	for _, r := range routes {
		if !r.Prefix.Contains(addr) || r.Prefix.Bits() < longest {
			continue
		}
		if r.Prefix.Bits() > longest {
			longest, ifindexes = r.Prefix.Bits(), nil
		}
		if !slices.Contains(ifindexes, r.Ifindex) {
			ifindexes = append(ifindexes, r.Ifindex)
		}
	}
	return ifindexes
}
