package kernel

import (
	"net"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

var (
	address      = netip.MustParseAddr
	cidr         = netip.MustParsePrefix
	meshPrefixes = []netip.Prefix{cidr("10.77.0.0/16"), cidr("fd77::/48")}
)

// meshAddresses returns a node's IPv4 and IPv6 addresses.
func meshAddresses(number byte) []netip.Addr {
	return []netip.Addr{netip.AddrFrom4([4]byte{10, 77, 0, number}), netip.AddrFrom16([16]byte{0: 0xfd, 1: 0x77, 15: number})}
}

// station is a namespace with a Host.
type station struct {
	*rig.Node
	t      *testing.T
	host   *Host
	config Config
}

func newStation(t *testing.T, node *rig.Node, number byte) *station {
	return &station{Node: node, t: t, config: Config{
		Prefixes: meshPrefixes, Addresses: meshAddresses(number), Journal: filepath.Join(t.TempDir(), "run", "sysctls"),
	}}
}

func (s *station) open(ports ...rtnl.Link) {
	s.t.Helper()
	s.Do(func() {
		host, err := Open(s.config)
		rig.Must(s.t, err)
		s.host = host
		s.t.Cleanup(func() { s.Do(func() { rig.Must(s.t, host.Close()) }) })
		for _, port := range ports {
			rig.Must(s.t, host.AddPort(port.Index))
		}
	})
	for _, addr := range s.config.Addresses {
		if s.host.carries(addr) {
			s.AwaitLocal(addr)
		}
	}
}

func (s *station) route(to *station, port, neighbour rtnl.Link) {
	s.t.Helper()
	for _, dst := range to.config.Addresses {
		rig.Must(s.t, s.host.SetRoute(dst, NextHop{port.Index, neighbour.MAC}, 0))
	}
}

func (s *station) set(values map[sysctl.Name]int) {
	s.t.Helper()
	s.Do(func() {
		for name, value := range values {
			rig.Must(s.t, sysctl.Write(name, value))
		}
	})
}

func (s *station) expectSysctls(want map[sysctl.Name]int) {
	s.t.Helper()
	s.Do(func() {
		for name, value := range want {
			if got, err := sysctl.Read(name); got != value || err != nil {
				s.t.Errorf("%v is %d, %v; want %d", name, got, err, value)
			}
		}
	})
}

// chain is a - b - c, with no address on any port. The test runs inside b.
type chain struct {
	a, b, c        *station
	ab, ba, bc, cb rtnl.Link
}

func newChain(t *testing.T) *chain {
	m := &chain{b: newStation(t, rig.Enter(t), 2), a: newStation(t, rig.New(t), 1), c: newStation(t, rig.New(t), 3)}
	for _, s := range []*station{m.a, m.b, m.c} {
		s.set(map[sysctl.Name]int{sysctl.IPv4("all", "rp_filter"): rpStrict, sysctl.IPv4("default", "rp_filter"): rpLoose})
	}
	m.ab, m.ba = m.a.Join("ab", m.b.Node, "ba")
	m.bc, m.cb = m.b.Join("bc", m.c.Node, "cb")
	m.a.open(m.ab)
	m.b.open(m.ba, m.bc)
	m.c.open(m.cb)
	// There are no routes back, as with a flow that has only just begun.
	m.a.route(m.b, m.ab, m.ba)
	m.a.route(m.c, m.ab, m.ba)
	m.b.route(m.c, m.bc, m.cb)
	return m
}

// flow is a connected UDP socket and its listener.
type flow struct {
	t        *testing.T
	dst      netip.Addr
	from, to *net.UDPConn
}

// flows returns one flow of each family.
func (s *station) flows(to *station) (flows []flow) {
	s.t.Helper()
	for _, dst := range to.config.Addresses {
		f := flow{t: s.t, dst: dst}
		var err error
		to.Do(func() { f.to, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(dst, 0))) })
		rig.Must(s.t, err)
		s.Do(func() { f.from, err = net.DialUDP("udp", nil, f.to.LocalAddr().(*net.UDPAddr)) })
		rig.Must(s.t, err)
		s.t.Cleanup(func() { f.from.Close(); f.to.Close() })
		flows = append(flows, f)
	}
	return flows
}

func (f flow) send(text string) {
	f.t.Helper()
	_, err := f.from.Write([]byte(text))
	rig.Must(f.t, err)
}

// expect fails unless text is the next thing to arrive, and returns its sender.
func (f flow) expect(text string) netip.Addr {
	f.t.Helper()
	buffer := make([]byte, 2000)
	rig.Must(f.t, f.to.SetReadDeadline(time.Now().Add(rig.Patience)))
	n, from, err := f.to.ReadFromUDPAddrPort(buffer)
	if err != nil || string(buffer[:n]) != text {
		f.t.Fatalf("%v received %q, %v; want %q", f.dst, buffer[:n], err, text)
	}
	return from.Addr()
}

func (f flow) deliver(text string) netip.Addr {
	f.t.Helper()
	f.send(text)
	return f.expect(text)
}

// readTun fails unless the next packet on mesh0 ends in text, and returns it.
func (s *station) readTun(text string) []byte {
	s.t.Helper()
	var packet []byte
	rig.Eventually(s.t, "mesh0 catches "+text, func() bool {
		n, err := s.host.Tun().Read(new(ReadBuffer), 1, func(b []byte) { packet = b })
		rig.Must(s.t, err)
		return n == 1 && (packet[0]>>4 == 4 || packet[24] != 0xff) // not MLD
	})
	if string(packet[len(packet)-len(text):]) != text {
		s.t.Fatalf("mesh0 got %q; want %q", packet, text)
	}
	return packet
}

// expectExit checks by which interface this node's own packets to dst leave.
func (s *station) expectExit(dst, want string) {
	s.t.Helper()
	s.expectMarkedExit(dst, 0, want)
}

func (s *station) expectMarkedExit(dst string, mark uint32, want string) {
	s.t.Helper()
	got := "nowhere"
	if routes, err := s.Handle.RouteGetWithOptions(address(dst).AsSlice(), &netlink.RouteGetOptions{Mark: mark}); err == nil {
		link, _ := s.Link(routes[0].LinkIndex)
		got = link.Name
	}
	if got != want {
		s.t.Errorf("packets to %s with the mark %#x go to %s; want %s", dst, mark, got, want)
	}
}
