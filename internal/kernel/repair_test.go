package kernel

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
	"meshd/internal/wire"
)

// damages are what other programs do to a relay, by what Repair should report.
func damages(m *chain) map[string]func() error {
	other, tun := m.b.Handle, func() netlink.Link { return rtnl.Device(m.b.Named(rtnl.DefaultTunName).Index) }
	return map[string]func() error{
		"route to fd77::3/128": func() error {
			routes, err := other.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: MeshTable}, netlink.RT_FILTER_TABLE)
			for _, route := range routes {
				err = errors.Join(err, other.RouteDel(&route))
			}
			return err
		},
		"IPv4 rule 5203": func() error {
			rule := netlink.NewRule()
			rule.Priority = meshPriority + 3
			return other.RuleDel(rule)
		},
		"neighbour entry for 169.254.0.254": func() error {
			return other.NeighDel(&netlink.Neigh{LinkIndex: m.bc.Index, IP: address("169.254.0.254").AsSlice()})
		},
		"neighbour entry for fe80::88b5": func() error {
			return errors.Join(other.LinkSetDown(rtnl.Device(m.bc.Index)), other.LinkSetUp(rtnl.Device(m.bc.Index)))
		},
		"address 10.77.0.2": func() error {
			addr, _ := netlink.ParseAddr("10.77.0.2/32")
			return other.AddrDel(tun(), addr)
		},
		"net.ipv4.ip_forward":          func() error { return sysctl.Write(sysctl.IPv4Forward, 0) },
		"net.ipv4.conf.ba.rp_filter":   func() error { return sysctl.Write(sysctl.IPv4("ba", "rp_filter"), rpLoose) },
		"net.ipv6.conf.all.forwarding": func() error { return sysctl.Write(sysctl.IPv6("all", "forwarding"), 0) },
		"set mesh0 up":                 func() error { return other.LinkSetDown(tun()) },
		"re-created mesh0": func() error {
			if err := other.LinkDel(tun()); err != nil {
				return err
			}
			if _, err := m.b.host.Tun().Read(new(ReadBuffer), 1, func([]byte) {}); !errors.Is(err, ErrTunGone) {
				return errors.Join(errors.New("a read did not report the deletion"), err)
			}
			return nil
		},
		"tc filter": func() error {
			return other.QdiscDel(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: m.ba.Index, Parent: netlink.HANDLE_CLSACT}})
		},
		"nftables table": func() error {
			nft := m.b.nft()
			nft.FlushSet(&nftables.Set{Table: &nftables.Table{Name: "meshd", Family: nftables.TableFamilyINet}, Name: "allowed"})
			return nft.Flush()
		},
	}
}

func TestDamageIsNoticedAndRepaired(t *testing.T) {
	m := newChain(t)
	h, fd := m.b.host, m.b.host.Tun().FD()
	rig.Must(t, h.SetAccess(firewall.Access{Closed: true, Allowed: []wire.MAC{m.ab.MAC}}))
	watcher, err := h.Watch()
	rig.Must(t, err)
	defer watcher.Close()
	flows := m.a.flows(m.c)
	for want, damage := range damages(m) {
		if repaired, err := h.Repair(); len(repaired) > 0 || err != nil {
			t.Fatalf("with nothing wrong, repaired %q, %v", repaired, err)
		}
		watcher.Changed()
		rig.Must(t, damage())
		rig.Eventually(t, "the watcher notices: "+want, watcher.Changed)
		repaired, err := h.Repair()
		if err != nil || !slices.ContainsFunc(repaired, func(s string) bool { return strings.Contains(s, want) }) {
			t.Fatalf("repaired %q, %v; want %s", repaired, err, want)
		}
		m.b.AwaitRunning(m.bc)
		m.c.AwaitRunning(m.cb)
		for _, f := range flows {
			f.deliver(want)
		}
		for _, f := range m.b.flows(m.a) {
			f.send(want)
			m.b.readTun(want)
		}
	}
	if h.Tun().FD() != fd {
		t.Error("the descriptor of mesh0 has changed")
	}
}

func TestRoutesWaitForAPortThatIsDown(t *testing.T) {
	m := newChain(t)
	h := m.b.host
	m.b.SetUp(m.bc, false)
	if err := h.SetRoute(address("10.77.0.9"), NextHop{m.bc.Index, m.cb.MAC}, 0); !errors.Is(err, unix.ENETDOWN) {
		t.Errorf("SetRoute: %v", err)
	}
	for _, exit := range []string{rtnl.DefaultTunName, "bc"} {
		_, err := h.Repair()
		rig.Must(t, err)
		m.b.expectExit("10.77.0.9", exit)
		m.b.SetUp(m.bc, true)
	}
	rig.Must(t, m.b.Handle.LinkDel(rtnl.Device(m.bc.Index)))
	_, err := h.Repair()
	rig.Must(t, errors.Join(err, h.RemovePort(m.bc.Index)))
}

func TestOwnChangesDoNotWakeTheWatcher(t *testing.T) {
	s := newStation(t, rig.Enter(t), 1)
	// With no link-local addresses, the kernel has nothing of its own to announce.
	s.set(map[sysctl.Name]int{sysctl.IPv6("default", "addr_gen_mode"): rtnl.NoLinkLocalAddress, sysctl.IPv4("all", "rp_filter"): 0, sysctl.IPv4("default", "rp_filter"): 0})
	port, _ := s.Join("wlan0", rig.New(t), "wlan0")
	s.open(port)
	watcher, err := s.host.Watch()
	rig.Must(t, err)
	defer watcher.Close()
	// A late announcement of a new link can spoil one attempt, but not all.
	rig.Eventually(t, "a round of our own changes goes unreported", func() bool {
		watcher.Changed()
		s.useEverything(port)
		for _, dst := range meshAddresses(7) {
			rig.Must(t, errors.Join(s.host.DeleteRoute(dst), s.host.Divert(dst, false)))
		}
		rig.Must(t, errors.Join(s.host.Forwarding.RouteProbes(port.Index), s.host.Forwarding.RouteProbes(0)))
		_, err := s.host.Repair()
		rig.Must(t, errors.Join(err, s.host.SetTunPrefixes(nil), s.host.SetAccess(firewall.Access{})))
		return !watcher.Changed()
	})
}
