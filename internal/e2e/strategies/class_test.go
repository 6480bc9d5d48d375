package strategies

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/lab"
)

const markedPort = 7000

// probe is a kind of UDP traffic.
type probe struct {
	port, mark, dscp, size int
	connected              bool
}

// open returns what sends one datagram of the probe's, always from the same socket.
func (p probe) open(t *testing.T, from *lab.Host, to netip.Addr) (send func()) {
	t.Helper()
	network, target := "udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, uint16(p.port)))
	level, class := unix.SOL_IP, unix.IP_TOS
	if to.Is6() {
		network, level, class = "udp6", unix.SOL_IPV6, unix.IPV6_TCLASS
	}
	label := func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) {
			err = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, p.mark), unix.SetsockoptInt(int(fd), level, class, p.dscp<<2))
		})
		return errors.Join(controlErr, err)
	}
	var dialled net.Conn
	var loose net.PacketConn
	must(t, from.Do(func() (err error) {
		if p.connected {
			dialled, err = (&net.Dialer{Control: label}).Dial(network, target.String())
		} else {
			loose, err = (&net.ListenConfig{Control: label}).ListenPacket(context.Background(), network, ":0")
		}
		return err
	}))
	payload := make([]byte, max(p.size, 1))
	if p.connected {
		t.Cleanup(func() { dialled.Close() })
		return func() { _, err := dialled.Write(payload); must(t, err) }
	}
	t.Cleanup(func() { loose.Close() })
	return func() { _, err := loose.WriteTo(payload, target); must(t, err) }
}

// listen returns what waits for one datagram to a port, in either family.
func listen(t *testing.T, host *lab.Host, port int) (receive func()) {
	t.Helper()
	var conn *net.UDPConn
	must(t, host.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: port})
		return err
	}))
	t.Cleanup(func() { conn.Close() })
	return func() {
		t.Helper()
		must(t, conn.SetReadDeadline(time.Now().Add(patience)))
		_, err := conn.Read(make([]byte, 1))
		must(t, err)
	}
}

// markPort has the firewall give the mark 9 to what is sent or forwarded to markedPort.
func markPort(t *testing.T, host *lab.Host) {
	t.Helper()
	must(t, host.Do(func() error {
		var nft nftables.Conn
		table := nft.AddTable(&nftables.Table{Name: "marks", Family: nftables.TableFamilyINet})
		for _, chain := range []*nftables.Chain{
			{Name: "out", Type: nftables.ChainTypeRoute, Hooknum: nftables.ChainHookOutput},
			{Name: "in", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookPrerouting},
		} {
			chain.Table, chain.Priority = table, nftables.ChainPriorityMangle
			nft.AddRule(&nftables.Rule{Table: table, Chain: nft.AddChain(chain), Exprs: []expr.Any{
				&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
				&expr.Cmp{Register: 1, Data: binaryutil.BigEndian.PutUint16(markedPort)},
				&expr.Immediate{Register: 1, Data: binaryutil.NativeEndian.PutUint32(9)},
				&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1},
			}})
		}
		return nft.Flush()
	}))
}

// tunPackets counts what the kernel has routed to one of the daemon's TUNs.
func tunPackets(t *testing.T, host *lab.Host, name string) (n uint64) {
	t.Helper()
	must(t, host.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			n = link.Attrs().Statistics.TxPackets
		}
		return err
	}))
	return n
}

const classes = `class = [
	{name = "port", port = "5000-5010", strategy = "reliable"},
	{name = "last", protocol = "udp", port = 65535, destination = "10.77.0.99"},
	{name = "voice", dscp = "EF", port = 6001},
	{name = "socket", mark = 8},
	{name = "firewall", mark = 9},
]`

// Each socket is opened, and used on the kernel path, before its class exists.
func TestOnlyAClassLeavesTheKernelPath(t *testing.T) {
	m := newMesh(t, lab.Line(2))
	source := m.Node(0).Host
	before, err := source.Footprint()
	must(t, err)
	m.startRest()
	markPort(t, source)
	receive := map[int]func(){}
	for _, port := range []int{5005, 6000, 6001, markedPort} {
		receive[port] = listen(t, m.Node(1).Host, port)
	}
	var checks []func()
	for p, frames := range map[probe]uint64{
		{port: 6000}: 0, {port: 6000, mark: 7}: 0, {port: 6001}: 0,
		{port: 5005}: 1, {port: 6001, dscp: 46}: 1, {port: 6000, mark: 8}: 1, {port: markedPort}: 1,
		{port: 5005, size: 4000}: 3, {port: markedPort, size: 4000}: 3,
	} {
		for _, to := range m.addresses(1) {
			for _, p.connected = range []bool{false, true} {
				name, port, send := fmt.Sprintf("%+v to %v", p, to), p.port, p.open(t, source, to)
				send()
				receive[port]()
				checks = append(checks, func() {
					var wrapped, viaTUN uint64
					for try := 0; try == 0 || try < 3 && frames == 0 && viaTUN > 0; try++ { // the probes of a self-test pass there too
						wrapped, viaTUN = m.count(0, "wrapped_frames_sent"), tunPackets(t, source, "mesh0")
						send()
						receive[port]()
						wrapped, viaTUN = m.count(0, "wrapped_frames_sent")-wrapped, tunPackets(t, source, "mesh0")-viaTUN
					}
					if wrapped < frames || port == 6000 && frames == 0 && viaTUN > 0 {
						t.Errorf("%s: mesh0 took %d packets, and %d frames were wrapped; want %d", name, viaTUN, wrapped, frames)
					}
				})
			}
		}
	}
	m.reload(0, classes)
	for _, check := range checks {
		check()
	}
	for _, class := range []string{"default", "port", "voice", "socket", "firewall"} {
		if m.nextHop(1, class) != 1 {
			t.Errorf("the class %s has no route", class)
		}
	}
	must(t, m.Node(0).Daemon.Stop())
	after, err := source.Footprint()
	if must(t, err); !slices.Equal(before, after) {
		t.Errorf("left behind: %s", cmp.Diff(before, after))
	}
}

func TestALANsPacketsKeepTheirMark(t *testing.T) {
	m := newMesh(t, lab.Line(2))
	laptop, err := m.AddHost("laptop")
	must(t, err)
	server, err := m.AddHost("server")
	must(t, err)
	cidr := netip.MustParsePrefix
	near, err := m.Wire(m.Node(0), laptop, cidr("192.168.1.0/24"), cidr("fd00:1::/64"))
	must(t, err)
	far, err := m.Wire(m.Node(1), server, cidr("192.168.2.0/24"), cidr("fd00:2::/64"))
	must(t, err)
	must(t, near.B.Route(cidr("0.0.0.0/0"), cidr("::/0")))
	const accept = `accept=["192.168.0.0/16", "fd00::/16"]`
	m.start(0, classes, accept, `announce=["192.168.1.0/24", "fd00:1::/64"]`)
	m.start(1, "", accept, `announce=["192.168.2.0/24", "fd00:2::/64"]`)
	markPort(t, m.Node(0).Host)
	atNode, atServer := listen(t, m.Node(1).Host, markedPort), listen(t, server, markedPort)
	for i, to := range append(m.addresses(1), far.B.IPv4, far.B.IPv6) {
		before := tunPackets(t, m.Node(0).Host, "mesh0m2")
		probe{port: markedPort}.open(t, laptop, to)()
		[]func(){atNode, atServer}[i/2]()
		if tunPackets(t, m.Node(0).Host, "mesh0m2") == before || m.nextHop(1, "firewall") != 1 {
			t.Errorf("the packet to %v was not in the class of its mark", to)
		}
	}
}

func TestClassesChangeWithoutLossAndAreRepaired(t *testing.T) {
	m := newMesh(t, lab.Line(3))
	m.startRest()
	m.awaitLinks(lab.Line(3))
	flow := m.flow(0, 2, lab.FlowOptions{Label: lab.Label{Port: 5005, Mark: 8}, Rate: 500})
	for _, config := range []string{
		`class = [{port = 5005, protocol = "udp"}, {port = 5006, protocol = "udp"}, {protocol = "udp"}]`,
		`class = [{port = 5005, protocol = "udp"}, {port = 5006, protocol = "udp"}]`,
		`class = [{mark = 8}]`, `class = [{mark = 9}]`, ``, `class = [{name = "last", mark = 8}]`,
	} {
		m.awaitDelivery(flow)
		m.reload(0, config)
	}
	m.expectAll(flow)
	if n := m.look(0).Counters.Repairs; n > 0 {
		t.Errorf("the reloads left %d things to repair", n)
	}
	must(t, m.Node(0).Do(func() error { return netlink.LinkDel(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "mesh0m1"}}) }))
	m.await("the repair", func() bool { return m.look(0).Counters.Repairs > 0 })
	wrapped := m.count(0, "wrapped_frames_sent")
	m.await("the class to be wrapped again", func() bool { return m.count(0, "wrapped_frames_sent") > wrapped+50 })
}

// The short way has a relay that drops a little, which only the lax class puts up with.
// Its loss counts as length too, so the other way is much longer. The fast detector is
// off, since a chance run of drops would have it convict the relay for both classes.
func TestTwoClassesTakeTwoPathsAndOneIsRefused(t *testing.T) {
	m := newMesh(t, lab.Ring(2, 16))
	m.start(0, `class = [{name = "strict", port = 5000, min_trust = 0.95}, {name = "lax", port = 5001, min_trust = 0.3}]`, "trust.fast_detector=false")
	m.startRest()
	m.awaitLinks(lab.Ring(2, 16))
	must(t, m.Node(1).Misbehave(lab.Conduct{Drop: 0.2}))
	lax := m.flow(0, 2, lab.FlowOptions{Label: lab.Label{Port: 5001}, Rate: 200})
	strict := m.flow(0, 2, lab.FlowOptions{Label: lab.Label{Port: 5000}})
	m.await("the two paths", func() bool { return m.nextHop(2, "strict") == 3 && m.nextHop(2, "lax") == 1 })
	must(t, m.Cut(0, 3))
	m.await("the refusal", func() bool {
		const prohibited = 13
		return slices.ContainsFunc(strict.Errors(), func(a lab.Answer) bool { return a.Outcome == lab.Unreachable && a.Code == prohibited })
	})
	m.awaitDelivery(lax)
}
