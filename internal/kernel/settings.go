package kernel

import (
	"fmt"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

const (
	rpStrict, rpLoose  = 1, 2
	raIfHost, raAlways = 1, 2

	sendsRedirects   = "this node sends useless ICMP redirects for what it relays"
	acceptsRedirects = "a neighbour can steer this node's traffic with ICMP redirects"
)

func cannotRelay(family rtnl.Family) string {
	return fmt.Sprintf("the kernel drops the %v packets that it should forward", family)
}

// enableIPv6 turns IPv6 on for mesh0, or says why the Host must do without.
func (h *Host) enableIPv6() error {
	if err := CheckIPv6(h.conn); err != nil {
		return err
	}
	if _, failed := h.journal.Apply([]sysctl.Setting{{Name: sysctl.IPv6(h.tun.name, "disable_ipv6"), Consequence: ipv4Only}}); len(failed) > 0 {
		return failed[0]
	}
	return nil
}

func (h *Host) syncSysctls(r *reconciler) {
	h.refreshPorts(r)
	var changed []sysctl.Setting
	changed, h.unset = h.journal.Apply(h.settings())
	for _, setting := range changed {
		r.did(fmt.Sprintf("set %v to %d", setting.Name, setting.Value), nil)
	}
}

// settings lists the desired sysctls, in an order that never leaves another
// interface exposed or deaf to its router.
func (h *Host) settings() []sysctl.Setting {
	ours := h.meshInterfaces()
	settings := append(h.keepFiltering(ours),
		sysctl.Setting{Name: sysctl.IPv4("all", "rp_filter"), Consequence: cannotRelay(rtnl.IPv4)},
		sysctl.Setting{Name: sysctl.IPv4("all", "send_redirects"), Consequence: sendsRedirects},
		sysctl.Setting{Name: sysctl.IPv4("all", "accept_redirects"), Consequence: acceptsRedirects},
		sysctl.Setting{Name: sysctl.IPv4Forward, Value: sysctl.On, Switch: true, Consequence: "hosts behind this node cannot reach the mesh over IPv4"},
		// ICMP errors that the daemon makes come from this node's own address.
		sysctl.Setting{Name: sysctl.IPv4(h.tun.name, "accept_local"), Value: 1,
			Consequence: "IPv4 senders on this node are not told when a destination is unreachable"},
	)
	if h.Carries(rtnl.IPv6) {
		settings = append(settings, h.keepAdvertisements()...)
		settings = append(settings, sysctl.Setting{Name: sysctl.IPv6("all", "forwarding"), Value: sysctl.On, Switch: true, Consequence: cannotRelay(rtnl.IPv6)})
	}
	for _, name := range ours {
		settings = append(settings, sysctl.Setting{Name: sysctl.IPv4(name, "forwarding"), Value: sysctl.On, Switch: true, Consequence: cannotRelay(rtnl.IPv4)})
		settings = append(settings, h.meshSettings(name)...)
	}
	return settings
}

// meshSettings are for mesh0 and each port, and end when it stops being one.
func (h *Host) meshSettings(iface string) []sysctl.Setting {
	settings := []sysctl.Setting{
		// On an interface with no address even loose mode is strict, and the
		// way back to a sender often leads to mesh0.
		{Name: sysctl.IPv4(iface, "rp_filter"), Consequence: cannotRelay(rtnl.IPv4)},
		{Name: sysctl.IPv4(iface, "send_redirects"), Consequence: sendsRedirects},
		{Name: sysctl.IPv4(iface, "accept_redirects"), Consequence: acceptsRedirects},
	}
	if h.Carries(rtnl.IPv6) {
		settings = append(settings,
			sysctl.Setting{Name: sysctl.IPv6(iface, "disable_ipv6"), Consequence: cannotRelay(rtnl.IPv6)},
			sysctl.Setting{Name: sysctl.IPv6(iface, "accept_redirects"), Consequence: acceptsRedirects},
		)
	}
	return settings
}

// keepFiltering gives the other interfaces the rp_filter that they had through
// "all": the kernel uses the larger of the two values.
//
// While the mesh's default route is preferred, strict mode would drop the very
// replies that show the local uplink to work again. It then becomes loose, and
// stays so until Close.
func (h *Host) keepFiltering(ours []string) []sysctl.Setting {
	all := sysctl.IPv4("all", "rp_filter")
	floor, _ := h.journal.Original(all)
	var settings []sysctl.Setting
	for _, name := range all.Everywhere() {
		now, err := sysctl.Read(name)
		setting := sysctl.Setting{Name: name, Value: max(now, floor), Courtesy: true, Consequence: "that interface may accept forged source addresses"}
		if setting.Value == rpStrict && h.preferMesh[rtnl.IPv4] {
			setting.Value, setting.Consequence = rpLoose, "a dead uplink may not be seen to recover"
		}
		if err == nil && setting.Value != now && !slices.Contains(ours, name.Interface()) {
			settings = append(settings, setting)
		}
	}
	return settings
}

// keepAdvertisements lets the interfaces that accepted router advertisements
// go on doing so once forwarding is on. It must come first, since turning
// forwarding on purges the default routes of all others.
func (h *Host) keepAdvertisements() []sysctl.Setting {
	var settings []sysctl.Setting
	for _, name := range sysctl.IPv6("all", "accept_ra").Everywhere() {
		now, _ := sysctl.Read(name)
		wasRouter, _ := h.journal.Original(sysctl.IPv6(name.Interface(), "forwarding"))
		acceptedAdvertisements := now == raIfHost && wasRouter == 0
		if iface := name.Interface(); acceptedAdvertisements && iface != h.tun.name && iface != "lo" {
			settings = append(settings, sysctl.Setting{
				Name: name, Value: raAlways, Courtesy: true,
				Consequence: "that interface ignores router advertisements while IPv6 forwarding is on",
			})
		}
	}
	return settings
}
