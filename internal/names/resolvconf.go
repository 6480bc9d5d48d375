package names

import (
	"net/netip"
	"strings"
)

// Nameservers returns the addresses that the text of a resolv.conf lists, in order.
func Nameservers(text string) (servers []netip.Addr) {
	for line := range strings.Lines(text) {
		if end := strings.IndexAny(line, "#;"); end >= 0 {
			line = line[:end]
		}
		if fields := strings.Fields(line); len(fields) >= 2 && fields[0] == "nameserver" {
			if addr, err := netip.ParseAddr(fields[1]); err == nil {
				servers = append(servers, addr.Unmap())
			}
		}
	}
	return servers
}
