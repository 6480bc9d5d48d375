package uplink

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

type plan struct {
	family                           rtnl.Family
	own, router, everywhere, distant string
	ignorePing                       sysctl.Name
}

var plans = []plan{
	{rtnl.IPv4, "192.0.2.2/24", "192.0.2.1/24", "0.0.0.0/0", "198.51.100.1/32", "ipv4/icmp_echo_ignore_all"},
	{rtnl.IPv6, "2001:db8::2/64", "2001:db8::1/64", "::/0", "2001:db8:5::1/128", "ipv6/icmp/echo_ignore_all"},
}

// home is a host behind a router.
type home struct {
	plan
	t            *testing.T
	host, router *rig.Node
	wan, lan     rtnl.Link
	route        *netlink.Route
	monitor      *Monitor
	notified     chan struct{}
}

func eachFamily(t *testing.T, test func(*testing.T, *home)) {
	t.Parallel()
	for _, p := range plans {
		t.Run(p.family.String(), func(t *testing.T) {
			t.Parallel()
			h := &home{plan: p, t: t, host: rig.Enter(t), router: rig.New(t), notified: make(chan struct{}, 1)}
			h.wan, h.lan = h.host.Join("wan", h.router, "lan")
			h.host.Address(h.wan, p.own)
			h.router.Address(h.lan, p.router)
			h.route = h.host.Route(p.everywhere, h.wan, netip.MustParsePrefix(p.router).Addr().String())
			test(t, h)
		})
	}
}

func (h *home) start(targets ...netip.Addr) {
	var err error
	h.monitor, err = Start(Config{Family: h.family, Targets: targets, Notify: func() {
		select {
		case h.notified <- struct{}{}:
		default:
		}
	}})
	rig.Must(h.t, err)
	h.t.Cleanup(func() { rig.Must(h.t, h.monitor.Close()) })
}

// await waits to be told of a fault, or with none that the uplink works.
func (h *home) await(fault string) {
	h.t.Helper()
	for timeout := time.After(rig.Patience); ; {
		select {
		case <-h.notified:
			if s := h.monitor.Status(); s.Works == (fault == "") && strings.Contains(s.Reason, fault) {
				return
			}
		case <-timeout:
			h.t.Fatalf("the status is %+v; want the fault %q", h.monitor.Status(), fault)
		}
	}
}

func (h *home) withdraw(link rtnl.Link, prefix string) {
	addr, err := netlink.ParseAddr(prefix)
	rig.Must(h.t, err)
	rig.Must(h.t, h.router.Handle.AddrDel(rtnl.Device(link.Index), addr))
}

func TestARouterThatIgnoresPingDiesAndRevives(t *testing.T) {
	eachFamily(t, func(t *testing.T, h *home) {
		h.router.Do(func() { rig.Must(t, sysctl.Write(h.ignorePing, 1)) })
		h.start()
		h.await("")
		h.withdraw(h.lan, h.plan.router)
		h.await("no answer")
		h.router.Address(h.lan, h.plan.router)
		h.await("")
		h.router.SetUp(h.lan, false)
		h.await("no carrier")
		rig.Must(t, h.host.Handle.RouteDel(h.route))
		h.await("default route")
	})
}

func TestTargetsArePingedThroughTheUplinkOnly(t *testing.T) {
	eachFamily(t, func(t *testing.T, h *home) {
		target := netip.MustParsePrefix(h.distant)
		lo := h.router.Named("lo")
		h.router.Address(lo, h.distant)
		// A better route leads to a node that would answer too.
		other := rig.New(t)
		near, far := h.host.Join("side", other, "side")
		other.Address(far, h.distant)
		other.Route(h.everywhere, far, "")
		h.host.Route(h.distant, near, "")
		for _, iface := range []string{"all", "wan"} {
			rig.Must(t, sysctl.Write(sysctl.IPv4(iface, "rp_filter"), 0))
		}

		h.start(target.Addr().Next(), target.Addr())
		h.await("")
		h.withdraw(lo, h.distant)
		h.await("no answer")
	})
}

func TestARouteWithNoNextHopWorksWhileItsLinkIsUp(t *testing.T) {
	eachFamily(t, func(t *testing.T, h *home) {
		rig.Must(t, h.host.Handle.RouteDel(h.route))
		h.host.Route(h.everywhere, h.wan, "")
		h.withdraw(h.lan, h.plan.router)
		h.start()
		h.await("")
		h.router.SetUp(h.lan, false)
		h.await("no carrier")
	})
}

// rounds plays some rounds at once, on a Monitor whose goroutine has ended, and returns the verdict.
func (h *home) rounds(n int) Status {
	for range n {
		h.monitor.round()
	}
	return h.monitor.verdict.Status
}

func TestSilenceCountsOnlyWhereAnAnswerIsDue(t *testing.T) {
	for name, skipARP := range map[string]func(*home) error{
		"on a link without ARP": func(h *home) error { return h.host.Handle.LinkSetARPOff(rtnl.Device(h.wan.Index)) },
		"with a static entry": func(h *home) error {
			return h.host.ReplaceNeighbour(rtnl.Neighbour{Ifindex: h.wan.Index, Addr: netip.MustParsePrefix(h.plan.router).Addr(), MAC: h.lan.MAC})
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachFamily(t, func(t *testing.T, h *home) {
				rig.Must(t, skipARP(h))
				h.withdraw(h.lan, h.plan.router)
				h.start()
				h.monitor.stop <- struct{}{}
				if s := h.rounds(2 * deadAfter); !s.Works {
					t.Fatalf("a next hop that has never answered: %+v", s)
				}
				if name == "on a link without ARP" && h.family == rtnl.IPv6 {
					return // a veth without ND cannot address the router
				}
				h.router.Address(h.lan, h.plan.router)
				rig.Eventually(t, "the next hop answers as a rule", func() bool { return h.rounds(1).Works && h.monitor.habit.answers() })
				h.withdraw(h.lan, h.plan.router)
				rig.Eventually(t, "its silence counts", func() bool { return !h.rounds(1).Works })
			})
		})
	}
}

func TestVerdictHasHysteresis(t *testing.T) {
	const rounds, want = "+---+----+++++++-++++++++", "YYYYYYYYnnnnnnnnnnnnnnnnY"
	var v verdict
	got := ""
	for _, round := range rounds {
		if round == '+' {
			v.answered()
		} else {
			v.unanswered("silence")
		}
		got += map[bool]string{true: "Y", false: "n"}[v.Works]
	}
	if got != want {
		t.Errorf("\nrounds %s\ngot    %s\nwant   %s", rounds, got, want)
	}
}
