package rtnl

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
)

// DefaultTunName is the name of meshd's own interface, unless another has it.
const DefaultTunName = "mesh0"

// UDPDeviceName is the name of the TAP that stands for meshd's links over UDP.
const UDPDeviceName = "meshd-udp"

// TunRole says which of meshd's TUNs an interface is, and is empty for any other.
// The kernel keeps it as the interface's alias, so it holds under any name.
type TunRole string

// The roles.
const (
	MainTun TunRole = "meshd"      // holds the node's addresses
	MarkTun TunRole = "meshd-mark" // takes the packets with one firewall mark
)

func roleOf(tun *netlink.Tuntap) TunRole {
	if role := TunRole(tun.Alias); role == MainTun || role == MarkTun {
		return role
	}
	// The first release set no alias. Its TUNs have fixed names and virtio
	// headers, and lose their multicast flag before they come up.
	attachedLikeOurs := tun.Mode == netlink.TUNTAP_MODE_TUN && tun.NonPersist && tun.Flags&netlink.TUNTAP_VNET_HDR != 0
	upWithMulticast := tun.Attrs().Flags&net.FlagUp != 0 && tun.Attrs().Flags&net.FlagMulticast != 0
	switch {
	case !attachedLikeOurs || upWithMulticast:
		return ""
	case tun.Name == DefaultTunName:
		return MainTun
	case strings.HasPrefix(tun.Name, DefaultTunName+"m"):
		return MarkTun
	default:
		return ""
	}
}

// abandoned reports whether l is what a daemon leaves if it is killed while it makes a TUN.
func (l Link) abandoned() bool { return l.Role != "" && l.Persistent }

// RunningTuns returns the main TUN of each meshd in the namespace. There is more
// than one only while a second daemon is finding that it must not start.
func (c *Conn) RunningTuns() ([]Link, error) {
	links, err := c.allLinks()
	return slices.DeleteFunc(links, func(l Link) bool { return l.Role != MainTun || l.abandoned() }), err
}

// FreeTunName returns the first of preferred, meshd0, meshd1 and so on that is not
// reserved and that no interface has. An abandoned TUN's name is free, since a new TUN takes it over.
func (c *Conn) FreeTunName(preferred string, reserved []string) (string, error) {
	for n, name := 0, preferred; ; n, name = n+1, fmt.Sprint("meshd", n) {
		if slices.Contains(reserved, name) {
			continue
		}
		switch link, err := c.LinkNamed(name); {
		case errors.Is(err, ErrNoLink) || link.abandoned():
			return name, nil
		case err != nil:
			return "", err
		}
	}
}
