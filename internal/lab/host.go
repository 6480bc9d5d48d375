package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/lab/netns"
)

// kernelPatience is how long the kernel has to finish a change.
const kernelPatience = 30 * time.Second

// Host is a machine in the lab: one network namespace.
type Host struct {
	Name string

	lab   *Lab
	ns    *netns.NS
	wires int
}

// Endpoint is a *Host or a *Node.
type Endpoint interface{ host() *Host }

func (h *Host) host() *Host { return h }

// AddHost makes a host with no radio. Wire joins it to another.
func (l *Lab) AddHost(name string) (*Host, error) {
	ns, err := netns.New()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &Host{Name: name, lab: l, ns: ns}, l.own(ns.Close)
}

// failed says where err happened, and passes nil through.
func (h *Host) failed(action string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %s: %w", h.Name, action, err)
}

// Do runs f inside the host. Sockets that f opens stay there, and the netlink
// package's functions act there. Goroutines that f starts are outside.
func (h *Host) Do(f func() error) error { return h.ns.Do(f) }

// SetSysctl sets a network sysctl, such as "net.ipv4.ip_forward".
func (h *Host) SetSysctl(name, value string) error {
	if !strings.HasPrefix(name, "net.") {
		return fmt.Errorf("%s: sysctl %s belongs to the whole machine; only net.* can be set", h.Name, name)
	}
	return h.failed("set "+name, h.Do(func() error { return os.WriteFile(sysctlPath(name), []byte(value), 0) }))
}

// Sysctl reads a sysctl.
func (h *Host) Sysctl(name string) (string, error) {
	var value []byte
	err := h.Do(func() (err error) {
		value, err = os.ReadFile(sysctlPath(name))
		return err
	})
	return strings.TrimSpace(string(value)), h.failed("read "+name, err)
}

func sysctlPath(name string) string {
	return filepath.Join("/proc/sys", strings.ReplaceAll(name, ".", "/"))
}

// AddAddress gives the host an address that is on no subnet.
func (h *Host) AddAddress(addr netip.Addr) error {
	return h.addAddress("lo", netip.PrefixFrom(addr, addr.BitLen()))
}

func (h *Host) addAddress(iface string, addr netip.Prefix) error {
	return h.failed(fmt.Sprintf("add %v to %s", addr, iface), h.withLink(iface, func(link netlink.Link) error {
		if err := netlink.AddrReplace(link, &netlink.Addr{IPNet: ipNet(addr), Flags: unix.IFA_F_NODAD}); err != nil {
			return err
		}
		// Even without duplicate detection, a kernel worker finishes the job later.
		local := &netlink.Route{Table: unix.RT_TABLE_LOCAL, Dst: ipNet(netip.PrefixFrom(addr.Addr(), addr.Addr().BitLen()))}
		return Await(context.Background(), kernelPatience, func() bool {
			routes, _ := netlink.RouteListFiltered(netlink.FAMILY_ALL, local, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_DST)
			return len(routes) > 0
		})
	}))
}

// withLink runs f inside the host. The lab keeps no netlink.Handle, because a
// closed one quietly acts on the machine's own namespace instead.
func (h *Host) withLink(iface string, f func(netlink.Link) error) error {
	return h.Do(func() error {
		link, err := netlink.LinkByName(iface)
		if err != nil {
			return err
		}
		return f(link)
	})
}

// IPv4 returns the address that the host has now, or the zero Addr. An address
// on a wire is returned only if there is no other.
func (h *Host) IPv4() netip.Addr { return h.address(netip.Addr.Is4) }

// IPv6 is the same as IPv4, and ignores link-local addresses.
func (h *Host) IPv6() netip.Addr { return h.address(netip.Addr.Is6) }

func (h *Host) address(family func(netip.Addr) bool) netip.Addr {
	addrs, _ := h.addresses() // a host that cannot be asked has no address
	if i := slices.IndexFunc(addrs, family); i >= 0 {
		return addrs[i]
	}
	return netip.Addr{}
}

// addresses lists the host's routable addresses, with those on wires last.
func (h *Host) addresses() (addrs []netip.Addr, err error) {
	err = h.Do(func() error {
		addrs, err = listAddresses()
		return err
	})
	return addrs, h.failed("list addresses", err)
}

func listAddresses() ([]netip.Addr, error) {
	all, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for errors.Is(err, netlink.ErrDumpInterrupted) {
		all, err = netlink.AddrList(nil, netlink.FAMILY_ALL)
	}
	var own, wired []netip.Addr
	for _, a := range all {
		addr, _ := netip.AddrFromSlice(a.IP)
		if addr = addr.Unmap(); !addr.IsGlobalUnicast() {
			continue
		}
		if link, err := netlink.LinkByIndex(a.LinkIndex); err == nil && strings.HasPrefix(link.Attrs().Name, wirePrefix) {
			wired = append(wired, addr)
		} else {
			own = append(own, addr)
		}
	}
	return append(own, wired...), err
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
