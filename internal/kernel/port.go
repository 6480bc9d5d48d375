package kernel

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

// port is an interface on which the mesh runs.
type port struct {
	link     rtnl.Link
	gateways gateways
}

// Links returns the interfaces that match any of the names or globs.
func (h *Host) Links(patterns []string) ([]rtnl.Link, error) { return h.conn.Links(patterns) }

// QueueDrops reads the drops and the backlog of an interface's transmit path.
func (h *Host) QueueDrops(ifindex int) (rtnl.Queue, error) { return h.conn.QueueDrops(ifindex) }

// AddPort prepares an interface to relay. It does not bring it up.
func (h *Host) AddPort(ifindex int) error {
	if h.ports[ifindex] != nil {
		return nil
	}
	link, err := h.conn.Link(ifindex)
	if err != nil {
		return err
	}
	if !link.Ethernet {
		return fmt.Errorf("%s cannot carry the mesh: it must be Ethernet, or Wi-Fi outside monitor mode", link.Name)
	}
	h.ports[ifindex] = &port{link: link, gateways: gateways{}}
	return errors.Join(h.applyACL(), h.apply(h.syncSysctls, h.Forwarding.survey, h.syncRules, h.Forwarding.syncFilters))
}

// RemovePort deletes the routes through an interface and gives it back its
// sysctls. The interface may be gone already.
func (h *Host) RemovePort(ifindex int) error {
	if h.ports[ifindex] == nil {
		return nil
	}
	var errs []error
	for dst, route := range h.routes {
		if route.via.Ifindex == ifindex {
			errs = append(errs, h.DeleteRoute(dst))
		}
	}
	delete(h.ports, ifindex)
	if link, err := h.conn.Link(ifindex); err == nil {
		var names []sysctl.Name
		for _, setting := range h.meshSettings(link.Name) {
			names = append(names, setting.Name)
		}
		errs = append(errs, h.journal.Release(names))
	}
	return errors.Join(append(errs, h.applyACL(), h.apply(h.syncSysctls, h.Forwarding.survey, h.syncRules, h.Forwarding.syncFilters))...)
}

// refreshPorts notes new names, and which ports can hold routes.
func (h *Host) refreshPorts(r *reconciler) {
	for ifindex, port := range h.ports {
		link, err := h.conn.Link(ifindex)
		if errors.Is(err, rtnl.ErrNoLink) {
			port.link = rtnl.Link{Index: ifindex}
		} else if !r.failed(err) {
			port.link = link
		}
	}
}

// portLinks returns the ports that existed when last seen, by index.
func (h *Host) portLinks() []rtnl.Link {
	var links []rtnl.Link
	for _, ifindex := range slices.Sorted(maps.Keys(h.ports)) {
		if link := h.ports[ifindex].link; link.Name != "" {
			links = append(links, link)
		}
	}
	return links
}

// meshInterfaces names mesh0 and the ports.
func (h *Host) meshInterfaces() []string {
	var names []string
	for _, link := range h.portLinks() {
		names = append(names, link.Name)
	}
	return append(names, h.tun.name)
}

// SetAccess says whose plain IP the ports accept. The zero value serves
// everyone, and needs no nftables; otherwise a kernel without them gives
// firewall.ErrUnsupported.
func (h *Host) SetAccess(access firewall.Access) error {
	access.Allowed, access.Denied = slices.Clone(access.Allowed), slices.Clone(access.Denied)
	steps := []func(*reconciler){h.Forwarding.syncFilters}
	if access.EncryptedOnly != h.access.EncryptedOnly { // the node's own packets then keep off the kernel's routes as well
		steps = append(steps, h.syncRules, h.renewIPv6Routes)
	}
	h.access = access
	return errors.Join(h.applyACL(), h.apply(steps...))
}

// Blocked counts the packets that SetAccess has turned away.
func (h *Host) Blocked() firewall.Blocked { return h.firewall.Blocked() }

func (h *Host) applyACL() error {
	return h.firewall.SetACL(firewall.ACL{Access: h.access, Ports: slices.Sorted(maps.Keys(h.ports)), Addresses: h.addresses, Probes: h.Forwarding.probePairs()})
}
