package rtnl

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// KernelMulticastMetric is that of the route to all IPv6 groups which the kernel gives each interface.
const KernelMulticastMetric = 256

var groups6 = netip.MustParsePrefix("ff00::/8")

// MulticastRoute is a route to all IPv6 groups, in the local table. An interface without one neither sends nor takes them.
type MulticastRoute struct{ Ifindex, Metric int }

func (r MulticastRoute) message(protocol uint8) []nl.NetlinkRequestData {
	header := Route{Table: unix.RT_TABLE_LOCAL, Dst: groups6}.header()
	header.Type, header.Protocol = unix.RTN_MULTICAST, protocol
	return []nl.NetlinkRequestData{
		header, nl.NewRtAttr(unix.RTA_DST, groups6.Addr().AsSlice()), number(unix.RTA_OIF, r.Ifindex), number(unix.RTA_PRIORITY, r.Metric),
	}
}

// MulticastRoutes returns them all, whoever made them.
func (c *Conn) MulticastRoutes() ([]MulticastRoute, error) {
	routes, err := c.listRoutes(int(IPv6), unix.RT_TABLE_LOCAL)
	var found []MulticastRoute
	for _, r := range routes {
		if toPrefix(r.Dst) == groups6 {
			found = append(found, MulticastRoute{r.LinkIndex, r.Priority})
		}
	}
	return found, err
}

// AddMulticastRoute installs r beside any others.
func (c *Conn) AddMulticastRoute(r MulticastRoute) error {
	if err := c.change(unix.RTM_NEWROUTE, unix.NLM_F_CREATE, r.message(Protocol)); err != nil {
		return fmt.Errorf("install the route to %v: %w", groups6, err)
	}
	return nil
}

// DeleteMulticastRoute removes r, whoever made it.
func (c *Conn) DeleteMulticastRoute(r MulticastRoute) error {
	if err := c.remove(unix.RTM_DELROUTE, r.message(unix.RTPROT_UNSPEC)); err != nil {
		return fmt.Errorf("delete a route to %v: %w", groups6, err)
	}
	return nil
}

// Groups returns the multicast groups that are joined on an interface. It reads /proc, since netlink lists IPv4's only from Linux 6.14.
func Groups(ifindex int) (groups []netip.Addr, err error) {
	for _, list := range []struct {
		file  string
		parse func(text, ifindex string) []netip.Addr
	}{{"igmp", parseIGMP}, {"igmp6", parseIGMP6}} {
		text, err := os.ReadFile("/proc/thread-self/net/" + list.file)
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // a kernel may lack IPv6, or multicast
			return nil, fmt.Errorf("list the multicast groups: %w", err)
		}
		groups = append(groups, list.parse(string(text), strconv.Itoa(ifindex))...)
	}
	return groups, nil
}

// parseIGMP reads a line for each interface, and indented under it one for each group, as a word in the machine's byte order.
func parseIGMP(text, ifindex string) (groups []netip.Addr) {
	current := ""
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		if line[0] != '\t' {
			current = fields[0]
		} else if word, err := strconv.ParseUint(fields[0], 16, 32); err == nil && current == ifindex {
			groups = append(groups, netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(word)))))
		}
	}
	return groups
}

// parseIGMP6 reads lines of an interface's index, its name and a group.
func parseIGMP6(text, ifindex string) (groups []netip.Addr) {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) >= 3 && fields[0] == ifindex {
			if raw, _ := hex.DecodeString(fields[2]); len(raw) == 16 {
				groups = append(groups, netip.AddrFrom16([16]byte(raw)))
			}
		}
	}
	return groups
}
