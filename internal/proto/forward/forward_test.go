package forward_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire/ip"
)

var nobody, outside = netip.MustParseAddr("10.77.0.9"), netip.MustParseAddr("192.0.2.1")

func chain(t *testing.T) (m *pt.Mesh, a, b, c *pt.Node) {
	m = pt.NewMesh(t)
	a, b, c = m.Node("a", pt.Forward), m.Node("b", pt.Forward), m.Node("c", pt.Forward)
	m.Join(a, b, c)
	return m, a, b, c
}

// refusedWith checks that a node's TUN has had one ICMP error about a packet, and nothing else.
func refusedWith(t *testing.T, n *pt.Node, packet []byte, problem ip.Problem) {
	t.Helper()
	p, _ := ip.Parse(packet)
	pt.Equal(t, "packets for the TUN", len(n.TUN), 1)
	pt.Equal(t, "it is the right error", bytes.Equal(n.TUN[0], p.Error(n.Addr(), problem)), true)
}

func TestPacketsAreHeldAndThenReleasedInOrder(t *testing.T) {
	m, a, b, c := chain(t)
	packets := [][]byte{pt.UDP(a.Addr(), c.Addr(), 1), pt.UDP(a.Addr(), c.Addr(), 2)}
	for _, p := range packets {
		buffer := slices.Clone(p)
		a.Forwarder.Packet(buffer, 0)
		clear(buffer) // the driver reuses it
	}
	pt.Equal(t, "held at first", a.Forwarder.Held(), 2)

	m.Run(discovery.RetryStep)
	pt.Equal(t, "held in the end", a.Forwarder.Held(), 0)
	pt.Equal(t, "both reached the next hop in order", slices.EqualFunc(b.Plain, packets, bytes.Equal), true)
	pt.Equal(t, "the kernel's next hop", a.Kernel[c.Addr()].Via, b.Station)
	pt.Equal(t, "floods", a.Counted(output.Floods), 1)
}

func TestSenderIsToldUnreachableOncePatienceEnds(t *testing.T) {
	m, a, _, _ := chain(t)
	packet := pt.UDP(a.Addr(), nobody, 1)
	a.Forwarder.Packet(packet, 0)
	m.Run(a.Seeker.Patience() - forward.HoldPeriod)
	pt.Equal(t, "errors before then", len(a.TUN), 0)

	m.Run(2 * forward.HoldPeriod)
	refusedWith(t, a, packet, ip.Unreachable)
	pt.Equal(t, "failed discoveries", a.Counted(output.FailedDiscoveries), 1)
}

func TestUnacceptedDestinationIsProhibitedAtOnce(t *testing.T) {
	m, a, _, _ := chain(t)
	packet := pt.UDP(a.Addr(), outside, 1)
	a.Forwarder.Packet(packet, 0)
	m.Run(pt.Moment)
	refusedWith(t, a, packet, ip.Prohibited)
	pt.Equal(t, "floods", a.Counted(output.Floods), 0)
}

func TestOneHostCannotFillTheHold(t *testing.T) {
	_, a, _, c := chain(t)
	for range 600 {
		a.Forwarder.Packet(pt.UDP(a.Addr(), nobody, 1), 0)
	}
	a.Forwarder.Packet(pt.UDP(a.Addr(), c.Addr(), 1), 0)
	pt.Equal(t, "held", a.Forwarder.Held(), 512+1)
	pt.Equal(t, "dropped", a.Dropped(output.HoldFull), 600-512)
}

func TestRelayDoesNotFloodForAnothersPacket(t *testing.T) {
	m, a, b, _ := chain(t)
	b.Forwarder.Packet(pt.UDP(a.Addr(), nobody, 1), 0)
	m.Run(2 * time.Second)
	pt.Equal(t, "floods", b.Counted(output.Floods), 0)
	pt.Equal(t, "dropped", b.Dropped(output.NoRoute), 1)
}

func TestPacketForAnAnnouncedNetworkTravelsWrapped(t *testing.T) {
	m, a, b, c := chain(t)
	network := []netip.Prefix{address.Subnet(outside)}
	a.Plan.Accept = network
	c.Self.Configure(local.Settings{Announce: network})
	packet := pt.UDP(a.Addr(), outside, 1)
	a.Forwarder.Packet(packet, 0)
	m.Run(discovery.RetryStep)
	pt.Equal(t, "frames relayed, two of them the handshake's", b.Counted(output.WrappedRelayed), 3)
	pt.Equal(t, "it came out whole", slices.EqualFunc(c.TUN, [][]byte{packet}, bytes.Equal), true)
}

func TestAHoldThatAScanHasFilledTakesOtherPackets(t *testing.T) {
	m, a, b, c := chain(t)
	sweep := func(next netip.Addr) {
		for range 3000 {
			a.Forwarder.Packet(pt.UDP(a.Addr(), next, 1), 0)
			next = next.Next()
		}
	}
	packet := pt.UDP(a.Addr(), c.Addr(), 1)
	a.Peers.Learn(a.LinkTo(b), c.Self.Statement())
	far := netip.AddrFrom4([4]byte{10, 77, c.Addr().As4()[2]&128 ^ 128, 0}) // in the other half of the mesh prefix
	sweep(far)
	a.Forwarder.Packet(packet, 0)
	sweep(far)
	m.Run(time.Second)
	pt.Equal(t, "it reached the next hop", slices.ContainsFunc(b.Plain, func(p []byte) bool { return bytes.Equal(p, packet) }), true)
}
