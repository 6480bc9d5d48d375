package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/udplink"
)

func TestTwoIslandsJoinedThroughNATRouteRoundAFarDropper(t *testing.T) {
	t.Parallel()
	for _, strategy := range []string{"trusted", "reliable", "priced", "split"} {
		t.Run(strategy, func(t *testing.T) {
			t.Parallel()
			links := slices.Concat(lab.Path(0, 1), lab.Path(2, 3, 4), lab.Path(2, 5, 6, 7, 4))
			l := labtest.New(t, lab.Config{Links: links})
			i := joinThroughNAT(t, l, 1, 2)
			source, dropper, sink := l.Node(0), l.Node(3), l.Node(4)
			start(t, i.hub, "listen=:7447", "bank.serve=true")
			start(t, i.home, fmt.Sprint("peers=", i.wan.B.IPv4, ":7447"))
			start(t, source, "strategy="+strategy, fmt.Sprintf("priced.bank=%q", look(t, i.hub).Status.ID))
			startRest(t, l)
			awaitLinks(t, l, links)
			awaitPing(t, i.home.Host, i.hub.Numbered())

			flow := steadyFlow(t, source.Host, sink, sink.Numbered())
			if !slices.ContainsFunc(look(t, source).Routes, func(r control.Route) bool {
				return r.Destination == sink.Numbered().String() && string(r.Strategy) == strategy
			}) {
				t.Errorf("the routes are %+v", look(t, source).Routes)
			}
			wantRecovery(t, flow, 10*time.Second, misbehave(t, dropper, lab.Conduct{Drop: 1}))
			if sent, err := dropper.Sent(); err != nil || sent.Dropped.Frames == 0 {
				t.Errorf("the flow never met the dropper: %+v, %v", sent, err)
			}
			must(t, dropper.Behave()) // TCP's answers would have to find their own way round it first
			for _, addr := range look(t, sink).Status.Addresses {
				_, err := source.Transfer(t.Context(), sink, addr, lab.TransferOptions{Bytes: 256 << 10})
				must(t, err)
			}
			wantNoConviction(t, l, dropper)
		})
	}
}

func TestAHubRelaysBetweenItsManyDiallers(t *testing.T) {
	t.Parallel()
	const spokes = 6 // enough for the hub's interface to count as dense
	i := internet{Lab: labtest.New(t, lab.Config{Links: lab.Line(1 + spokes)}), t: t}
	hub := i.Node(0)
	i.run(hub, listens)
	for _, spoke := range i.Nodes()[1:] {
		wire, err := i.Wire(hub, spoke, netip.PrefixFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(8 * spoke.ID)}), 29))
		must(t, err)
		i.run(spoke, peerAt(wire.A.IPv4))
	}
	labtest.Await(t, patience, "every link", func() bool { return look(t, hub).Status.Neighbors == spokes })
	for _, spoke := range i.Nodes()[2:] {
		awaitPing(t, spoke.Host, i.Node(spoke.ID-1).Numbered())
	}
	_, err := i.Node(1).Transfer(t.Context(), i.Node(spokes), i.Node(spokes).Numbered(), lab.TransferOptions{Bytes: 1 << 20})
	must(t, err)
	if n := look(t, i.Node(1)).Status.Neighbors; n != 1 {
		t.Errorf("a spoke has %d neighbours", n)
	}
	wantNoConviction(t, i.Lab)
}

func TestFullSizePacketsCrossANarrowPathToAMultihomedListener(t *testing.T) {
	t.Parallel()
	for _, second := range []netip.Addr{farAway, netip.MustParseAddr("2001:db8:3::1")} {
		t.Run(second.String(), func(t *testing.T) {
			i := twoSites(t)
			changeLink(t, i.hub.Host, i.wan.B.Name, func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1280) })
			changeLink(t, i.home.Host, i.lan.B.Name, func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1280) })
			must(t, i.hub.AddAddress(second))
			i.run(i.hub, listens)
			i.run(i.home, peerAt(second))
			awaitPing(t, i.home.Host, i.hub.Numbered())
			if outcome := ping(t, i.home.Host, i.hub.Numbered(), lab.PingOptions{Size: 1472, DontFragment: true}); outcome != lab.Replied {
				t.Errorf("a packet of 1500 bytes got %s", outcome)
			}
			for _, node := range []*lab.Node{i.home, i.hub} {
				if made := fragmentsMade(t, node); made != 0 {
					t.Errorf("%s made %d IP fragments", node.Name, made)
				}
			}
			i.awaitSaid(i.home, fmt.Sprint("at ", netip.AddrPortFrom(second, 7447)))
		})
	}
}

func fragmentsMade(t *testing.T, node *lab.Node) (made int) {
	var snmp, snmp6 []byte
	must(t, node.Do(func() (err error) {
		if snmp, err = os.ReadFile("/proc/thread-self/net/snmp"); err == nil {
			snmp6, err = os.ReadFile("/proc/thread-self/net/snmp6")
		}
		return err
	}))
	lines, pairs := strings.Split(string(snmp), "\n"), strings.Fields(string(snmp6))
	var made6 int
	_, err := fmt.Sscan(strings.Fields(lines[1])[slices.Index(strings.Fields(lines[0]), "FragCreates")]+" "+pairs[slices.Index(pairs, "Ip6FragCreates")+1], &made, &made6)
	must(t, err)
	return made + made6
}

func TestALinkOverUDPOutlastsAMoveRestartsAndMeddling(t *testing.T) {
	i := twoSites(t)
	before := footprint(t, i.hub)
	i.run(i.hub, listens)
	i.run(i.home, peerAt(i.wan.B.IPv4))
	flow := steadyFlow(t, i.home.Host, i.hub, i.hub.Numbered())
	i.awaitSaid(i.hub, fmt.Sprint("at ", i.wan.A.IPv4))

	// The kernel forgets what it masqueraded under an address that it loses.
	wantRecovery(t, flow, time.Second, func() error {
		changeLink(t, i.router, i.wan.A.Name, func(l netlink.Link) error {
			old, _ := netlink.ParseAddr(i.wan.A.IPv4.String() + "/29")
			moved, _ := netlink.ParseAddr("203.0.113.5/28")
			must(t, netlink.AddrAdd(l, moved))
			return netlink.AddrDel(l, old)
		})
		return nil
	})
	i.awaitSaid(i.hub, "at 203.0.113.5:")
	if log := i.hub.Daemon.Log(); !strings.Contains(log, "has moved") || strings.Contains(log, "has ended") {
		t.Errorf("the link did not simply move:\n%s", log)
	}
	for _, node := range []*lab.Node{i.hub, i.home} {
		wantRecovery(t, flow, 5*time.Second, func() error {
			node.Daemon.Kill()
			return node.Daemon.Restart(t.Context())
		})
	}
	for _, meddle := range []func(netlink.Link) error{netlink.LinkSetDown, netlink.LinkDel} {
		wantRecovery(t, flow, 5*time.Second, func() error {
			changeLink(t, i.hub.Host, rtnl.UDPDeviceName, meddle)
			return nil
		})
	}
	must(t, i.hub.Daemon.Stop())
	if diff := cmp.Diff(before, footprint(t, i.hub)); diff != "" {
		t.Errorf("the host has changed (-before +after):\n%s", diff)
	}
}

func TestDatagramsStayOutOfAMeshThatOffersTheirDestination(t *testing.T) {
	i := twoSites(t)
	hubs := netip.MustParseAddr("198.51.100.2")
	must(t, i.hub.AddAddress(hubs))
	server := addServer(t, i.Lab)
	addUplink(t, i.Lab, i.hub, server)
	i.run(i.hub, listens+`announce = ["0.0.0.0/0", "198.51.100.0/24"]`)
	i.run(i.home, peerAt(hubs)+`accept = ["0.0.0.0/0"]`)
	awaitPing(t, i.home.Host, i.hub.Numbered())
	labtest.Await(t, patience, "the mesh to take the hub's range", func() bool { return leadsIntoMesh(t, i.home.Do, hubs) })
	steadyFlow(t, i.home.Host, server, farAway).Stop()

	// With no uplink the datagrams have nowhere to go but the mesh's default route, and must not.
	must(t, i.home.Do(func() error { return netlink.RouteDel(&netlink.Route{Gw: i.lan.A.IPv4.AsSlice()}) }))
	labtest.Await(t, patience, "a datagram to be refused", func() bool {
		ping(t, i.home.Host, farAway, lab.PingOptions{Timeout: 100 * time.Millisecond})
		return look(t, i.home).Counters.Dropped[control.Reason(udplink.SendFailed)] > 0
	})
	must(t, i.lan.B.Route(everywhere))
	awaitPing(t, i.home.Host, farAway)

	// Another program's datagram to that port does go through the mesh, and is refused there.
	refused := func() uint64 { return look(t, i.hub).Counters.Dropped[control.Reason(udplink.ThroughMesh)] }
	if n := refused(); n > 0 {
		t.Errorf("%d of the link's datagrams came through the mesh", n)
	}
	must(t, i.home.Do(func() error {
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(hubs, 7447)))
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write([]byte("through the mesh"))
		return err
	}))
	labtest.Await(t, patience, "the refusal", func() bool { return refused() == 1 })
}

func TestPeersAreNamedReloadedAndExplained(t *testing.T) {
	i := twoSites(t)
	key := filepath.Join(i.Dir(), "mesh.key")
	must(t, os.WriteFile(key, []byte("q3Zk0R7vXw1bT9mYc+Lh5GdN2sJf8AeU/iP4oKx6WnE="), 0o600))
	closed := fmt.Sprintf("mesh_key_file = %q\n", key)
	// The name's IPv6 address leads to the router, where nothing listens.
	meshd := withHosts(t, fmt.Sprintf("%v hub.test\n%v hub.test\n", i.wan.A.IPv6, i.wan.B.IPv4))
	i.run(i.hub, listens)
	i.runBinary(i.home, meshd, closed+`peers = ["hub.test:7447", "unknown.test:7447"]`)
	i.awaitSaid(i.hub, "anyone who can reach the UDP port")
	i.awaitSaid(i.home, "the peer unknown.test:7447 cannot be resolved")
	i.awaitSaid(i.home, "the peer hub.test:7447 does not have the same mesh key")

	must(t, i.hub.Daemon.Stop())
	var squatter net.PacketConn
	must(t, i.hub.Do(func() (err error) {
		squatter, err = net.ListenPacket("udp", ":7448")
		return err
	}))
	i.run(i.hub, closed+`listen = "0.0.0.0:7448"`)
	i.awaitSaid(i.hub, "cannot listen on 0.0.0.0:7448: address already in use")
	must(t, squatter.Close())
	i.reload(i.home, closed+`peers = ["hub.test:7448"]`)
	i.awaitSaid(i.home, fmt.Sprintf("hub.test:7448 is linked at %v:7448", i.wan.B.IPv4))
	awaitPing(t, i.home.Host, i.hub.Numbered())
	if warnings := slices.Concat(look(t, i.home).Status.Warnings, look(t, i.hub).Status.Warnings); len(warnings) > 0 {
		t.Errorf("the warnings are %q", warnings)
	}
	if up := metric(t, i.home, `meshd_udp_peer_up{peer="hub.test:7448"}`); up != 1 {
		t.Errorf("the metric is %v", up)
	}

	i.reload(i.hub, closed+`interfaces = ["radio0"]`)
	labtest.Await(t, patience, "the TAP and the link to go", func() bool {
		hub := look(t, i.hub).Status
		return hub.UDP == nil && len(hub.Interfaces) == 1 && hub.Interfaces[0].Name == "radio0" && look(t, i.home).Status.UDP.Links == 0
	})
	i.reload(i.hub, closed+"interfaces = [\"radio0\", \"mesh*\"]\nlisten = \":7448\"")
	awaitPing(t, i.home.Host, i.hub.Numbered())
	if used := look(t, i.hub).Status.Interfaces; len(used) != 2 {
		t.Errorf("the interfaces are %+v", used)
	}
}
