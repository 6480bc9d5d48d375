package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

const (
	defaultMTU     = 1500
	minMTU, maxMTU = 1280, 65535 // below the former the kernel turns IPv6 off

	// tunQueue is how many packets can wait while the daemon is busy.
	tunQueue = 4096
)

func checkMTU(mtu int) error {
	if mtu < minMTU || mtu > maxMTU {
		return fmt.Errorf("the MTU of the TUN is %d; it must be between %d and %d", mtu, minMTU, maxMTU)
	}
	return nil
}

func checkAddresses(addresses []netip.Addr) error {
	for _, addr := range addresses {
		if !addr.IsGlobalUnicast() || addr.Is4In6() || addr.Zone() != "" {
			return fmt.Errorf("%v cannot be a mesh address; it must be a plain unicast address", addr)
		}
	}
	return nil
}

// SetAddresses replaces the addresses of mesh0, with no gap in the routes. The
// first of each family is the source of this node's packets.
func (h *Host) SetAddresses(addresses []netip.Addr) error {
	if err := checkAddresses(addresses); err != nil {
		return err
	}
	h.addresses = slices.Clone(addresses)
	return errors.Join(h.applyACL(), h.apply(h.syncAddressesAndRoutes, h.syncRules, h.Forwarding.syncFilters, h.syncMulticast))
}

// source returns the address for our own packets to dst, if there is one.
func (h *Host) source(dst netip.Addr) netip.Addr {
	if i := slices.IndexFunc(h.addresses, func(a netip.Addr) bool { return a.Is4() == dst.Is4() }); i >= 0 {
		return h.addresses[i]
	}
	return netip.Addr{}
}

// prepareTun sets up a new TUN while it is still down. With no link-local
// address it sends no router solicitations.
func (h *Host) prepareTun(t *Tun) error {
	handle, device := h.conn.Handle, rtnl.Device(t.ifindex)
	err := handle.LinkSetTxQLen(device, tunQueue)
	if t.mark != 0 { // programs that use every multicast interface should find only mesh0
		err = errors.Join(err, handle.LinkSetMulticastOff(device))
	}
	if h.Carries(rtnl.IPv6) {
		err = errors.Join(err, handle.LinkSetIP6AddrGenMode(device, rtnl.NoLinkLocalAddress))
	}
	if err != nil {
		return fmt.Errorf("configure %s: %w", t.name, err)
	}
	// The setting goes with the device, so it needs no journal. That of mesh0 is among the settings.
	if off := sysctl.IPv6(t.name, "disable_ipv6"); t.mark != 0 && h.Carries(rtnl.IPv6) {
		if disabled, _ := sysctl.Read(off); disabled != 0 {
			return sysctl.Write(off, 0)
		}
	}
	return nil
}

func (h *Host) syncTun(r *reconciler) {
	for _, t := range h.tuns {
		h.syncDevice(r, t)
	}
}

func (h *Host) syncDevice(r *reconciler, t *Tun) {
	link, err := rtnl.Link{}, rtnl.ErrNoLink
	if t.ifindex != 0 {
		link, err = h.conn.Link(t.ifindex)
	}
	if errors.Is(err, rtnl.ErrNoLink) {
		if err = t.create(h.conn, h.reserved); err == nil {
			r.did("re-created "+t.name, h.prepareTun(t))
			link, err = h.conn.Link(t.ifindex)
		}
	}
	if r.failed(err) {
		return
	}
	handle, device := h.conn.Handle, rtnl.Device(link.Index)
	set := func(what string, err error) {
		what = fmt.Sprintf("set %s %s", t.name, what)
		if err != nil {
			err = fmt.Errorf("%s: %w", what, err)
		}
		r.did(what, err)
	}
	if link.Name != t.name {
		set("back to its name", errors.Join(handle.LinkSetDown(device), handle.LinkSetName(device, t.name)))
		link.Up = false
	}
	if link.MTU != h.mtu {
		set(fmt.Sprint("to MTU ", h.mtu), handle.LinkSetMTU(device, h.mtu))
	}
	if !link.Up {
		set("up", handle.LinkSetUp(device))
	}
}

// syncAddressesAndRoutes keeps each route's source valid throughout: the kernel
// refuses a route whose source is missing, and deletes one whose source goes.
func (h *Host) syncAddressesAndRoutes(r *reconciler) {
	found, err := h.conn.Addresses(h.tun.ifindex)
	if r.failed(err) {
		return
	}
	var wanted []netip.Prefix
	for _, addr := range h.addresses {
		prefix := single(addr)
		if !h.carries(addr) || slices.Contains(wanted, prefix) {
			continue
		}
		wanted = append(wanted, prefix)
		if !slices.Contains(found, prefix) {
			r.did(fmt.Sprint("restored the address ", addr), h.changeAddress(h.conn.Handle.AddrReplace, prefix))
		}
	}
	h.syncRoutes(r)
	strays := slices.DeleteFunc(found, func(p netip.Prefix) bool { return slices.Contains(wanted, p) })
	for _, prefix := range slices.Backward(strays) { // a primary address takes its secondaries with it
		r.did(fmt.Sprint("removed the stray address ", prefix), h.changeAddress(h.conn.Handle.AddrDel, prefix))
	}
	if len(strays) > 0 {
		h.syncRoutes(r) // an interface's last IPv4 address takes all its routes with it
	}
}

func (h *Host) changeAddress(change func(netlink.Link, *netlink.Addr) error, prefix netip.Prefix) error {
	if err := change(rtnl.Device(h.tun.ifindex), &netlink.Addr{
		IPNet: &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())},
		Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE,
	}); err != nil {
		return fmt.Errorf("change the address %v of %s: %w", prefix, h.tun.name, err)
	}
	return nil
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
