package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
	"meshd/internal/wire"
)

// nft and snapshot are for the station that the test has entered.
func (s *station) nft() *nftables.Conn {
	nft, err := nftables.New(nftables.AsLasting())
	rig.Must(s.t, err)
	s.t.Cleanup(func() { _ = nft.CloseLasting() })
	return nft
}

// snapshot describes the namespace, but for the link-local and multicast
// entries that the kernel makes in its own time.
func (s *station) snapshot() (lines []string) {
	s.t.Helper()
	links, err1 := s.Handle.LinkList()
	addresses, err2 := s.Handle.AddrList(nil, netlink.FAMILY_ALL)
	routes, err3 := s.Handle.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	rules, err4 := s.Handle.RuleList(netlink.FAMILY_ALL)
	neighbours, err5 := s.Handle.NeighList(0, netlink.FAMILY_ALL)
	tables, err6 := s.nft().ListTables()
	sysctls, err7 := filepath.Glob("/proc/sys/net/ipv[46]/conf/*/*")
	qdiscs, err8 := s.Handle.QdiscList(nil)
	rig.Must(s.t, errors.Join(err1, err2, err3, err4, err5, err6, err7, err8))
	for _, qdisc := range qdiscs {
		lines = append(lines, fmt.Sprint("qdisc ", qdisc.Type(), qdisc.Attrs().LinkIndex))
	}
	for _, link := range links {
		lines = append(lines, fmt.Sprint("link ", link.Attrs().Name, link.Attrs().Flags, link.Attrs().MTU))
	}
	for _, addr := range addresses {
		if !addr.IP.IsLinkLocalUnicast() {
			lines = append(lines, "address "+addr.String())
		}
	}
	for _, route := range routes {
		if !route.Dst.IP.IsLinkLocalUnicast() && !route.Dst.IP.IsMulticast() && route.Type != unix.RTN_ANYCAST {
			lines = append(lines, "route "+route.String())
		}
	}
	for _, rule := range rules {
		lines = append(lines, fmt.Sprint(rule, rule.Family))
	}
	for _, n := range neighbours {
		if n.State == unix.NUD_PERMANENT {
			lines = append(lines, "neighbour "+n.String())
		}
	}
	for _, table := range tables {
		lines = append(lines, "table "+table.Name)
	}
	for _, file := range append(sysctls, "/proc/sys/net/ipv4/ip_forward") {
		value, _ := os.ReadFile(file) // stable_secret cannot be read until it is set
		lines = append(lines, file+" "+string(value))
	}
	slices.Sort(lines)
	return lines
}

func (s *station) expectUnchanged(before []string) {
	s.t.Helper()
	if diff := cmp.Diff(before, s.snapshot()); diff != "" {
		s.t.Errorf("the namespace has changed:\n%s", diff)
	}
}

// newLaptop is a host that has settings of its own, and a port.
func newLaptop(t *testing.T) (s *station, port rtnl.Link) {
	s = newStation(t, rig.Enter(t), 1)
	s.set(map[sysctl.Name]int{sysctl.IPv4Forward: 0, sysctl.IPv4("default", "rp_filter"): 0})
	elsewhere := rig.New(t)
	port, _ = s.Join("wlan0", elsewhere, "a")
	eth, _ := s.Join("eth0", elsewhere, "b")
	s.Join("eth1", elsewhere, "c")
	s.Address(eth, "192.0.2.2/24", "2001:db8::2/64")
	s.Route("0.0.0.0/0", eth, "192.0.2.1")
	rig.Must(t, s.Handle.NeighAdd(&netlink.Neigh{
		LinkIndex: eth.Index, IP: address("169.254.0.1").AsSlice(), HardwareAddr: port.MAC[:], State: unix.NUD_PERMANENT,
	}))
	s.set(map[sysctl.Name]int{
		sysctl.IPv4("all", "rp_filter"): rpStrict, sysctl.IPv4("eth1", "rp_filter"): rpLoose,
		sysctl.IPv4("eth1", "forwarding"): 1, sysctl.IPv6("eth1", "forwarding"): 1,
		sysctl.IPv6("wlan0", "disable_ipv6"): 1,
	})
	return s, port
}

// useEverything leaves one of each kind of state in the kernel.
func (s *station) useEverything(port rtnl.Link) {
	s.t.Helper()
	neighbour := wire.MAC{2, 5: 7}
	for _, dst := range meshAddresses(7) {
		rig.Must(s.t, errors.Join(s.host.SetRoute(dst, NextHop{port.Index, neighbour}, 0), s.host.Divert(dst, true)))
	}
	rig.Must(s.t, errors.Join(
		s.host.SetTunPrefixes([]netip.Prefix{cidr("0.0.0.0/0"), cidr("::/0")}),
		s.host.PreferMeshDefault(rtnl.IPv4, true),
		s.host.SetAccess(firewall.Access{Closed: true, Allowed: []wire.MAC{neighbour}}),
	))
}

// kill does to a Host what the end of its process would.
func (s *station) kill() {
	s.host.closed = true
	s.host.conn.Close()
	s.host.firewall.Close()
	rig.Must(s.t, s.host.tun.close())
}

func TestNothingIsLeftBehind(t *testing.T) {
	for name, end := range map[string]func(*station, rtnl.Link) error{
		"after Close": func(s *station, _ rtnl.Link) error { return s.host.Close() },
		"after a kill and Sweep": func(s *station, _ rtnl.Link) error {
			s.kill()
			return Sweep(s.config.Journal)
		},
		"after a kill and another run": func(s *station, port rtnl.Link) error {
			s.kill()
			s.open(port)
			routes, _ := s.Routes(MeshTable, TunTable)
			neighbours, _ := s.Neighbours()
			tables, _ := s.nft().ListTables()
			if len(routes) != 2*len(meshPrefixes)+1 || len(neighbours)+len(tables) > 0 { // in MeshTable and TunTable, and one for multicast
				return fmt.Errorf("leftovers: %v, %v, %v", routes, neighbours, tables)
			}
			return s.host.Close()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, port := newLaptop(t)
			before := s.snapshot()
			s.open(port)
			s.useEverything(port)
			rig.Must(t, end(s, port))
			s.expectUnchanged(before)
			if _, err := os.Stat(s.config.Journal); err == nil {
				t.Error("the journal is still there")
			}
		})
	}
}

func TestOtherInterfacesKeepTheirBehaviour(t *testing.T) {
	s, port := newLaptop(t)
	s.open(port)
	s.expectSysctls(map[sysctl.Name]int{
		sysctl.IPv4("all", "rp_filter"): 0, sysctl.IPv4("wlan0", "rp_filter"): 0, sysctl.IPv6("wlan0", "disable_ipv6"): 0,
		sysctl.IPv4("eth0", "rp_filter"): rpStrict, sysctl.IPv4("default", "rp_filter"): rpStrict, sysctl.IPv4("eth1", "rp_filter"): rpLoose,
		sysctl.IPv6("eth0", "accept_ra"): raAlways, sysctl.IPv6("eth1", "accept_ra"): raIfHost, // a router already
	})
	// A network manager that handles advertisements itself is not overruled.
	s.set(map[sysctl.Name]int{sysctl.IPv6("eth0", "accept_ra"): 0})
	rig.Must(t, s.host.RemovePort(port.Index))
	s.expectSysctls(map[sysctl.Name]int{
		sysctl.IPv6("eth0", "accept_ra"): 0, sysctl.IPv4("wlan0", "rp_filter"): rpStrict, sysctl.IPv6("wlan0", "disable_ipv6"): 1,
	})
	rig.Must(t, s.host.PreferMeshDefault(rtnl.IPv4, true))
	s.expectSysctls(map[sysctl.Name]int{sysctl.IPv4("eth0", "rp_filter"): rpLoose})
}

func TestASecondDaemonChangesNothing(t *testing.T) {
	s, port := newLaptop(t)
	s.open(port)
	s.useEverything(port)
	before := s.snapshot()
	if _, err := Open(s.config); !errors.Is(err, ErrRunning) {
		t.Errorf("Open: %v", err)
	}
	if err := Sweep(s.config.Journal); !errors.Is(err, ErrRunning) {
		t.Errorf("Sweep: %v", err)
	}
	s.expectUnchanged(before)
}

func TestAHalfMadeTunIsTakenOverAndRemoved(t *testing.T) {
	s, port := newLaptop(t)
	before := s.snapshot()
	rig.Must(t, makeTun(s.Conn, rtnl.DefaultTunName, rtnl.MainTun))
	s.open(port)
	rig.Must(t, s.host.Close())
	s.expectUnchanged(before)
}

func TestTheTunLeavesItsNameToOthers(t *testing.T) {
	for name, claim := range map[string]func(*station){
		"a radio":                     func(s *station) { s.Join("mesh0", rig.New(s.t), "far") },
		"a radio that is yet to come": func(s *station) { s.config.Reserved = []string{"mesh0"} },
		"someone else's TUN": func(s *station) {
			rig.Must(s.t, s.Handle.LinkAdd(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "mesh0"}, Mode: netlink.TUNTAP_MODE_TUN}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, port := newLaptop(t)
			claim(s)
			before := s.snapshot()
			s.open(port)
			s.useEverything(port)
			s.expectExit("10.77.0.9", "meshd0")
			if links, err := s.Links([]string{"meshd*"}); len(links) > 0 || err != nil {
				t.Errorf("a glob matches %v, %v", links, err)
			}
			if _, err := Open(Config{}); !errors.Is(err, ErrRunning) {
				t.Errorf("a second Open: %v", err)
			}
			if err := Sweep(s.config.Journal); !errors.Is(err, ErrRunning) {
				t.Errorf("Sweep: %v", err)
			}
			s.kill()
			rig.Must(t, Sweep(s.config.Journal))
			s.expectUnchanged(before)
		})
	}
}

func TestTheFirstReleaseIsKnownWithoutAnAlias(t *testing.T) {
	s, port := newLaptop(t)
	s.open(port)
	rig.Must(t, s.Handle.LinkSetAlias(rtnl.Device(s.host.tun.ifindex), ""))
	rig.Must(t, s.Handle.LinkSetMulticastOff(rtnl.Device(s.host.tun.ifindex)))
	if _, err := Open(s.config); !errors.Is(err, ErrRunning) {
		t.Errorf("Open: %v", err)
	}
}

// privateMounts lets the test's thread mount things that nobody else sees.
func privateMounts(t *testing.T) {
	rig.Must(t, unix.Unshare(unix.CLONE_NEWNS))
	rig.Must(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
}

func TestRefusalsNameTheCauseAndChangeNothing(t *testing.T) {
	s, _ := newLaptop(t)
	before := s.snapshot()
	refused := func(config Config, want string) {
		t.Helper()
		if _, err := Open(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Open: %v; want a mention of %s", err, want)
		}
	}
	refused(Config{MTU: 576}, "1280")
	refused(Config{Prefixes: []netip.Prefix{cidr("::/0")}}, "::/0")
	refused(Config{Addresses: []netip.Addr{address("224.0.0.1")}}, "224.0.0.1")

	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	rig.Must(t, unix.Capget(&header, &sets[0]))
	for name, bit := range map[string]uint{"CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_NET_RAW": unix.CAP_NET_RAW} {
		fewer := sets
		fewer[0].Effective &^= 1 << bit
		rig.Must(t, unix.Capset(&header, &fewer[0]))
		refused(s.config, "needs "+name)
	}
	rig.Must(t, unix.Capset(&header, &sets[0]))
	privateMounts(t)
	rig.Must(t, unix.Mount("none", filepath.Dir(tunDevice), "tmpfs", 0, ""))
	refused(s.config, "modprobe tun")
	s.expectUnchanged(before)
}

func TestReadOnlySysctlsGiveWarnings(t *testing.T) {
	s, port := newLaptop(t)
	before := s.snapshot()
	privateMounts(t)
	rig.Must(t, unix.Mount("/proc/sys", "/proc/sys", "", unix.MS_BIND|unix.MS_REC, ""))
	rig.Must(t, unix.MountSetattr(unix.AT_FDCWD, "/proc/sys", 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}))
	s.open(port)
	s.expectExit("10.77.0.9", rtnl.DefaultTunName)
	if warnings := strings.Join(s.host.Warnings(), "\n"); !strings.Contains(warnings, "net.ipv4.ip_forward to 1 (read-only file system)") {
		t.Errorf("warnings:\n%s", warnings)
	}
	for family, want := range map[rtnl.Family]string{rtnl.IPv4: "net.ipv4.conf.wlan0.forwarding", rtnl.IPv6: "net.ipv6.conf.all.forwarding"} {
		if sysctls, _ := s.host.Forwarding.Suspects(family); !strings.Contains(fmt.Sprint(sysctls), want) {
			t.Errorf("%v forwarding: %v; want a mention of %s", family, sysctls, want)
		}
	}
	rig.Must(t, s.host.Close())
	s.expectUnchanged(before)
}

func TestAHostWithoutIPv6RunsIPv4(t *testing.T) {
	s, port := newLaptop(t)
	s.set(map[sysctl.Name]int{sysctl.IPv6("all", "disable_ipv6"): 1})
	s.open(port)
	s.useEverything(port)
	s.expectExit("10.77.0.9", rtnl.DefaultTunName)
	s.expectExit("fd77::9", "nowhere")

	if warnings := s.host.Warnings(); s.host.Carries(rtnl.IPv6) || len(warnings) != 1 || !strings.Contains(warnings[0], "IPv4 only") {
		t.Errorf("warnings: %q", warnings)
	}
}

func TestAFirewallsPolicyIsASuspect(t *testing.T) {
	s, port := newLaptop(t)
	s.open(port)
	nft, drop := s.nft(), nftables.ChainPolicyDrop
	nft.AddChain(&nftables.Chain{
		Table: nft.AddTable(&nftables.Table{Name: "guard", Family: nftables.TableFamilyIPv6}), Name: "transit",
		Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter, Policy: &drop,
	})
	rig.Must(t, nft.Flush())
	if sysctls, drops := s.host.Forwarding.Suspects(rtnl.IPv4); len(sysctls)+len(drops) > 0 {
		t.Errorf("IPv4 has the suspects %v and %v", sysctls, drops)
	}
	if _, drops := s.host.Forwarding.Suspects(rtnl.IPv6); len(drops) != 1 || drops[0].Fix != "nft insert rule ip6 guard transit iifname wlan0 accept" {
		t.Errorf("IPv6 has the suspects %v", drops)
	}
}
