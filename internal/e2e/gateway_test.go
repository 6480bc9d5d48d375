package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

var (
	everywhere = netip.MustParsePrefix("0.0.0.0/0")
	// farAway is the address of a test host that stands for the Internet.
	farAway = netip.MustParseAddr("198.51.100.1")
)

func addServer(t *testing.T, l *lab.Lab) *lab.Host {
	server, err := l.AddHost("server")
	must(t, err)
	must(t, server.AddAddress(farAway))
	return server
}

// addUplink gives a node a masquerading default route to the server.
func addUplink(t *testing.T, l *lab.Lab, node *lab.Node, server *lab.Host) *lab.Wire {
	uplink, err := l.Wire(node, server, netip.PrefixFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(8 * node.ID)}), 29))
	must(t, err)
	must(t, uplink.A.Route(everywhere))
	must(t, uplink.A.Masquerade())
	return uplink
}

// wantExit waits until the flow's datagrams reach the server through an uplink.
func wantExit(t *testing.T, flow *lab.Flow, uplink *lab.Wire) {
	t.Helper()
	began := time.Now()
	must(t, flow.AwaitSteady(t.Context(), calm, patience))
	for _, d := range flow.Since(began) {
		if d.Delivered() && d.From != uplink.A.IPv4 {
			t.Fatalf("a datagram came from %v, not from %v", d.From, uplink.A.IPv4)
		}
	}
}

func TestALANFailsOverToASecondGateway(t *testing.T) {
	t.Parallel()
	links := append(lab.Path(0, 1, 2, 3), lab.Path(0, 4, 5, 6, 7, 8)...)
	l := labtest.New(t, lab.Config{Links: links})
	laptop, err := l.AddHost("laptop")
	must(t, err)
	lan, err := l.Wire(l.Node(0), laptop, netip.MustParsePrefix("192.168.1.0/24"))
	must(t, err)
	must(t, lan.B.Route(everywhere))
	server := addServer(t, l)
	near, far := addUplink(t, l, l.Node(3), server), addUplink(t, l, l.Node(8), server)
	start(t, l.Node(0), "announce=192.168.1.0/24", "accept=0.0.0.0/0")
	gateways := []*lab.Node{l.Node(3), l.Node(8)}
	for _, gateway := range gateways {
		start(t, gateway, "announce=0.0.0.0/0", "accept=192.168.0.0/16")
		labtest.Await(t, patience, "the announcement", func() bool { return len(look(t, gateway).Status.Announced) == 1 })
	}
	startRest(t, l)
	awaitLinks(t, l, links)
	for _, gateway := range gateways { // traffic stays with the gateway that it starts on, so both must be known by then
		awaitPing(t, l.Node(0).Host, gateway.Numbered())
	}

	flow := steadyFlow(t, laptop, server, farAway)
	wantExit(t, flow, near)
	_, err = laptop.Transfer(t.Context(), server, farAway, lab.TransferOptions{Bytes: 1 << 20})
	must(t, err)
	wantRecovery(t, flow, 3*time.Second, near.Cut)
	wantExit(t, flow, far)
	awaitPing(t, laptop, farAway)
}

func TestAGatewayNamesWhatItLacksAndItsClientNamesIt(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	client, gateway, server := l.Node(0), l.Node(1), addServer(t, l)
	uplink, err := l.Wire(gateway, server, netip.MustParsePrefix("203.0.113.0/29"))
	must(t, err)
	must(t, uplink.A.Route(everywhere))
	start(t, client, "accept=0.0.0.0/0")
	start(t, gateway, "announce=0.0.0.0/0")
	labtest.Await(t, patience, "the client to show its gateway", func() bool { return len(look(t, client).Status.Gateways) == 1 })
	if said := look(t, client).StatusText() + client.Daemon.Log(); strings.Contains(said, "uplink") || strings.Contains(said, "Uplink") {
		t.Errorf("a healthy client says:\n%s", said)
	}

	// No host has this address, so only the gateway's own pings can show whether there is NAT.
	warned := func() bool {
		ping(t, client.Host, netip.MustParseAddr("198.51.100.99"), lab.PingOptions{Timeout: 200 * time.Millisecond})
		return strings.Contains(strings.Join(look(t, gateway).Status.Warnings, ""), "no NAT")
	}
	labtest.Await(t, patience, "the warning", warned)
	must(t, uplink.A.Masquerade())
	labtest.Await(t, patience, "the warning to end", func() bool { return !warned() })
	if n := strings.Count(gateway.Daemon.Log(), "no NAT"); n != 1 {
		t.Errorf("the warning was logged %d times", n)
	}
}

func TestAWorkingLocalDefaultRouteWinsAndWinsBack(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	server := addServer(t, l)
	own, gateway := addUplink(t, l, l.Node(0), server), addUplink(t, l, l.Node(1), server)
	start(t, l.Node(0), "accept=0.0.0.0/0")
	start(t, l.Node(1), "announce=0.0.0.0/0")
	awaitLinks(t, l, lab.Line(2))
	newFlow := func() *lab.Flow { return steadyFlow(t, l.Node(0).Host, server, farAway) }
	awaitUplink := func(works bool) {
		labtest.Await(t, patience, fmt.Sprint("the uplink to work: ", works), func() bool {
			uplinks := look(t, l.Node(0)).Status.Uplinks
			return len(uplinks) == 1 && uplinks[0].Works == works
		})
	}
	wantExit(t, newFlow(), own)
	must(t, own.Cut())
	awaitUplink(false)
	wantExit(t, newFlow(), gateway)
	must(t, own.Reconnect())
	awaitUplink(true)
	wantExit(t, newFlow(), own)
}

func TestAPrefixThatIsNotAcceptedIsNeitherInstalledNorLoggedOverAndOver(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	start(t, l.Node(0), "accept=192.168.0.0/16")
	start(t, l.Node(2), "announce=172.16.0.0/12")
	startRest(t, l)
	awaitPing(t, l.Node(0).Host, l.Node(2).Numbered())
	logged := func() int { return strings.Count(l.Node(0).Daemon.Log()+l.Node(1).Daemon.Log(), "\n") }
	before := logged()
	// Each request for another address floods the announcement anew.
	const floods = 25
	for i := range floods {
		ping(t, l.Node(2).Host, netip.AddrFrom4([4]byte{10, 77, 9, byte(1 + i)}), lab.PingOptions{Timeout: 40 * time.Millisecond})
	}
	labtest.Await(t, patience, "the floods", func() bool { return look(t, l.Node(0)).Counters.Events["signature_checks"] >= floods })
	if lines := logged() - before; lines > 2 {
		t.Errorf("%d lines were logged", lines)
	}
	if installed := strings.Join(footprint(t, l.Node(0)), "\n"); strings.Contains(installed, "172.16.") {
		t.Errorf("the prefix was installed:\n%s", installed)
	}
}
