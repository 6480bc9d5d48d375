package rtnl

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Route is one of meshd's routes.
type Route struct {
	Table   uint8
	Dst     netip.Prefix
	Ifindex int
	Gateway netip.Addr // optional; taken to be on the link
	Source  netip.Addr // optional; preferred for this host's own packets
	MTU     int        // 0 for the interface's
}

func (r Route) String() string { return fmt.Sprintf("route to %v in table %d", r.Dst, r.Table) }

func (r Route) header() *nl.RtMsg {
	return &nl.RtMsg{RtMsg: unix.RtMsg{
		Family: uint8(FamilyOf(r.Dst.Addr())), Dst_len: uint8(r.Dst.Bits()), Table: r.Table, Protocol: Protocol,
	}}
}

// ReplaceRoute installs r, or atomically replaces the route to the same
// destination in the same table.
func (c *Conn) ReplaceRoute(r Route) error {
	header := r.header()
	header.Type = unix.RTN_UNICAST
	parts := []nl.NetlinkRequestData{header, nl.NewRtAttr(unix.RTA_DST, r.Dst.Addr().AsSlice()), number(unix.RTA_OIF, r.Ifindex)}
	if r.Gateway.IsValid() {
		parts = append(parts, nl.NewRtAttr(unix.RTA_GATEWAY, r.Gateway.AsSlice()))
	}
	if r.Gateway.Is4() {
		header.Flags = unix.RTNH_F_ONLINK
	}
	if r.Source.IsValid() {
		parts = append(parts, nl.NewRtAttr(unix.RTA_PREFSRC, r.Source.AsSlice()))
	}
	if r.MTU > 0 {
		metrics := nl.NewRtAttr(unix.RTA_METRICS, nil)
		metrics.AddChild(number(unix.RTAX_MTU, r.MTU))
		parts = append(parts, metrics)
	}
	if err := c.change(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, parts); err != nil {
		return fmt.Errorf("install the %v: %w", r, err)
	}
	return nil
}

// DeleteRoute removes meshd's route to r.Dst from r.Table, if there is one.
func (c *Conn) DeleteRoute(r Route) error {
	header := r.header()
	header.Scope = unix.RT_SCOPE_NOWHERE // matches any
	if err := c.remove(unix.RTM_DELROUTE, []nl.NetlinkRequestData{header, nl.NewRtAttr(unix.RTA_DST, r.Dst.Addr().AsSlice())}); err != nil {
		return fmt.Errorf("delete the %v: %w", r, err)
	}
	return nil
}

// Routes returns meshd's routes in the given tables.
func (c *Conn) Routes(firstTable, lastTable uint8) ([]Route, error) {
	found, err := c.listRoutes(netlink.FAMILY_ALL, unix.RT_TABLE_UNSPEC)
	var routes []Route
	for _, r := range found {
		if r.Protocol == Protocol && r.Table >= int(firstTable) && r.Table <= int(lastTable) {
			routes = append(routes, Route{
				Table: uint8(r.Table), Dst: toPrefix(r.Dst), Ifindex: r.LinkIndex,
				Gateway: toAddr(r.Gw), Source: toAddr(r.Src), MTU: r.MTU,
			})
		}
	}
	return routes, err
}

func (c *Conn) listRoutes(family, table int) ([]netlink.Route, error) {
	var routes []netlink.Route
	if err := dump("routes", func() (err error) {
		routes, err = c.Handle.RouteListFiltered(family, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
		return err
	}); err != nil {
		return nil, err
	}
	return routes, nil
}
