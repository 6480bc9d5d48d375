package selftest

import (
	"net/netip"
	"testing"

	"meshd/internal/kernel"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire/ip"
)

func TestQueriesForTheResolverAreLeftWhileItRuns(t *testing.T) {
	first, last := netip.MustParseAddr("10.77.0.0"), netip.MustParseAddr("10.77.255.255")
	tester := &Tester{ends: []kernel.ProbeEnds{{Unrouted: first, Routed: last}}, token: [tokenSize]byte{1, 2, 3}, exits: make([]rtnl.Link, 1)}
	for port, want := range map[uint16]bool{53: false, probePort: true} {
		packet := ip.Datagram{Src: netip.AddrPortFrom(last, probePort), Dst: netip.AddrPortFrom(first, port)}.Packet(64)
		if got := tester.Takes(packet); got != want {
			t.Errorf("a packet for port %d is taken: %v", port, got)
		}
	}
}
