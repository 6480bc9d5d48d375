package lab_test

import (
	"net/netip"
	"testing"
	"time"

	"meshd/internal/lab"
)

func prefixes(texts ...string) (parsed []netip.Prefix) {
	for _, text := range texts {
		parsed = append(parsed, netip.MustParsePrefix(text))
	}
	return parsed
}

func TestLANHostReachesAServerThroughAGateway(t *testing.T) {
	l := routed(t, lab.Config{Links: lab.Line(2)})
	gateway, everywhere := l.Node(0), prefixes("0.0.0.0/0", "::/0")
	laptop, err := l.AddHost("laptop")
	must(t, err)
	server, err := l.AddHost("server")
	must(t, err)
	lan, err := l.Wire(gateway, laptop, prefixes("192.168.1.0/24", "fd01::/64")...)
	must(t, err)
	uplink, err := l.Wire(gateway, server, prefixes("198.51.100.0/24", "2001:db8::/64")...)
	must(t, err)
	must(t, lan.B.Route(everywhere...))
	must(t, uplink.A.Masquerade())
	if uplink.A.Name != "eth1" || gateway.IPv4() != gateway.Numbered() || server.IPv4().String() != "198.51.100.2" {
		t.Errorf("the uplink is %s, the gateway %v and the server %v", uplink.A.Name, gateway.IPv4(), server.IPv4())
	}

	for to, outside := range map[netip.Addr]netip.Addr{server.IPv4(): uplink.A.IPv4, server.IPv6(): uplink.A.IPv6} {
		flow, err := laptop.Flow(server, to, lab.FlowOptions{Count: 1})
		must(t, err)
		_, err = flow.AwaitDelivery(t.Context(), time.Time{}, patience)
		if must(t, err); flow.Datagrams()[0].From != outside {
			t.Errorf("the server saw %v, want %v", flow.Datagrams()[0].From, outside)
		}

		must(t, uplink.Cut())
		ping(t, laptop, to, lab.PingOptions{}, lab.TimedOut)
		must(t, uplink.Reconnect())
		ping(t, laptop, to, lab.PingOptions{}, lab.Replied)

		must(t, gateway.BlockForwarding())
		ping(t, laptop, to, lab.PingOptions{}, lab.TimedOut)
		ping(t, gateway.Host, to, lab.PingOptions{}, lab.Replied)
		must(t, gateway.AllowForwarding())
		ping(t, laptop, to, lab.PingOptions{}, lab.Replied)
	}
}
