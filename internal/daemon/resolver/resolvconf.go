package resolver

import (
	"net/netip"
	"os"
	"slices"

	"meshd/internal/kernel/resolved"
	"meshd/internal/names"
)

// hostServers returns the resolvers that a resolv.conf lists, other than self. The
// file is read for each query, since DHCP rewrites it and the kernel keeps it cached.
//
// Where it names systemd-resolved, they are the servers that resolved itself asks, which it
// lists in upstreamFile. resolved may send queries back here, and also answers from /etc/hosts.
func hostServers(path, upstreamFile string, self netip.Addr) (servers []netip.AddrPort) {
	text, _ := os.ReadFile(path) // without one there are no servers
	listed := names.Nameservers(string(text))
	if slices.ContainsFunc(listed, resolved.IsStub) {
		if text, err := os.ReadFile(upstreamFile); err == nil {
			listed = append(names.Nameservers(string(text)), slices.DeleteFunc(listed, resolved.IsStub)...)
		}
	}
	for _, addr := range listed {
		if server := netip.AddrPortFrom(addr, names.Port); addr != self && !slices.Contains(servers, server) {
			servers = append(servers, server)
		}
	}
	return servers
}
