package doctor

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"meshd/internal/config"
	"meshd/internal/names"
	"meshd/internal/names/mdns"
)

// dnsPatience is ample for a server on this host.
const dnsPatience = 2 * time.Second

// asksAvahi matches an nsswitch.conf that has libnss-mdns.
var asksAvahi = regexp.MustCompile(`(?m)^hosts:[^#\n]*\smdns`)

// checkNames finds out which of the nodes' names this host's programs can use. It asks no server on another host.
func (e *examination) checkNames() {
	if e.status == nil || !e.status.Resolver.IsValid() {
		return
	}
	resolver := e.status.Resolver
	if !knowsMesh(resolver) {
		e.report.warn(Names, fmt.Sprintf("the resolver at %v does not answer", resolver),
			fmt.Sprintf("see that no local network has that address, and that the firewall lets DNS out by %s and its replies in", e.tun.Name))
		return
	}
	if conn, err := net.DialTimeout("tcp", netip.AddrPortFrom(resolver, names.Port).String(), dnsPatience); err == nil {
		conn.Close()
	} else {
		e.report.warn(Names, "the resolver is not reached over TCP, nor probably by other nodes",
			fmt.Sprintf("admit TCP and UDP port %[1]d on %[2]s, as with: ufw allow in on %[2]s to any port %[1]d", names.MeshPort, e.tun.Name))
	}
	const local, internal = "NAME." + names.Local, "NAME." + names.Domain
	forLocal := missingForLocal()
	forInternal := fmt.Sprintf("run systemd-resolved, or put \"nameserver %v\" first in %s", resolver, config.DefaultResolvConf)
	switch unicast := hostAsks(resolver); {
	case unicast && forLocal == "":
		e.report.ok(Names, local+" and "+internal+" work on this host")
	case unicast:
		e.report.ok(Names, internal+" works on this host; for "+local+", "+forLocal)
	case forLocal == "":
		e.report.ok(Names, local+" works on this host; for "+internal+", "+forInternal)
	default:
		e.report.warn(Names, "programs on this host cannot find nodes by name", "for "+local+", "+forLocal+"; for "+internal+", "+forInternal)
	}
}

// hostAsks reports whether the host's first nameserver is the resolver, or a local one that passes the mesh's names to it.
func hostAsks(resolver netip.Addr) bool {
	text, _ := os.ReadFile(config.DefaultResolvConf) // without one, no name is asked for
	servers := names.Nameservers(string(text))
	return len(servers) > 0 && (servers[0] == resolver || servers[0].IsLoopback() && knowsMesh(servers[0]))
}

// knowsMesh reports whether a server has the mesh's zone.
func knowsMesh(server netip.Addr) bool {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(server, names.Port)))
	if err != nil {
		return false
	}
	defer conn.Close()
	m := dnsmessage.Message{
		Header:    dnsmessage.Header{RecursionDesired: true},
		Questions: []dnsmessage.Question{{Name: names.Join(names.Domain), Type: dnsmessage.TypeSOA, Class: dnsmessage.ClassINET}},
	}
	query, _ := m.Pack() // the name is valid
	if _, err := conn.Write(query); err != nil || conn.SetDeadline(time.Now().Add(dnsPatience)) != nil {
		return false
	}
	reply := make([]byte, names.MaxDatagram)
	n, err := conn.Read(reply)
	return err == nil && m.Unpack(reply[:n]) == nil && len(m.Answers) > 0
}

// missingForLocal says what to do for names in .local to work, or returns "" if they do.
func missingForLocal() string {
	if nsswitch, _ := os.ReadFile("/etc/nsswitch.conf"); !asksAvahi.Match(nsswitch) {
		return "install avahi-daemon and libnss-mdns"
	}
	var joined []net.Addr
	if lo, err := net.InterfaceByName("lo"); err == nil {
		joined, _ = lo.MulticastAddrs()
	}
	if !slices.ContainsFunc(joined, func(group net.Addr) bool { return group.String() == mdns.Group4.String() }) {
		return "run avahi-daemon 0.8 or later, with IPv4, and with lo among any allow-interfaces"
	}
	return ""
}
