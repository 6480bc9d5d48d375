package kernel

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/songgao/water"
	"github.com/vishvananda/netlink"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
	"meshd/internal/kernel/underlay"
	"meshd/internal/lab/guest"
)

// farEnd is where every tunnel's packets go.
var farEnd = net.UDPAddr{IP: net.IP{203, 0, 113, 1}, Port: 4789}

// A tunnelMaker makes the interface link0, and returns a way to have it send a packet to farEnd.
type tunnelMaker func(*station) (send func())

var link0 = netlink.LinkAttrs{Name: "link0", Flags: net.FlagUp}

func (s *station) udpSocket() *net.UDPConn {
	socket, err := net.ListenUDP("udp", nil)
	rig.Must(s.t, err)
	s.t.Cleanup(func() { socket.Close() })
	return socket
}

// kernelTunnel adds the interfaces, and sends by a broadcast on link0.
func (s *station) kernelTunnel(links ...netlink.Link) (send func()) {
	for _, link := range links {
		rig.Must(s.t, s.Handle.LinkAdd(link))
	}
	s.Address(s.Named(link0.Name), "198.18.0.1/24")
	socket := s.udpSocket()
	return func() { _, _ = socket.WriteToUDPAddrPort([]byte("inner"), netip.MustParseAddrPort("198.18.0.255:9")) }
}

func (s *station) holdTap() {
	tap, err := water.New(water.Config{DeviceType: water.TAP, PlatformSpecificParams: water.PlatformSpecificParams{Name: link0.Name}})
	rig.Must(s.t, err)
	s.t.Cleanup(func() { tap.Close() })
	s.SetUp(s.Named(link0.Name), true)
}

// addWireGuard makes wg0, whose one peer is at farEnd, and routes 198.19.0.0/24 to it.
func (s *station) addWireGuard() {
	rig.Must(s.t, guest.WireGuard{Name: "wg0", Key: 1, Peer: 2, Endpoint: farEnd.AddrPort()}.Add())
	s.Address(s.Named("wg0"), "198.19.0.1/24")
}

// expectTunnelStaysOut has the mesh claim farEnd by a range and by the default route, and then drops the uplink.
func expectTunnelStaysOut(t *testing.T, protocol string, makeTunnel tunnelMaker) {
	s, router := newStation(t, rig.Enter(t), 1), rig.New(t)
	s.set(map[sysctl.Name]int{sysctl.IPv6("default", "disable_ipv6"): 1}) // the tunnel then sends only when asked
	wan, lan := s.Join("wan", router, "lan")
	s.Address(wan, "192.0.2.2/24")
	router.Address(lan, "192.0.2.1/24", farEnd.IP.String()+"/32")
	uplink := s.Route("0.0.0.0/0", wan, "192.0.2.1")
	var arrivals net.PacketConn
	var err error
	router.Do(func() { arrivals, err = net.ListenPacket(protocol, farEnd.IP.String()) })
	rig.Must(t, err)
	defer arrivals.Close()

	send := makeTunnel(s)
	s.open()
	found, err := new(underlay.Finder).Find([]string{link0.Name})
	rig.Must(t, errors.Join(err, s.host.Underlay.Set(found.Flows), s.host.PreferMeshDefault(rtnl.IPv4, true),
		s.host.SetTunPrefixes([]netip.Prefix{cidr("0.0.0.0/0"), cidr("203.0.113.0/24")})))
	if repaired, err := s.host.Repair(); len(repaired) > 0 || err != nil {
		t.Errorf("with nothing wrong, repaired %q, %v", repaired, err)
	}
	send()
	rig.Must(t, arrivals.SetReadDeadline(time.Now().Add(rig.Patience)))
	if _, _, err := arrivals.ReadFrom(make([]byte, 2000)); err != nil {
		t.Fatalf("with the flows %v, nothing came by the uplink: %v", found.Flows, err)
	}

	rig.Must(t, s.Handle.RouteDel(uplink))
	send()
	_, err = s.udpSocket().WriteToUDPAddrPort([]byte("other traffic"), netip.MustParseAddrPort("203.0.113.2:9"))
	rig.Must(t, err)
	s.readTun("other traffic")
}

func TestATunnelThatCarriesTheMeshStaysOutOfIt(t *testing.T) {
	for name, makeTunnel := range map[string]tunnelMaker{
		"VXLAN": func(s *station) func() {
			return s.kernelTunnel(&netlink.Vxlan{LinkAttrs: link0, VxlanId: 1, Group: farEnd.IP})
		},
		"a bridge with a VXLAN port": func(s *station) func() {
			send := s.kernelTunnel(&netlink.Bridge{LinkAttrs: link0, MulticastSnooping: new(false)})
			attrs := netlink.LinkAttrs{Name: "vx0", Flags: net.FlagUp, MasterIndex: s.Named(link0.Name).Index}
			rig.Must(s.t, s.Handle.LinkAdd(&netlink.Vxlan{LinkAttrs: attrs, VxlanId: 1, Group: farEnd.IP}))
			s.AwaitRunning(s.Named(link0.Name))
			return send
		},
		"a tap with a connected socket": func(s *station) func() {
			s.holdTap()
			socket, err := net.DialUDP("udp", nil, &farEnd)
			rig.Must(s.t, err)
			s.t.Cleanup(func() { socket.Close() })
			return func() { _, _ = socket.Write([]byte("outer")) }
		},
		"a tap with a bound socket": func(s *station) func() {
			s.holdTap()
			socket := s.udpSocket()
			return func() { _, _ = socket.WriteToUDP([]byte("outer"), &farEnd) }
		},
	} {
		t.Run(name, func(t *testing.T) { expectTunnelStaysOut(t, "ip4:17", makeTunnel) })
	}
}

func TestGREGeneveAndWireGuardStayOutOfTheMesh(t *testing.T) {
	guest.Machine{Modules: []string{"ip_gre", "geneve", "vxlan", "wireguard"}}.Run(t, func(t *testing.T) {
		t.Run("GRETAP", func(t *testing.T) {
			expectTunnelStaysOut(t, "ip4:47", func(s *station) func() {
				return s.kernelTunnel(&netlink.Gretap{LinkAttrs: link0, Local: net.IPv4zero, Remote: farEnd.IP})
			})
		})
		t.Run("GENEVE", func(t *testing.T) {
			expectTunnelStaysOut(t, "ip4:17", func(s *station) func() {
				return s.kernelTunnel(&netlink.Geneve{LinkAttrs: link0, ID: 1, Remote: farEnd.IP})
			})
		})
		t.Run("VXLAN over WireGuard", func(t *testing.T) {
			expectTunnelStaysOut(t, "ip4:17", func(s *station) func() {
				s.addWireGuard()
				return s.kernelTunnel(&netlink.Vxlan{LinkAttrs: link0, VxlanId: 1, Group: net.IP{198, 19, 0, 2}})
			})
		})
	})
}
