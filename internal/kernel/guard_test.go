package kernel

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

// home is a host that does not forward, with a port, a LAN and an uplink.
type home struct {
	*station
	port, lan, uplink rtnl.Link
}

// The hosts beyond each interface, in both families.
var (
	inRange   = [2]string{"172.31.0.5", "2001:db8:9::5"}
	onLAN     = [2]string{"192.168.1.9", "2001:db8:1::9"}
	upstream  = [2]string{"192.0.2.9", "2001:db8:2::9"}
	meshNode  = [2]string{"10.77.0.8", "fd77::8"}
	otherNode = [2]string{"10.77.0.9", "fd77::9"}

	forwardingOn = map[sysctl.Name]int{sysctl.IPv4Forward: 1, sysctl.IPv6("all", "forwarding"): 1}
)

func newHome(t *testing.T) home {
	h, elsewhere := home{station: newStation(t, rig.Enter(t), 1)}, rig.New(t)
	h.set(map[sysctl.Name]int{sysctl.IPv4Forward: 0, sysctl.IPv4("all", "rp_filter"): 0, sysctl.IPv4("default", "rp_filter"): 0})
	h.port, _ = h.Join("wlan0", elsewhere, "a")
	h.lan, _ = h.Join("eth0", elsewhere, "b")
	h.uplink, _ = h.Join("eth1", elsewhere, "c")
	h.Address(h.lan, "192.168.1.2/24", "2001:db8:1::2/64")
	h.Address(h.uplink, "192.0.2.2/24", "2001:db8:2::2/64")
	return h
}

// expectRouted checks whether the host has a route for a packet that arrives on an interface.
func (h home) expectRouted(what string, in rtnl.Link, src, dst [2]string, want bool) {
	h.t.Helper()
	_, err := h.host.Repair()
	rig.Must(h.t, err)
	for i := range src {
		routes, err := h.Handle.RouteGetWithOptions(address(dst[i]).AsSlice(), &netlink.RouteGetOptions{IifIndex: in.Index, SrcAddr: address(src[i]).AsSlice()})
		if (err == nil) != want {
			h.t.Errorf("%s: from %s to %s: %v, %v", what, src[i], dst[i], routes, err)
		}
	}
}

func TestAPortLeadsOnlyIntoTheMesh(t *testing.T) {
	h := newHome(t)
	h.open(h.port)
	for _, announcing := range []bool{false, true} {
		rig.Must(t, h.host.Forwarding.SetAnnouncing(announcing))
		h.expectRouted("relaying", h.port, meshNode, otherNode, true)
		h.expectRouted("a stranger into the LAN", h.port, inRange, onLAN, false)
		h.expectRouted("a mesh address into the LAN", h.port, meshNode, onLAN, false)
		h.expectRouted("posing as the LAN", h.port, onLAN, meshNode, false)
		h.expectRouted("the LAN into the mesh", h.lan, onLAN, meshNode, true)
		h.expectRouted("unwrapped, into the LAN", h.Named(rtnl.DefaultTunName), meshNode, onLAN, true)
		h.expectRouted("between the other interfaces", h.uplink, upstream, onLAN, announcing)
	}
}

func TestGuardingANewInterfaceIsNoRepair(t *testing.T) {
	h := newHome(t)
	h.open(h.port)
	h.expectRouted("between the other interfaces", h.uplink, upstream, onLAN, false)
	late, _ := h.Join("eth2", rig.New(t), "d")
	if repaired, err := h.host.Repair(); len(repaired) > 0 || err != nil {
		t.Errorf("repaired %q, %v", repaired, err)
	}
	h.expectRouted("from the new interface", late, upstream, onLAN, false)
}

func TestAHostThatForwardedBeforeStillDoes(t *testing.T) {
	h := newHome(t)
	h.set(forwardingOn)
	h.open(h.port)
	h.expectRouted("from the port", h.port, inRange, onLAN, true)
	h.expectRouted("between the other interfaces", h.uplink, upstream, onLAN, true)
}

func TestAPortThatIsAlsoALANLeadsIntoTheMesh(t *testing.T) {
	h := newHome(t)
	h.open(h.lan)
	rig.Must(t, h.host.SetTunPrefixes([]netip.Prefix{cidr("172.31.0.0/24"), cidr("2001:db8:9::/64")}))
	h.expectRouted("to a node", h.lan, onLAN, meshNode, true)
	h.expectRouted("to an accepted range", h.lan, onLAN, inRange, true)
	h.expectRouted("posing as another network", h.lan, upstream, meshNode, false)
	h.expectRouted("to another interface", h.lan, onLAN, upstream, false)
}

func TestForwardingStaysOnForAProgramThatCameLater(t *testing.T) {
	h := newHome(t)
	h.open(h.port, h.uplink)
	for name := range forwardingOn {
		if now, _ := sysctl.Read(name); now != 1 { // Docker writes only then
			h.set(map[sysctl.Name]int{name: 1})
		}
	}
	h.expectRouted("its own traffic", h.lan, onLAN, upstream, true)
	h.expectRouted("its answers, on a port with a network", h.uplink, upstream, onLAN, true)
	h.expectRouted("a stranger on the radio", h.port, inRange, onLAN, false)
	rig.Must(t, h.host.Close())
	h.expectSysctls(forwardingOn)
	h.expectSysctls(map[sysctl.Name]int{sysctl.IPv4("eth0", "forwarding"): 1, sysctl.IPv4("eth1", "forwarding"): 1, sysctl.IPv6("eth0", "forwarding"): 1})
}
