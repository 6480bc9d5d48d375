package e2e

import (
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

var (
	farAway6 = netip.MustParseAddr("2001:db8:ff::1")
	// upstairs is a private address beyond the uplink's router.
	upstairs = netip.MustParseAddr("10.9.9.9")
)

// farm is a laptop on the LAN of the node at home, a relay, and a gateway whose router stands for the Internet too.
type farm struct {
	*lab.Lab
	t              *testing.T
	home, gateway  *lab.Node
	laptop, router *lab.Host
	lan, uplink    *lab.Wire // the routers are at the A ends
}

func newFarm(t *testing.T) farm {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	f := farm{Lab: l, t: t, home: l.Node(0), gateway: l.Node(2), router: addServer(t, l)}
	var err error
	f.laptop, err = l.AddHost("laptop")
	must(t, err)
	f.lan = f.connect(f.home.Host, f.laptop, "192.168.2.0/24", "fd00:2::/64")
	f.uplink = f.connect(f.router, f.gateway.Host, "192.168.1.0/24", "2001:db8:1::/64")
	must(t, f.router.AddAddress(farAway6))
	must(t, f.router.AddAddress(upstairs))
	return f
}

// connect gives a host its default routes through a router.
func (f farm) connect(router, host *lab.Host, ipv4, ipv6 string) *lab.Wire {
	wire, err := f.Wire(router, host, netip.MustParsePrefix(ipv4), netip.MustParsePrefix(ipv6))
	must(f.t, err)
	must(f.t, wire.B.Route(everywhere, everywhere6))
	return wire
}

// share starts the daemons, and waits until the laptop is online.
func (f farm) share() {
	labtest.Start(f.t, f.gateway, lab.DaemonOptions{Config: "share_uplink = true", Set: []string{"name=tower"}})
	start(f.t, f.home, "announce=192.168.2.0/24,fd00:2::/64", "accept=0.0.0.0/0,::/0")
	startRest(f.t, f.Lab)
	awaitPing(f.t, f.laptop, farAway)
	awaitPing(f.t, f.laptop, farAway6)
}

func (f farm) reload(node *lab.Node, config string) string {
	must(f.t, os.WriteFile(node.ConfigFile(), []byte(config), 0o600))
	outcome, err := node.Daemon.Ask(f.t.Context(), "reload")
	must(f.t, err)
	return string(outcome)
}

func (f farm) awaitSaid(node *lab.Node, text string) {
	f.t.Helper()
	internet{t: f.t}.awaitSaid(node, text)
}

// hostState is a node's footprint, with its nftables tables and its sysctls for forwarding.
func hostState(t *testing.T, node *lab.Node) []string {
	lines := footprint(t, node)
	must(t, node.Do(func() error {
		tables, err := new(nftables.Conn).ListTables()
		for _, table := range tables {
			lines = append(lines, "table "+table.Name)
		}
		if err != nil {
			return err
		}
		return filepath.WalkDir("/proc/sys/net", func(path string, _ fs.DirEntry, err error) error {
			if slices.Contains([]string{"forwarding", "accept_ra", "rp_filter"}, filepath.Base(path)) {
				value, _ := os.ReadFile(path)
				lines = append(lines, path+"="+string(value))
			}
			return err
		})
	}))
	return lines
}

// connectTo opens a TCP connection, and returns the address that the server saw, and the segment size of either end.
func connectTo(t *testing.T, from, server *lab.Host, addr netip.Addr) (seen netip.Addr, segments [2]int) {
	var listener net.Listener
	var ends [2]net.Conn
	must(t, server.Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(addr, 0).String())
		return err
	}))
	defer listener.Close()
	must(t, from.Do(func() (err error) {
		if ends[0], err = net.DialTimeout("tcp", listener.Addr().String(), patience); err == nil {
			ends[1], err = listener.Accept()
		}
		return err
	}))
	for i, end := range ends {
		raw, err := end.(*net.TCPConn).SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) { segments[i], _ = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG) }))
		end.Close()
	}
	return netip.MustParseAddrPort(ends[1].RemoteAddr().String()).Addr(), segments
}

func TestOneKeySharesAnUplinkAndOpensNothingElse(t *testing.T) {
	f := newFarm(t)
	printer, err := f.AddHost("printer")
	must(t, err)
	office := f.connect(f.gateway.Host, printer, "203.0.113.0/24", "fd00:7::/64")
	must(t, f.uplink.A.Route(netip.MustParsePrefix("10.77.0.0/16"), netip.MustParsePrefix("203.0.113.0/24")))
	pristine := hostState(t, f.gateway)
	f.share()

	for _, from := range []*lab.Host{f.laptop, f.home.Host} {
		for target, want := range map[netip.Addr]netip.Addr{farAway: f.uplink.B.IPv4, farAway6: f.uplink.B.IPv6} {
			if seen, _ := connectTo(t, from, f.router, target); seen != want {
				t.Errorf("the server saw %s as %v", from.Name, seen)
			}
		}
		for _, closed := range []netip.Addr{
			f.uplink.A.IPv4, f.uplink.A.IPv6, f.uplink.B.IPv4, f.uplink.B.IPv6, office.A.IPv4, office.B.IPv4, office.B.IPv6,
			upstairs, netip.MustParseAddr("100.64.0.1"), netip.MustParseAddr("169.254.7.7"),
		} {
			if got := ping(t, from, closed, lab.PingOptions{Timeout: patience}); got != lab.Unreachable {
				t.Errorf("a ping from %s to %v: %v", from.Name, closed, got)
			}
		}
	}
	awaitPing(t, f.laptop, f.gateway.Numbered())

	// The flows show packets that arrive, whether or not an answer could get back.
	var flows []*lab.Flow
	for addr, sink := range map[netip.Addr]*lab.Host{f.home.Numbered(): f.home.Host, f.gateway.Numbered(): f.gateway.Host, office.B.IPv4: printer} {
		flow, err := f.router.Flow(sink, addr, lab.FlowOptions{})
		must(t, err)
		flows = append(flows, flow)
	}
	steadyFlow(t, f.laptop, f.router, farAway)
	for _, flow := range flows {
		if sent := flow.Since(time.Time{}); len(sent) == 0 || slices.ContainsFunc(sent, lab.Datagram.Delivered) {
			t.Errorf("from the uplink: %+v", sent)
		}
	}
	if warnings := look(t, f.gateway).Status.Warnings; len(warnings) > 0 {
		t.Errorf("the gateway warns: %q", warnings)
	}

	f.gateway.Daemon.Kill()
	must(t, f.gateway.Daemon.Restart(t.Context()))
	awaitPing(t, f.laptop, farAway)
	must(t, f.gateway.Daemon.Stop())
	if diff := cmp.Diff(pristine, hostState(t, f.gateway)); diff != "" {
		t.Errorf("after an exit: %s", diff)
	}
}

func TestAnAnnouncementDrawsNoneOfAGatewaysOwnTraffic(t *testing.T) {
	f := newFarm(t)
	f.share()
	relay := f.Node(1)
	f.awaitSaid(relay, `offers IPv4; to use it, add "0.0.0.0/0" to accept`)
	sources := []netip.Addr{netip.MustParseAddr("192.168.1.77"), netip.MustParseAddr("198.51.100.77")}
	for _, addr := range sources {
		must(t, relay.AddAddress(addr))
	}
	f.reload(relay, `accept = ["0.0.0.0/0"]`+"\n"+`announce = ["10.9.0.0/16", "192.168.0.0/17", "198.51.100.0/25"]`)
	for source, warning := range map[netip.Addr]string{sources[0]: "because it overlaps 192.168.1.0/24 here", sources[1]: "add 198.51.100.0/25 to accept"} {
		labtest.Await(t, patience, warning, func() bool {
			must(t, relay.Do(func() error {
				conn, err := net.DialUDP("udp", &net.UDPAddr{IP: source.AsSlice()}, &net.UDPAddr{IP: net.IPv4(192, 0, 2, 1), Port: 9})
				if err == nil {
					_, _ = fmt.Fprint(conn, "hello") // the gateway's warning shows whether it was sent
					conn.Close()
				}
				return err
			}))
			return strings.Contains(strings.Join(look(t, f.gateway).Status.Warnings, ""), warning)
		})
	}
	f.awaitSaid(relay, "does not serve this node's network 192.168.0.0/17")
	for _, addr := range []netip.Addr{upstairs, f.uplink.A.IPv4, farAway} {
		if seen, _ := connectTo(t, f.gateway.Host, f.router, addr); seen != f.uplink.B.IPv4 {
			t.Errorf("%v saw the gateway as %v", addr, seen)
		}
	}
}

func TestSharingFollowsTheUplinkAndTheConfig(t *testing.T) {
	f := newFarm(t)
	f.share()
	const narrow = 1400
	modem := f.connect(f.router, f.gateway.Host, "100.64.1.0/24", "2001:db8:2::/64")
	changeLink(t, f.gateway.Host, modem.B.Name, func(link netlink.Link) error { return netlink.LinkSetMTU(link, narrow) })
	for target, want := range map[netip.Addr]netip.Addr{farAway: modem.B.IPv4, farAway6: modem.B.IPv6} {
		awaitPing(t, f.laptop, target)
		headers := 20 + 20 + target.BitLen()/128*20
		if seen, segments := connectTo(t, f.laptop, f.router, target); seen != want || max(segments[0], segments[1]) > narrow-headers {
			t.Errorf("the server saw %v, and the segments have %v bytes", seen, segments)
		}
	}

	must(t, f.gateway.Do(func() error {
		var nft nftables.Conn
		nft.FlushRuleset()
		return nft.Flush()
	}))
	awaitPing(t, f.laptop, farAway)

	if said := f.reload(f.gateway, ""); said != "Reloaded. Changed: share_uplink.\n" {
		t.Errorf("the reload says %q", said)
	}
	if left := strings.Join(hostState(t, f.gateway), "\n"); strings.Contains(left, "table meshd") || strings.Contains(left, "table 112") {
		t.Errorf("without the key, the host has:\n%s", left)
	}
	f.awaitSaid(f.home, "none is known yet for IPv4")
	f.reload(f.gateway, "share_uplink = true")
	awaitPing(t, f.laptop, farAway)
}
