package daemon

import (
	"errors"
	"net"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab"
	"meshd/internal/wire"
)

func TestInterfacesAreFollowed(t *testing.T) {
	l := newLine(t, 2)
	node, peer := l.Node(0), l.Node(1)
	must(t, node.Radio().Unplug())
	start(t, node, lab.DaemonOptions{Interfaces: []string{"radio*"}})
	startRest(t, l)
	awaitWarning(t, node, "no interface matches radio*")
	expectWorking := func(mtu int) {
		t.Helper()
		await(t, node, "the radio", func(s control.Snapshot) bool {
			return len(s.Status.Interfaces) == 1 && s.Status.Interfaces[0].MTU == mtu && len(s.Status.Warnings) == 0
		})
		awaitPing(t, node.Host, peer.Numbered())
	}
	must(t, node.Radio().Plug())
	expectWorking(1500)

	must(t, errors.Join(node.Radio().Unplug(), node.Radio().Plug()))
	expectWorking(1500)

	change(t, node, "radio0", netlink.LinkSetDown)
	awaitWarning(t, node, "radio0 is down")
	change(t, node, "radio0", netlink.LinkSetUp)
	expectWorking(1500)

	change(t, node, "radio0", func(l netlink.Link) error { return netlink.LinkSetMTU(l, wire.MinMTU-1) })
	awaitWarning(t, node, "its MTU is 1279")
	change(t, node, "radio0", func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1400) })
	expectWorking(1400)

	mac := wire.MAC{2, 9, 9, 9, 9, 9}
	change(t, node, "radio0", func(l netlink.Link) error { return netlink.LinkSetHardwareAddr(l, net.HardwareAddr(mac[:])) })
	await(t, peer, "the new MAC", func(s control.Snapshot) bool {
		return len(s.Neighbors) > 0 && s.Neighbors[len(s.Neighbors)-1].MAC == mac
	})
	expectWorking(1400)
}

func TestTheMeshFollowsAPortIntoABridgeAndOut(t *testing.T) {
	l := newLine(t, 3)
	first, relay, last := l.Node(0), l.Node(1), l.Node(2)
	start(t, relay, lab.DaemonOptions{Interfaces: []string{"radio0", "bridge"}})
	startRest(t, l)
	expectOn := func(name string, inPlaceOf ...string) {
		t.Helper()
		await(t, relay, name, func(s control.Snapshot) bool {
			in := s.Status.Interfaces
			return len(in) == 1 && in[0].Name == name && slices.Equal(in[0].InPlaceOf, inPlaceOf)
		})
		awaitPing(t, first.Host, relay.Numbered())
		awaitPing(t, first.Host, last.Numbered())
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge0", Flags: net.FlagUp}}
	must(t, relay.Do(func() error { return netlink.LinkAdd(bridge) }))
	awaitWarning(t, relay, "did you mean bridge0?")
	change(t, relay, "radio0", func(l netlink.Link) error { return netlink.LinkSetMaster(l, bridge) })
	expectOn("bridge0", "radio0")
	awaitLog(t, relay, "using a bridge in place of its ports")
	change(t, relay, "radio0", netlink.LinkSetNoMaster)
	expectOn("radio0")
}

func TestDamageIsRepaired(t *testing.T) {
	l := newLine(t, 2)
	node, peer := l.Node(0), l.Node(1)
	startRest(t, l)
	awaitPing(t, node.Host, peer.Numbered())
	must(t, node.Do(func() error {
		routes, err := netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Table: kernel.MeshTable}, netlink.RT_FILTER_TABLE)
		for _, route := range routes {
			err = errors.Join(err, netlink.RouteDel(&route))
		}
		return err
	}))
	awaitLog(t, node, "restored the route to 10.77.0.2")
	awaitPing(t, node.Host, peer.Numbered())

	change(t, node, rtnl.DefaultTunName, netlink.LinkDel)
	awaitLog(t, node, "re-created mesh0")
	awaitPing(t, node.Host, look(t, peer).Status.Addresses[1]) // which has no route yet, and so needs mesh0
	if look(t, node).Counters.Repairs == 0 {
		t.Error("no repair was counted")
	}
}

func TestAHostWithoutIPv6RelaysIPv4(t *testing.T) {
	l := newLine(t, 3)
	must(t, l.Node(1).SetSysctl("net.ipv6.conf.all.disable_ipv6", "1"))
	startRest(t, l)
	awaitWarning(t, l.Node(1), "the mesh carries IPv4 only")
	awaitPing(t, l.Node(0).Host, l.Node(2).Numbered())
}

func TestARelayWithAFullQueueIsExcused(t *testing.T) {
	l := newLine(t, 3)
	first, relay, last := l.Node(0), l.Node(1), l.Node(2)
	change(t, relay, "radio0", func(link netlink.Link) error {
		attrs := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
		return netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: attrs, Rate: 250_000, Limit: 4000, Buffer: netlink.Xmittime(250_000, 4000)})
	})
	startRest(t, l)
	awaitPing(t, first.Host, last.Numbered())
	_, err := first.Flow(last, last.Numbered(), lab.FlowOptions{Rate: 500})
	must(t, err)
	// A plea of congestion spares the link's name, so it may be only the path that fails.
	await(t, first, "the loss to be looked into", func(s control.Snapshot) bool {
		return len(s.Status.BlamedLinks) > 0 || s.Counters.Events["failed_paths"] > 0 && s.Counters.Events["inquiries"] > 2
	})
	s, unexcused := look(t, first), false
	for _, b := range s.Status.BlamedLinks {
		unexcused = unexcused || !b.Excused
	}
	if unexcused || s.Neighbors[0].Data.Dropped > 0 {
		t.Errorf("the relay is held to account: %+v, %+v", s.Status.BlamedLinks, s.Neighbors)
	}
}
