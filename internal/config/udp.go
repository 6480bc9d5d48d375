package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"meshd/internal/udplink"
)

// OpenListener is the warning for a node that listens without a mesh key.
const OpenListener = "the mesh is open, so anyone who can reach the UDP port in listen can join it; " +
	"set mesh_key_file on every node, or let a firewall admit only your peers"

// maxUDPPort leaves out the one port that a routing rule cannot match, and so cannot keep out of the mesh.
const maxUDPPort = math.MaxUint16 - 1

// UDP is the settings of the links over UDP.
type UDP struct {
	Listen netip.AddrPort // not valid for none; the address :: stands for all, of both families
	Peers  []udplink.Peer
}

// Used reports whether there are to be any such links.
func (u UDP) Used() bool { return u.Listen.IsValid() || len(u.Peers) > 0 }

// Addresses returns those that the settings name outright.
func (u UDP) Addresses() (addresses []netip.Addr) {
	if own := u.Listen.Addr(); own.IsGlobalUnicast() {
		addresses = append(addresses, own)
	}
	for _, peer := range u.Peers {
		if endpoint, err := netip.ParseAddrPort(string(peer)); err == nil {
			addresses = append(addresses, endpoint.Addr())
		}
	}
	return addresses
}

// ListensToAnyone reports whether OpenListener applies.
func (c Config) ListensToAnyone() bool { return c.UDP.Listen.IsValid() && len(c.Node.MeshKey) == 0 }

var udpKeys = []key[Config]{
	define("listen", orNone(udpListener), func(c *Config) *netip.AddrPort { return &c.UDP.Listen }),
	define("peers", listOf(udpPeer, udplink.MaxPeers), func(c *Config) *[]udplink.Peer { return &c.UDP.Peers }),
}

// hostName needs a letter in the last label, so that a mistyped address is not taken for a name.
var hostName = regexp.MustCompile(`^([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_-]*[a-z][a-z0-9_-]*\.?$`)

// hostAndPort splits a setting, or rejects it as not of the given form.
func hostAndPort(s *setting, form string) (host string, port uint16) {
	text, _ := s.asText()
	host, portText, err := net.SplitHostPort(text)
	number, badPort := strconv.ParseUint(portText, 10, 16)
	switch {
	case err != nil:
		s.reject("it must be " + form)
	case badPort != nil || number == 0 || number > maxUDPPort:
		s.reject(fmt.Sprintf("its port must be between 1 and %d", maxUDPPort))
	}
	return host, uint16(number)
}

func udpListener(s *setting) netip.AddrPort {
	const form = `a port, such as ":7447", or one of this host's addresses and a port, such as "192.0.2.1:7447" or "[2001:db8::1]:7447"`
	host, port := hostAndPort(s, form)
	if host == "" {
		host = "::"
	}
	addr, err := netip.ParseAddr(host)
	if unfit := err != nil || addr.IsMulticast() || addr.Is6() && addr.IsLinkLocalUnicast() || addr.Zone() != ""; unfit && !s.rejected {
		s.reject("it must be " + form)
	}
	return netip.AddrPortFrom(addr.Unmap(), port)
}

func udpPeer(s *setting) udplink.Peer {
	const form = `a host and a port, such as "hub.example.org:7447", "192.0.2.1:7447" or "[2001:db8::1]:7447"`
	host, port := hostAndPort(s, form)
	addr, notAddress := netip.ParseAddr(host)
	switch {
	case s.rejected:
	case notAddress != nil:
		if host = strings.ToLower(host); !hostName.MatchString(host) {
			s.reject("it must be " + form)
		}
	case addr.IsUnspecified() || addr.IsMulticast():
		s.reject("it must be the address of one host")
	case addr.Is6() && addr.IsLinkLocalUnicast() != (addr.Zone() != ""):
		s.reject(`a link-local IPv6 address, and no other, must name its interface, as in "[fe80::1%eth0]:7447"`)
	default:
		host = addr.Unmap().String()
	}
	return udplink.Peer(net.JoinHostPort(host, strconv.Itoa(int(port))))
}

func checkUDP(c *Config, in *scope) {
	outsideMesh := func(s *setting, addr netip.Addr) {
		if mesh, name, ok := meshPrefixFor(addr, c, in); ok && mesh.Contains(addr) {
			s.reject(fmt.Sprintf("a link cannot run through the mesh itself, so it must not be inside %s, which is %s", name, mesh))
		}
	}
	if in.valid("listen") {
		outsideMesh(in.setting("listen"), c.UDP.Listen.Addr())
	}
	for i, item := range in.setting("peers").accepted {
		if endpoint, err := netip.ParseAddrPort(string(c.UDP.Peers[i])); err == nil {
			outsideMesh(item, endpoint.Addr())
		}
	}
}
