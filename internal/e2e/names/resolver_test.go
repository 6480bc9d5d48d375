package names

import (
	"net"
	"strings"
	"testing"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

var transports = []string{"udp", "tcp"}

func awaitDrop(t *testing.T, node *lab.Node, reason control.Reason, n uint64) {
	t.Helper()
	labtest.Await(t, patience, "a drop as "+string(reason), func() bool { return look(t, node).Counters.Dropped[reason] == n })
}

func send(t *testing.T, host *lab.Host, network, server string, message []byte) {
	t.Helper()
	conn, err := dial(host, network, server)
	must(t, err)
	defer conn.Close()
	_, err = conn.Write(message)
	must(t, err)
}

// laptop -- barn ~~ relay ~~ tower -- provider
func TestALANResolvesThroughAGateway(t *testing.T) {
	l := newLine(t, 3)
	barn, relay, tower := l.Node(0), l.Node(1), l.Node(2)
	laptop, _ := attach(t, l, barn, "laptop", "192.168.1.0/24")
	provider, uplink := attach(t, l, tower, "provider", "203.0.113.0/24")
	must(t, uplink.Route(prefix("0.0.0.0/0")))
	serveDNS(t, provider, "198.51.100.1")
	serveDNS(t, tower.Host, "198.51.100.2") // as a dnsmasq would, before meshd starts
	start(t, barn, "barn", "announce=192.168.1.0/24", "accept=0.0.0.0/0", "encrypt=true")
	start(t, relay, "relay")
	towers := start(t, tower, "tower", "share_uplink=true")
	setServers(t, towers, "10.77.0.0", "203.0.113.2")
	serveDNS(t, barn.Host, "198.51.100.3") // and after

	if got := look(t, barn).Status.Resolver.String(); got != "10.77.0.0" {
		t.Errorf("the resolver is at %s", got)
	}
	awaitAnswer(t, laptop, "www.example", "198.51.100.1")
	for _, network := range transports {
		for _, host := range []*lab.Host{laptop, barn.Host, tower.Host} {
			expect(t, host, network, resolver, "TOWER.mesh.internal", "10.77.0.3")
			expect(t, host, network, resolver, "shed.mesh.internal", "NameError")
			expect(t, host, network, resolver, "www.example", "198.51.100.1")
		}
		expect(t, laptop, network, "192.168.1.1:53", "www.example", "198.51.100.3")
		expect(t, relay.Host, network, resolver, "www.example", "Refused") // it uses no gateway, and its host has no server
		expect(t, relay.Host, network, "10.77.0.1:5377", "barn.mesh.internal", "10.77.0.1")
		expect(t, relay.Host, network, "10.77.0.1:5377", "www.example", "Refused") // barn shares nothing
	}
	expect(t, laptop, "udp", resolver, "9.0.168.192.in-addr.arpa", "NameError")
	expect(t, tower.Host, "udp", resolver, "9.0.168.192.in-addr.arpa", "198.51.100.1")
	expect(t, laptop, "udp", resolver, "big.example", "truncated")
	expect(t, laptop, "tcp", resolver, "big.example", "198.51.100.1"+strings.Repeat("+", manyRecords-1))

	// The first server is silent, since no host has its address.
	setServers(t, towers, "203.0.113.9", "127.0.0.1")
	expect(t, laptop, "udp", resolver, "www.example", "198.51.100.2")

	send(t, laptop, "udp", resolver, []byte("junk"))
	send(t, laptop, "tcp", resolver, frame([]byte("junk")))
	awaitDrop(t, barn, control.DNSMalformed, 2)

	// The gateway's firewall stops the uplink's packets for mesh addresses, but not those of a LAN that it does not announce.
	office, _ := attach(t, l, tower, "office", "192.168.9.0/24")
	send(t, office, "udp", resolver, []byte("junk"))
	awaitDrop(t, tower, control.DNSStranger, 1)
	for _, network := range transports {
		for server, stranger := range map[string]*lab.Host{"10.77.0.3:5377": office, "203.0.113.1:5377": provider} {
			if got := ask(t, stranger, network, server, "barn.mesh.internal"); !strings.Contains(got, "connection refused") {
				t.Errorf("%s asks %s over %s: %s", stranger.Name, server, network, got)
			}
		}
	}
}

func TestWithoutAGatewayTheHostsServersAreAsked(t *testing.T) {
	l := newLine(t, 2)
	barn := l.Node(0)
	laptop, _ := attach(t, l, barn, "laptop", "192.168.1.0/24")
	router, _ := attach(t, l, barn, "router", "192.168.2.0/24")
	serveDNS(t, router, "198.51.100.1")
	servers := start(t, barn, "barn", "announce=192.168.1.0/24")
	setServers(t, servers, "192.168.2.2")
	expect(t, laptop, "udp", resolver, "www.example", "198.51.100.1")

	var held []net.Conn
	for range 9 {
		conn, err := dial(laptop, "tcp", resolver)
		must(t, err)
		held = append(held, conn)
	}
	awaitDrop(t, barn, control.DNSLimited, 1)
	expect(t, barn.Host, "tcp", resolver, "barn.mesh.internal", "10.77.0.1") // one client's connections leave room for another's
	for _, conn := range held {
		must(t, conn.Close())
	}
	labtest.Await(t, patience, "room for a connection", func() bool { return ask(t, laptop, "tcp", resolver, "barn.mesh.internal") == "10.77.0.1" })

	// A new TUN has a new index, to which the sockets must move.
	_, err := barn.Run(t.Context(), "ip", "link", "delete", "mesh0")
	must(t, err)
	labtest.Await(t, patience, "an answer over TCP", func() bool { return ask(t, laptop, "tcp", resolver, "www.example") == "198.51.100.1" })

	setServers(t, servers, "127.0.0.1") // nothing listens there
	expect(t, laptop, "udp", resolver, "www.example", "ServerFailure")
}

func TestASecondGatewayAnswersForOneThatHasGone(t *testing.T) {
	l := newLine(t, 3)
	barn, gateways := l.Node(1), map[string]*lab.Node{"198.51.100.1": l.Node(0), "198.51.100.2": l.Node(2)}
	start(t, barn, "barn", "accept=0.0.0.0/0")
	for answer, gateway := range gateways {
		provider, uplink := attach(t, l, gateway, "provider"+gateway.Name, "203.0.113.0/24")
		must(t, uplink.Route(prefix("0.0.0.0/0")))
		serveDNS(t, provider, answer)
		setServers(t, start(t, gateway, gateway.Name, "share_uplink=true"), "203.0.113.2")
		labtest.Await(t, patience, "the uplink", func() bool { return len(look(t, gateway).Status.Announced) > 0 })
		awaitAnswer(t, barn.Host, gateway.Name+".mesh.internal", gateway.Numbered().String())
	}
	var used *lab.Node
	labtest.Await(t, patience, "a gateway's answer", func() bool {
		used = gateways[ask(t, barn.Host, "udp", resolver, "www.example")]
		return used != nil
	})
	used.Daemon.Kill()
	labtest.Await(t, patience, "the other's answer", func() bool { return gateways[ask(t, barn.Host, "udp", resolver, "www.example")] != nil })
}

func TestTheResolverMovesWithThePrefix(t *testing.T) {
	barn := newLine(t, 2).Node(0)
	daemon, err := barn.StartDaemon(lab.DaemonOptions{Binary: labtest.Meshd(t), Set: []string{"name=barn", "resolv_conf=", "ipv4_prefix=172.20.6.64/26"}})
	must(t, err)
	must(t, daemon.AwaitReady(t.Context()))
	status := look(t, barn).Status
	if status.Resolver.String() != "172.20.6.64" {
		t.Errorf("the resolver is at %v", status.Resolver)
	}
	for _, network := range transports {
		expect(t, barn.Host, network, "172.20.6.64:53", "barn.mesh.internal", status.Addresses[0].String())
	}
}
