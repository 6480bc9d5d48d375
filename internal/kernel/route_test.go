package kernel

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

func TestKernelRelaysBetweenPortsWithNoAddress(t *testing.T) {
	m := newChain(t)
	m.a.Address(m.a.Named("lo"), "192.0.2.1/32", "fd77:1::3/128") // tempting sources
	for i, f := range m.a.flows(m.c) {
		if from := f.deliver(strings.Repeat("x", 1452)); from != m.a.config.Addresses[i] {
			t.Errorf("the packet came from %v", from)
		}
		// Without a route the relay's daemon gets the packet, and can send it on.
		rig.Must(t, m.b.host.DeleteRoute(f.dst))
		f.send("held")
		held := m.b.readTun("held")
		m.b.route(m.c, m.bc, m.cb)
		if m.b.host.Tun().Write(held) > 0 {
			t.Error("the packet was refused")
		}
		f.expect("held")
	}
	rig.Must(t, m.b.host.Forwarding.CannotProbe())
	if warnings := m.b.host.Warnings(); len(warnings) > 0 {
		t.Errorf("warnings: %q", warnings)
	}
}

func TestDivertTakesOwnPacketsOnly(t *testing.T) {
	m := newChain(t)
	transit := m.a.flows(m.c)
	for i, own := range m.b.flows(m.c) {
		own.deliver("before")
		rig.Must(t, m.b.host.Divert(own.dst, true))
		own.send("diverted")
		packet := m.b.readTun("diverted")
		transit[i].deliver("transit")
		if m.b.host.Tun().Write(packet) > 0 {
			t.Error("the packet was refused")
		}
		own.expect("diverted")
		rig.Must(t, m.b.host.Divert(own.dst, false))
		own.deliver("after")
	}
}

func TestPacketsFromALANGoToTheTUNDespiteARoute(t *testing.T) {
	m := newChain(t)
	lan, _ := m.b.Join("lan", rig.New(t), "lan")
	m.b.Address(lan, "192.0.2.1/24", "2001:db8::1/64")
	for i, dst := range m.c.config.Addresses {
		exit := func(in rtnl.Link, from netip.Addr) int {
			routes, err := m.b.Handle.RouteGetWithOptions(dst.AsSlice(), &netlink.RouteGetOptions{IifIndex: in.Index, SrcAddr: from.AsSlice()})
			rig.Must(t, err)
			return routes[0].LinkIndex
		}
		behind := []netip.Addr{address("192.0.2.9"), address("2001:db8::9")}[i]
		if exit(lan, behind) != m.b.Named(rtnl.DefaultTunName).Index {
			t.Errorf("a packet from %v to %v does not go to mesh0", behind, dst)
		}
		if exit(m.ba, m.a.config.Addresses[i]) != m.bc.Index {
			t.Errorf("a packet from a port to %v does not take the route", dst)
		}
	}
}

func TestAddressesChangeLive(t *testing.T) {
	m := newChain(t)
	rig.Must(t, m.b.host.SetAddresses(nil))
	for _, f := range m.a.flows(m.c) {
		f.deliver("through a relay with no address")
	}
	rig.Must(t, m.b.host.SetAddresses(meshAddresses(8)))
	rig.Must(t, m.b.host.SetAddresses(meshAddresses(9)))
	for i, f := range m.b.flows(m.c) {
		if from := f.deliver("hello"); from != meshAddresses(9)[i] {
			t.Errorf("the packet came from %v", from)
		}
	}
	if addresses, _ := m.b.Addresses(m.b.Named(rtnl.DefaultTunName).Index); len(addresses) != 2 {
		t.Errorf("mesh0 has %v", addresses)
	}
}

func TestTunIsBatchedAndAllocatesNothing(t *testing.T) {
	m := newChain(t)
	tun, f := m.b.host.Tun(), m.b.flows(m.a)[0]
	f.send("first")
	m.b.readTun("first")
	for range 40 {
		f.send("more")
	}
	buffer, back, total := new(ReadBuffer), make([][]byte, 1), 0
	if allocs := testing.AllocsPerRun(9, func() {
		n, _ := tun.Read(buffer, 2, func(packet []byte) { back[0] = packet })
		total += n
		tun.Write(back...)
	}); allocs > 0 || total != 20 {
		t.Errorf("ten reads gave %d packets, with %v allocations each", total, allocs)
	}
	if flags, _ := unix.FcntlInt(uintptr(tun.FD()), unix.F_GETFD, 0); flags&unix.FD_CLOEXEC == 0 {
		t.Error("a child would inherit mesh0")
	}
}

func TestGatewaysAreSharedAndReleased(t *testing.T) {
	m := newChain(t)
	h := m.b.host
	expectEntries := func(want int) {
		t.Helper()
		if entries, err := m.b.Neighbours(); len(entries) != want || err != nil {
			t.Fatalf("%d neighbour entries, %v; want %d", len(entries), err, want)
		}
	}
	dst := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 77, 1, byte(i)}) }
	via := func(i int) NextHop { return NextHop{m.ba.Index, wire.MAC{2, 5: byte(i)}} }
	rig.Must(t, h.RemovePort(m.bc.Index))
	m.b.expectExit("10.77.0.3", rtnl.DefaultTunName)
	expectEntries(0)
	rig.Must(t, errors.Join(h.SetRoute(dst(0), via(0), 0), h.SetRoute(dst(1), via(0), 0), h.DeleteRoute(dst(0))))
	expectEntries(1)
	rig.Must(t, h.SetRoute(dst(1), via(1), 1400))
	expectEntries(1)
	if routes, _ := m.b.Handle.RouteGet(dst(1).AsSlice()); routes[0].MTU != 1400 {
		t.Errorf("the route is %+v", routes)
	}
	for i := range 254 {
		rig.Must(t, h.SetRoute(dst(i), via(i), 0))
	}
	if err := h.SetRoute(dst(254), via(254), 0); !errors.Is(err, ErrTooManyNextHops) {
		t.Errorf("the 255th next hop: %v", err)
	}
	for what, err := range map[string]error{
		"an outside address":     h.SetRoute(address("192.0.2.1"), via(0), 0),
		"no address":             h.Divert(netip.Addr{}, true),
		"a former port":          h.SetRoute(dst(0), NextHop{m.bc.Index, m.cb.MAC}, 0),
		"a broadcast next hop":   h.SetRoute(dst(0), NextHop{m.ba.Index, wire.Broadcast}, 0),
		"the loopback as a port": h.AddPort(1),
	} {
		if err == nil {
			t.Errorf("%s was accepted", what)
		}
	}
	expectEntries(254)
}

func TestLocalRoutesAndTUNPrefixes(t *testing.T) {
	s := newStation(t, rig.Enter(t), 1)
	lan, _ := s.Join("lan", rig.New(t), "lan")
	s.Address(lan, "192.0.2.2/24", "2001:db8::2/64")
	for _, dst := range []string{"10.0.0.0/8", "fd00::/8", "10.77.5.0/24", "fd77:0:0:5::/64"} {
		s.Route(dst, lan, "")
	}
	s.open()
	expect := func(exit string, dsts ...string) {
		t.Helper()
		for _, dst := range dsts {
			s.expectExit(dst, exit)
		}
	}
	expect(rtnl.DefaultTunName, "10.77.0.9", "fd77::9")
	expect("lan", "10.77.5.1", "fd77:0:0:5::1", "10.1.0.1", "fd01::1")
	if warnings := s.host.Warnings(); len(warnings) != 2 || !strings.Contains(warnings[0], "10.77.5.0/24") {
		t.Errorf("warnings: %q", warnings)
	}
	before := s.snapshot()

	world, remote := []string{"203.0.113.1", "2001:db8:9::1"}, []string{"198.51.100.1", "2001:db8:5::1"}
	rig.Must(t, s.host.SetTunPrefixes([]netip.Prefix{
		cidr("0.0.0.0/0"), cidr("::/0"), cidr("198.51.100.7/24"), cidr("2001:db8:5::/48"), cidr("192.0.2.0/25"), cidr("2001:db8::/80"),
	}))
	expect(rtnl.DefaultTunName, world...)
	defaults := []*netlink.Route{s.Route("0.0.0.0/0", lan, "192.0.2.1"), s.Route("::/0", lan, "2001:db8::1")}
	for _, prefer := range []bool{true, false} {
		for _, family := range families {
			rig.Must(t, s.host.PreferMeshDefault(family, prefer))
		}
		expect(map[bool]string{true: rtnl.DefaultTunName, false: "lan"}[prefer], world...)
		expect(rtnl.DefaultTunName, remote...)
		expect("lan", "192.0.2.9", "2001:db8::9")
	}
	forwarded, err := s.Handle.RouteGetWithOptions(address(remote[0]).AsSlice(), &netlink.RouteGetOptions{IifIndex: lan.Index, SrcAddr: address("192.0.2.9").AsSlice()})
	if err != nil || forwarded[0].LinkIndex != s.Named(rtnl.DefaultTunName).Index {
		t.Errorf("a LAN host's packets take %v, %v", forwarded, err)
	}
	rig.Must(t, errors.Join(s.host.SetTunPrefixes(nil), s.Handle.RouteDel(defaults[0]), s.Handle.RouteDel(defaults[1])))
	s.expectUnchanged(before)
}

func TestAVPNStartedLaterKeepsAllButTheMesh(t *testing.T) {
	s := newStation(t, rig.Enter(t), 1)
	s.open()
	rig.Must(t, errors.Join(
		s.host.SetTunPrefixes([]netip.Prefix{cidr("0.0.0.0/0"), cidr("198.51.100.0/24")}), s.host.PreferMeshDefault(rtnl.IPv4, true)))
	// What wg-quick does for AllowedIPs = 0.0.0.0/0.
	wg, _ := s.Join("wg0", rig.New(t), "wg0")
	route := s.Route("0.0.0.0/0", wg, "")
	rig.Must(t, s.Handle.RouteDel(route))
	route.Table = 51820
	tunnel, local := netlink.NewRule(), netlink.NewRule()
	tunnel.Invert, tunnel.Mark, tunnel.Table = true, 51820, 51820
	local.Table, local.SuppressPrefixlen = unix.RT_TABLE_MAIN, 0
	rig.Must(t, errors.Join(s.Handle.RouteAdd(route), s.Handle.RuleAdd(tunnel), s.Handle.RuleAdd(local)))
	s.expectExit("10.77.0.9", "wg0")

	_, err := s.host.Repair()
	rig.Must(t, err)
	s.expectExit("10.77.0.9", rtnl.DefaultTunName)
	s.expectExit("198.51.100.1", rtnl.DefaultTunName)
	s.expectExit("203.0.113.1", "wg0")
}

func TestGate(t *testing.T) {
	m := newChain(t)
	h, relayed, local := m.b.host, m.a.flows(m.c), m.a.flows(m.b)
	var want firewall.Blocked
	blocked := func(flows []flow, counter *uint64) {
		t.Helper()
		for _, f := range flows {
			f.send("blocked")
			*counter++
		}
		rig.Eventually(t, "the packets are counted", func() bool { return h.Blocked() == want })
	}
	pass := func(flows []flow) {
		t.Helper()
		for _, f := range flows {
			f.deliver("passed")
		}
	}
	rig.Must(t, h.SetAccess(firewall.Access{Closed: true, Allowed: []wire.MAC{m.cb.MAC}}))
	blocked(relayed, &want.Outsiders)
	blocked(local, &want.Outsiders)

	rig.Must(t, h.SetAccess(firewall.Access{Closed: true, Allowed: []wire.MAC{m.cb.MAC, m.ab.MAC}}))
	pass(relayed)
	pass(local)

	rig.Must(t, h.SetAccess(firewall.Access{Denied: []wire.MAC{m.ab.MAC}}))
	blocked(relayed, &want.Denied)
	pass(local)

	nft := m.b.nft()
	nft.FlushRuleset()
	rig.Must(t, nft.Flush())
	_, err := h.Repair()
	rig.Must(t, err)
	blocked(relayed, &want.Denied)

	rig.Must(t, h.SetAccess(firewall.Access{}))
	pass(relayed)
	if tables, err := nft.ListTables(); len(tables) > 0 || err != nil || h.Blocked() != want {
		t.Errorf("an empty ACL has tables %v, %v, and counts %+v", tables, err, h.Blocked())
	}
}
