package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/fastpath"
	"meshd/internal/kernel/rtnl"
)

// SetFastPath asks for plain IPv4 to take the fast path, or ends that. It returns why the packets cannot take it at
// present, if they cannot. They then take the ordinary way, and Repair looks again.
//
// Each change waits some milliseconds for the kernel, so the fast path is worth having only for bulk flows.
func (f *Forwarding) SetFastPath(wanted bool) error {
	f.wantsFastPath = wanted
	return f.syncFastPath()
}

func (f *Forwarding) syncFastPath() error {
	if f.fastPathMTU = 0; !f.wantsFastPath {
		f.fastPath.Detach()
		return nil
	}
	if err := f.fastPathObstacle(); err != nil {
		f.fastPath.Detach()
		return err
	}
	h, ends := f.host, f.ProbeEnds(rtnl.IPv4)
	f.fastPathMTU = maxRouteMTU
	for dst, route := range h.routes {
		if dst.Is4() && route.mtu != 0 {
			f.fastPathMTU = min(f.fastPathMTU, route.mtu)
		}
	}
	config := fastpath.Config{
		Prefix: ends.Prefix, Table: MeshTable, MTU: f.fastPathMTU, Spared: []netip.Addr{ends.Routed, ends.Unrouted},
		Own: slices.DeleteFunc(slices.Clone(h.addresses), netip.Addr.Is6), Tun: h.tun.ifindex,
	}
	for _, port := range h.portLinks() {
		config.Ports = append(config.Ports, port.Index)
	}
	return f.fastPath.Attach(config)
}

// narrowFastPath is called before a route with that MTU is installed.
func (f *Forwarding) narrowFastPath(dst netip.Addr, mtu int) {
	if dst.Is4() && mtu != 0 && mtu < f.fastPathMTU {
		_ = f.syncFastPath() // after an error it is detached
	}
}

// fastPathObstacle names whatever the packets must pass, and would skip on the fast path. What cannot be read counts too.
func (f *Forwarding) fastPathObstacle() error {
	h := f.host
	switch {
	case h.access.Restricts():
		return errors.New("the node does not take plain packets from everyone")
	case f.bypass[rtnl.IPv4].Transit || f.CannotProbe() != nil:
		return errors.New("the kernel is not known to forward IPv4")
	case !f.ProbeEnds(rtnl.IPv4).Prefix.IsValid() || len(h.portLinks()) == 0:
		return errors.New("no interface carries IPv4 for the mesh")
	}
	for _, port := range h.portLinks() {
		if shared, err := h.conn.HasOthersFilters(rtnl.Hook{Ifindex: port.Index}); err != nil {
			return err
		} else if shared {
			return fmt.Errorf("another program has tc filters on %s", port.Name)
		}
	}
	policy, err := h.conn.Policy(rtnl.IPv4)
	if err != nil {
		return err
	}
	for _, other := range policy.Others {
		comesFirst := len(policy.Own) == 0 || other.Priority <= policy.Own[0].Priority
		if comesFirst && other.Table != unix.RT_TABLE_LOCAL {
			return fmt.Errorf("the %v comes before meshd's", other.Rule)
		}
	}
	return h.firewall.CheckUnfiltered()
}
