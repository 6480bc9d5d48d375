package strategies

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

func (m mesh) capture(node int) *lab.Capture {
	m.t.Helper()
	capture, err := m.Node(node).Radio().Capture()
	must(m.t, err)
	return capture
}

// readable counts the captured frames that show a flow's payload, which repeats a number of four bytes.
func readable(c *lab.Capture) (n int) {
	const period, span = 4, 64
	for _, f := range slices.Concat(c.Frames(wire.EtherIPv4), c.Frames(wire.EtherIPv6), c.Frames(wire.EtherMesh)) {
		if kind, _, _ := wire.Open(f.Payload); f.Type == wire.EtherMesh && kind != wire.KindData {
			continue // the probes of a link's MTU are padded with zeros
		}
		for b := f.Payload; len(b) >= span+period; b = b[1:] {
			if bytes.Equal(b[:span], b[period:span+period]) {
				n++
				break
			}
		}
	}
	return n
}

// plain counts the captured IP packets from or to node 0's mesh addresses.
func (m mesh) plain(c *lab.Capture) (n int) {
	own := m.addresses(0)
	for _, f := range slices.Concat(c.Frames(wire.EtherIPv4), c.Frames(wire.EtherIPv6)) {
		if p, _ := ip.Parse(f.Payload); slices.Contains(own, p.Src) || slices.Contains(own, p.Dst) {
			n++
		}
	}
	return n
}

func (m mesh) expectUnreadable(c *lab.Capture) {
	m.t.Helper()
	if n, all := readable(c), len(c.Frames(wire.EtherMesh)); n > 0 || all == 0 {
		m.t.Errorf("the relay can read %d frames; it saw %d of meshd's", n, all)
	}
}

func TestARelaySeesNoPlaintextUnderAnyStrategy(t *testing.T) {
	for _, strategy := range []string{"trusted", "reliable", "priced", "split"} {
		t.Run(strategy, func(t *testing.T) {
			links := lab.Line(4)
			m := newMesh(t, links)
			capture := m.capture(1)
			m.start(0, "encrypt = true\nsplit.interval = 2", "strategy="+strategy)
			m.startRest()
			m.awaitLinks(links)
			for _, ends := range [][2]int{{0, 3}, {3, 0}} {
				flow := m.flow(ends[0], ends[1], lab.FlowOptions{})
				m.awaitDelivery(flow)
				m.expectAll(flow)
			}
			m.transfer(0, 3)
			m.expectUnreadable(capture)
			if n := m.plain(capture); n > 0 {
				t.Errorf("the relay saw %d plain packets", n)
			}
			if routes := m.command(0, "routes"); !strings.Contains(routes, "encrypted") || !m.route(3, "default").Encrypted {
				t.Errorf("the routes are:\n%s", routes)
			}
			if trace := m.command(0, "trace", "D"); !strings.Contains(trace, "strategy, encrypted:") {
				t.Errorf("the trace is:\n%s", trace)
			}
		})
	}
}

func TestTrafficThroughAGatewayIsEncryptedUnaskedAndSoAreItsErrors(t *testing.T) {
	links := lab.Line(3)
	m := newMesh(t, links)
	server, err := m.AddHost("server")
	must(t, err)
	farAway := netip.MustParseAddr("198.51.100.1")
	must(t, server.AddAddress(farAway))
	uplink, err := m.Wire(m.Node(2), server, netip.MustParsePrefix("203.0.113.0/29"))
	must(t, err)
	must(t, uplink.A.Route(netip.MustParsePrefix("0.0.0.0/0")))
	must(t, uplink.A.Masquerade())
	capture := m.capture(1)
	m.start(0, "[[class]]\nport = 7000", "accept=0.0.0.0/0")
	m.start(2, "", "announce=0.0.0.0/0")
	m.startRest()
	m.awaitLinks(links)
	m.await("the announcement", func() bool { return len(m.look(2).Status.Announced) == 1 })

	flow, err := m.Node(0).Flow(server, farAway, lab.FlowOptions{})
	must(t, err)
	m.awaitDelivery(flow)
	m.expectAll(flow)
	// The gateway now has kernel routes for its own packets to the client, and the errors below must not take them.
	for _, addr := range m.addresses(0) {
		_, err := m.Node(2).Ping(t.Context(), addr, lab.PingOptions{})
		must(t, err)
	}
	for _, addr := range m.addresses(2) {
		refused, err := m.Node(0).Flow(server, addr, lab.FlowOptions{Label: lab.Label{Port: 7000}}) // so nobody listens at the gateway
		must(t, err)
		m.await(fmt.Sprint("an error from ", addr), func() bool { return len(refused.Errors()) > 0 })
		refused.Stop()
	}
	m.expectUnreadable(capture)
	if m.plain(capture) == 0 {
		t.Error("the ping between the two nodes' own addresses did not travel plain")
	}
}

func TestEncryptOnReloadKeepsPlainPacketsOutAndStillRelaysThem(t *testing.T) {
	links := lab.Line(3)
	m := newMesh(t, links)
	m.startRest()
	m.awaitLinks(links)
	capture := m.capture(1)
	own, others := m.flow(1, 2, lab.FlowOptions{}), m.flow(0, 2, lab.FlowOptions{Size: 8})
	m.awaitDelivery(own)
	if readable(capture) == 0 {
		t.Fatal("not even plain packets can be read")
	}
	m.reload(1, "encrypt = true")
	capture = m.capture(2)
	m.awaitDelivery(own)
	m.awaitDelivery(others)
	m.expectUnreadable(capture)
	if n := m.count(0, "wrapped_frames_sent"); n > 0 {
		t.Errorf("a node whose packets are only relayed wrapped %d", n)
	}

	dropped := func() uint64 { return m.look(1).Counters.Dropped["unencrypted"] }
	for _, to := range []wire.MAC{m.Node(1).MAC(), wire.Broadcast} {
		before := dropped()
		ping := ip.Echo(m.Node(0).Numbered(), m.Node(1).Numbered(), 1, 64)
		must(t, m.Node(0).Radio().Send(wire.Envelope{To: to, Type: wire.EtherIPv4, Payload: ping}))
		m.await(fmt.Sprint("a plain packet to ", to, " to be dropped"), func() bool { return dropped() > before })
	}

	m.reload(1, "")
	capture = m.capture(2)
	m.await("plain packets again", func() bool { return readable(capture) > 0 })
	m.transfer(0, 1)
}

func TestAnEncryptedPairHealsWhenEitherDaemonRestarts(t *testing.T) {
	links := lab.Line(3)
	m := newMesh(t, links)
	m.start(0, "encrypt = true")
	m.startRest()
	flow := m.flow(0, 2, lab.FlowOptions{})
	for _, node := range []int{2, 0} {
		m.awaitDelivery(flow)
		must(t, m.Node(node).Daemon.Restart(t.Context()))
	}
	m.awaitDelivery(flow)
	if n := flow.Duplicates(); n > 0 {
		t.Errorf("%d datagrams came twice", n)
	}
}
