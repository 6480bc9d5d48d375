package forward_test

import (
	"bytes"
	"net/netip"
	"testing"

	"meshd/internal/proto/discovery"
	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire/ip"
)

func TestARelayDoesTheKernelsWorkOnPacketsThatBypassIt(t *testing.T) {
	m, a, b, c := chain(t)
	a.Forwarder.Packet(pt.UDP(a.Addr(), c.Addr(), 1), 0)
	m.Run(discovery.RetryStep)
	b.Forwarder.SetBypass(true, false)

	packet := pt.UDP(a.Addr(), c.Addr(), 2)
	for range 63 {
		b.Forwarder.Packet(packet, 0)
		m.Run(discovery.RetryStep)
		sent, _ := ip.Parse(packet)
		packet = c.Plain[len(c.Plain)-1]
		got, _ := ip.Parse(packet)
		pt.Equal(t, "its time to live", got.TTL, sent.TTL-1)
		pt.Equal(t, "it is otherwise sound", got.Routable() && bytes.Equal(got.Transport, sent.Transport), true)
	}

	relayed := len(c.Plain)
	b.Forwarder.Packet(packet, 0)
	m.Run(discovery.RetryStep)
	expired, _ := ip.Parse(packet)
	pt.Equal(t, "errors that reached the source", len(a.Plain), 1)
	pt.Equal(t, "it says why", bytes.Equal(a.Plain[0], expired.Error(b.Addr(), ip.TimeExceeded)), true)

	damaged := pt.UDP(netip.MustParseAddr("10.77.0.200"), c.Addr(), 3)
	damaged[10]++
	b.Forwarder.Packet(damaged, 0)
	m.Run(discovery.RetryStep)
	pt.Equal(t, "damaged headers", b.Dropped(output.Malformed), 1)
	pt.Equal(t, "packets relayed since", len(c.Plain), relayed)
}
