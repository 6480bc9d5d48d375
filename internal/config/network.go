package config

import (
	"fmt"
	"meshd/internal/proto/address"
	"net/netip"
)

// unroutable lists the ranges that no router forwards to.
var unroutable = []struct {
	netip.Prefix
	what string
}{
	{netip.MustParsePrefix("0.0.0.0/8"), "unspecified"},
	{netip.MustParsePrefix("127.0.0.0/8"), "loopback"},
	{netip.MustParsePrefix("169.254.0.0/16"), "link-local"},
	{netip.MustParsePrefix("224.0.0.0/4"), "multicast"},
	{netip.MustParsePrefix("255.255.255.255/32"), "broadcast"},
	{netip.MustParsePrefix("::/128"), "unspecified"},
	{netip.MustParsePrefix("::1/128"), "loopback"},
	{netip.MustParsePrefix("::ffff:0:0/96"), "IPv4-mapped"},
	{netip.MustParsePrefix("fe80::/10"), "link-local"},
	{netip.MustParsePrefix("ff00::/8"), "multicast"},
}

// refuseUnroutable rejects s if it clashes with one of those ranges.
func refuseUnroutable(s *setting, clashes func(netip.Prefix) bool) {
	for _, r := range unroutable {
		if clashes(r.Prefix) {
			s.reject(fmt.Sprintf("it must keep out of the %s range, %s, which cannot be routed", r.what, r.Prefix))
			return
		}
	}
}

// hostAddress allows an address that can be routed to.
func hostAddress(s *setting) netip.Addr {
	text, _ := s.asText()
	addr, err := netip.ParseAddr(text)
	if p, notPrefix := netip.ParsePrefix(text); notPrefix == nil {
		s.reject(fmt.Sprintf("it must be an address without a length: %q", p.Addr()))
	} else if err != nil || addr.Zone() != "" {
		s.reject("it must be an IPv4 or IPv6 address, in quotes")
	} else {
		refuseUnroutable(s, func(r netip.Prefix) bool { return r.Contains(addr) })
	}
	return addr
}

func maskedPrefix(s *setting, example string) netip.Prefix {
	text, _ := s.asText()
	p, err := netip.ParsePrefix(text)
	if err != nil {
		s.reject("it must be an address and a length, such as " + example)
	} else if p != p.Masked() {
		s.reject(fmt.Sprintf("it must have no host bits set: %q", p.Masked()))
	}
	return p
}

// routedPrefix allows a range that can be routed to. One that starts at zero,
// as a default route does, may enclose addresses that cannot.
func routedPrefix(s *setting) netip.Prefix {
	p := maskedPrefix(s, `"192.168.1.0/24" or "::/0"`)
	if !s.rejected {
		refuseUnroutable(s, func(r netip.Prefix) bool {
			return address.Within(p, r) || r.Contains(p.Addr()) && !p.Addr().IsUnspecified()
		})
	}
	return p
}

// meshPrefix allows a prefix of the same family as the example, whose every address can be routed to.
func meshPrefix(example netip.Prefix, longest int) parser[netip.Prefix] {
	const shortest = 8
	family := "IPv6"
	if example.Addr().Is4() {
		family = "IPv4"
	}
	return func(s *setting) netip.Prefix {
		p := maskedPrefix(s, fmt.Sprintf("%q", example))
		if !s.rejected {
			refuseUnroutable(s, p.Overlaps)
		}
		fits := p.Addr().Is4() == example.Addr().Is4() && p.Bits() >= shortest && p.Bits() <= longest
		if !s.rejected && !fits {
			s.reject(fmt.Sprintf("it must be an %s prefix with a length between %d and %d", family, shortest, longest))
		}
		return p
	}
}
