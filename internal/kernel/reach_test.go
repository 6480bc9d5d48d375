package kernel

import (
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
)

func TestANetworkIsReachedWhileARouteToItCanCarryPackets(t *testing.T) {
	s, other := newStation(t, rig.Enter(t), 1), rig.New(t)
	lan, lanEnd := s.Join("lan", other, "lan")
	wan, _ := s.Join("wan", other, "wan")
	s.Address(lan, "192.168.5.1/24", "fd00:5::1/64")
	s.Address(wan, "203.0.113.1/24")
	s.Address(s.Named("lo"), "172.16.0.1/32")
	s.Route("172.20.0.0/16", lan, "192.168.5.2")
	aggregate := &net.IPNet{IP: net.IPv4(192, 168, 0, 0), Mask: net.CIDRMask(16, 32)}
	rig.Must(t, s.Handle.RouteAdd(&netlink.Route{Dst: aggregate, Type: unix.RTN_BLACKHOLE}))
	s.open()
	rig.Must(t, s.host.SetTunPrefixes([]netip.Prefix{cidr("0.0.0.0/0")}))
	expect := func(faults map[string]string) {
		t.Helper()
		for prefix, fault := range faults {
			rig.Eventually(t, prefix+" to have the fault "+`"`+fault+`"`, func() bool {
				reaches, err := s.host.Reach([]netip.Prefix{cidr(prefix)})
				return err == nil && reaches[0].Fault == fault
			})
		}
	}
	expect(map[string]string{
		"192.168.5.0/24": "", "192.168.5.128/25": "", "192.168.0.0/16": "", "fd00:5::/64": "", "172.20.1.0/24": "", "172.16.0.0/24": "",
		"192.168.6.0/24":  "the route to 192.168.0.0/16 refuses packets",
		"198.51.100.0/24": "this host has no route to it",
	})

	s.Route("0.0.0.0/0", wan, "203.0.113.2")
	other.SetUp(lanEnd, false)
	const unplugged = "lan has no carrier"
	expect(map[string]string{
		"192.168.5.0/24": unplugged, "192.168.0.0/16": unplugged, "fd00:5::/64": unplugged, "172.20.1.0/24": unplugged,
		"192.168.5.1/32": "", "198.51.100.0/24": "",
	})
}
