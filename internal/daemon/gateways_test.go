package daemon

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/uplink"
	"meshd/internal/lab"
	"meshd/internal/proto"
)

func TestALANReachesAGatewayAndWhatIsBehindIt(t *testing.T) {
	l := newLine(t, 3)
	home, gateway := l.Node(0), l.Node(2)
	everywhere, lanPrefix := netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("192.168.1.0/24")
	laptop, err := l.AddHost("laptop")
	must(t, err)
	lan, err := l.Wire(home, laptop, lanPrefix)
	must(t, err)
	must(t, lan.B.Route(everywhere))
	server, err := l.AddHost("server")
	must(t, err)
	uplink, err := l.Wire(gateway, server, netip.MustParsePrefix("203.0.113.0/24"))
	must(t, err)
	must(t, uplink.A.Route(everywhere))
	must(t, uplink.A.Masquerade())
	start(t, home, lab.DaemonOptions{Set: []string{"announce=192.168.1.0/24", "accept=0.0.0.0/0"}})
	start(t, gateway, lab.DaemonOptions{Set: []string{"announce=0.0.0.0/0", "accept=192.168.0.0/16"}})
	startRest(t, l)
	awaitPing(t, laptop, uplink.B.IPv4)

	// The relay knows nothing of the LAN, so its packets must be wrapped even when a plain route exists.
	awaitPing(t, home.Host, gateway.Numbered())
	wrapped := func() uint64 { return look(t, home).Counters.Events["wrapped_frames_sent"] }
	before := wrapped()
	if !answers(t, laptop, gateway.Numbered(), patience) || wrapped() == before {
		t.Error("a ping from the LAN to a node was lost, or not wrapped")
	}

	must(t, uplink.Cut())
	await(t, gateway, "the default route to be withdrawn", func(s control.Snapshot) bool {
		return len(s.Status.Announced) == 0 && !s.Status.Uplinks[0].Works
	})
}

func TestADeadDefaultRouteGivesWayToTheMesh(t *testing.T) {
	l := newLine(t, 2)
	everywhere, far := netip.MustParsePrefix("0.0.0.0/0"), netip.MustParseAddr("198.51.100.1")
	var uplinks []*lab.Wire
	for _, node := range l.Nodes() {
		router, err := l.AddHost(node.Name + "-router")
		must(t, err)
		must(t, router.AddAddress(far))
		uplink, err := l.Wire(node, router, netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, byte(node.ID), 0}), 24))
		must(t, err)
		must(t, uplink.A.Route(everywhere))
		must(t, uplink.A.Masquerade())
		uplinks = append(uplinks, uplink)
	}
	node := l.Node(0)
	start(t, node, lab.DaemonOptions{Set: []string{"accept=0.0.0.0/0"}})
	startRest(t, l, "announce=0.0.0.0/0")
	await(t, node, "a verdict on the uplink", func(s control.Snapshot) bool { return len(s.Status.Uplinks) == 1 && s.Status.Uplinks[0].Works })
	if !answers(t, node.Host, far, patience) || look(t, node).Counters.Events["wrapped_frames_sent"] > 0 {
		t.Error("the working local route was not used")
	}
	must(t, uplinks[0].Cut())
	awaitPing(t, node.Host, far)
}

type fakeMonitor struct{ status uplink.Status }

func (m *fakeMonitor) Status() uplink.Status { return m.status }
func (*fakeMonitor) Close() error            { return nil }

func TestAVerdictOnTheUplinkOutlastsAReload(t *testing.T) {
	l, host := newFakeLoop(t), &ipv4Host{}
	var monitor *fakeMonitor
	var offered proto.Uplink
	g := gateways{
		clock: l.clock, log: l.log, workers: l.workers, host: host,
		offer: func(_ time.Time, u proto.Uplink) { offered = u },
		startMonitor: func(rtnl.Family, []netip.Addr) (uplinkMonitor, error) {
			monitor = &fakeMonitor{}
			return monitor, nil
		},
	}
	defer l.settle()
	settings := uplinkSettings{accept: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}
	g.follow(settings)
	first := monitor
	monitor.status = uplink.Status{Known: true, Works: true}
	g.judge()
	settings.targets = []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	if g.follow(settings); monitor == first || !offered.IPv4 || host.prefersMesh {
		t.Errorf("after a change of targets the offer is %+v, and the host is %+v", offered, host)
	}
	monitor.status = uplink.Status{Known: true}
	if g.judge(); offered.IPv4 || !host.prefersMesh {
		t.Errorf("with a dead uplink the offer is %+v, and the host is %+v", offered, host)
	}
	if g.follow(uplinkSettings{}); host.prefersMesh || len(g.describe()) > 0 {
		t.Errorf("with no use for an uplink, its status is %+v", g.describe())
	}
}

// brokenNAT is a host on which sharing fails.
type brokenNAT struct {
	sharingHost
	found kernel.Surroundings
	err   error
}

func (h brokenNAT) Start([]netip.Prefix) (kernel.Surroundings, error) { return h.found, h.err }

func TestAWorkingUplinkIsNotOfferedWithoutNAT(t *testing.T) {
	l := newFakeLoop(t)
	defer l.settle()
	var offered proto.Uplink
	g := gateways{
		clock: l.clock, log: l.log, workers: l.workers, host: &ipv4Host{},
		offer: func(_ time.Time, u proto.Uplink) { offered = u },
		startMonitor: func(rtnl.Family, []netip.Addr) (uplinkMonitor, error) {
			return &fakeMonitor{uplink.Status{Known: true, Works: true}}, nil
		},
	}
	c := config.Config{Node: proto.Settings{ShareUplink: true}}
	for reason, host := range map[string]brokenNAT{
		"": {},
		"NAT cannot be set up: this kernel has no nftables": {err: firewall.ErrUnsupported},
		"the uplink has no IPv4 address":                    {found: kernel.Surroundings{Unaddressed: []rtnl.Family{rtnl.IPv4}}},
	} {
		s := uplinkSharing{host: host, surveys: newSurveySchedule(l.clock, l.log, func() {})}
		g.follow(uplinkSettingsOf(c, s.follow(&c.Node)))
		if withheld := g.withheld(); offered.IPv4 != (reason == "") || !strings.Contains(fmt.Sprint(withheld), reason) {
			t.Errorf("the offer is %+v, and %v is withheld; want the reason %q", offered, withheld, reason)
		}
	}
}

func (*ipv4Host) Reach([]netip.Prefix) ([]kernel.Reach, error) { return nil, nil }

func TestANetworkIsAnnouncedOnlyWhileTheHostReachesIt(t *testing.T) {
	l := newLine(t, 2)
	node, lanPrefix := l.Node(0), netip.MustParsePrefix("192.168.1.0/24")
	laptop, err := l.AddHost("laptop")
	must(t, err)
	lan, err := l.Wire(node, laptop, lanPrefix)
	must(t, err)
	router, err := l.AddHost("router")
	must(t, err)
	uplink, err := l.Wire(node, router, netip.MustParsePrefix("203.0.113.0/24"))
	must(t, err)
	must(t, uplink.A.Route(netip.MustParsePrefix("0.0.0.0/0")))
	start(t, node, lab.DaemonOptions{Set: []string{"announce=192.168.1.0/24"}})
	announced := func(s control.Snapshot) bool { return len(s.Status.Announced) == 1 && len(s.Status.Withheld) == 0 }
	withheld := func(reason string) func(control.Snapshot) bool {
		return func(s control.Snapshot) bool {
			return len(s.Status.Announced) == 0 && strings.Contains(s.StatusText(), "192.168.1.0/24 is not announced: "+reason)
		}
	}
	set := func(host *lab.Host, name string, change func(netlink.Link) error) {
		must(t, host.Do(func() error { return change(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}) }))
	}
	await(t, node, "the LAN to be announced", announced)
	set(node.Host, lan.A.Name, netlink.LinkSetDown)
	await(t, node, "the LAN to be withdrawn", withheld("its route has gone"))
	set(node.Host, lan.A.Name, netlink.LinkSetUp)
	await(t, node, "the LAN to be announced again", announced)
}
