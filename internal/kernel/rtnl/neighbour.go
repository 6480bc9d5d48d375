package rtnl

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// Neighbour is one of meshd's permanent ARP or ND entries.
type Neighbour struct {
	Ifindex int
	Addr    netip.Addr
	MAC     wire.MAC
}

func (n Neighbour) String() string {
	return fmt.Sprintf("neighbour entry for %v on interface %d", n.Addr, n.Ifindex)
}

func (n Neighbour) message() []nl.NetlinkRequestData {
	return []nl.NetlinkRequestData{
		&netlink.Ndmsg{Family: uint8(FamilyOf(n.Addr)), Index: uint32(n.Ifindex), State: unix.NUD_PERMANENT},
		nl.NewRtAttr(netlink.NDA_DST, n.Addr.AsSlice()),
		nl.NewRtAttr(netlink.NDA_LLADDR, n.MAC[:]),
		nl.NewRtAttr(netlink.NDA_PROTOCOL, []byte{Protocol}),
	}
}

// ReplaceNeighbour installs n over any entry for the same address.
func (c *Conn) ReplaceNeighbour(n Neighbour) error {
	if err := c.change(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, n.message()); err != nil {
		return fmt.Errorf("install the %v: %w", n, err)
	}
	return nil
}

// DeleteNeighbour removes n, if it is there.
func (c *Conn) DeleteNeighbour(n Neighbour) error {
	if err := c.remove(unix.RTM_DELNEIGH, n.message()); err != nil {
		return fmt.Errorf("delete the %v: %w", n, err)
	}
	return nil
}

// HasStaticNeighbour reports whether anyone's entry spares an interface from resolving addr.
func (c *Conn) HasStaticNeighbour(ifindex int, addr netip.Addr) (bool, error) {
	var entries []netlink.Neigh
	err := dump("neighbours", func() (err error) {
		entries, err = c.Handle.NeighList(ifindex, int(FamilyOf(addr)))
		return err
	})
	return slices.ContainsFunc(entries, func(n netlink.Neigh) bool {
		return toAddr(n.IP) == addr && n.State&(unix.NUD_PERMANENT|unix.NUD_NOARP) != 0
	}), err
}

// Neighbours returns meshd's entries. One that is no longer permanent has a zero MAC.
func (c *Conn) Neighbours() ([]Neighbour, error) {
	var messages [][]byte
	query := &netlink.Ndmsg{}
	if err := dump("neighbours", func() (err error) {
		messages, err = c.request(unix.RTM_GETNEIGH, unix.NLM_F_DUMP, query).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
		return err
	}); err != nil {
		return nil, err
	}
	var own []Neighbour
	for _, message := range messages {
		attrs, err := nl.ParseRouteAttrAsMap(message[query.Len():])
		if err != nil {
			return nil, fmt.Errorf("parse a neighbour entry: %w", err)
		}
		if protocol := attrs[netlink.NDA_PROTOCOL].Value; len(protocol) != 1 || protocol[0] != Protocol {
			continue
		}
		entry, err := netlink.NeighDeserialize(message)
		if err != nil {
			return nil, fmt.Errorf("parse a neighbour entry: %w", err)
		}
		n := Neighbour{Ifindex: entry.LinkIndex, Addr: toAddr(entry.IP)}
		if entry.State == unix.NUD_PERMANENT {
			copy(n.MAC[:], entry.HardwareAddr)
		}
		own = append(own, n)
	}
	return own, nil
}
