package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"meshd/internal/proto"
	"meshd/internal/proto/address"
	"meshd/internal/wire/ip"
)

// maxRules bounds the kernel rules that all classes need, which every packet is compared with.
const maxRules = 256

var matchKeys = []key[proto.Match]{
	define("destination", oneOrMore(destination, maxRules), func(m *proto.Match) *[]netip.Prefix { return &m.Destinations }),
	define("protocol", protocol, func(m *proto.Match) *ip.Protocol { return &m.Protocol }),
	define("port", oneOrMore(portRange, maxRules), func(m *proto.Match) *[]proto.PortRange { return &m.Ports }),
	define("mark", firewallMark, func(m *proto.Match) *uint32 { return &m.Mark }),
	define("dscp", oneOrMore(dscp, maxDSCP+1), func(m *proto.Match) *[]uint8 { return &m.DSCP }),
}

func destination(s *setting) netip.Prefix {
	text, _ := s.asText()
	if p, err := netip.ParsePrefix(text); err == nil && p.Masked().Addr().IsMulticast() && !p.Addr().Is4In6() {
		return maskedPrefix(s, `"239.2.3.0/24"`)
	}
	if strings.Contains(text, "/") {
		return routedPrefix(s)
	}
	if addr, err := netip.ParseAddr(text); addr.IsMulticast() && addr.Zone() == "" && !addr.Is4In6() {
		return netip.PrefixFrom(addr, addr.BitLen())
	} else if err != nil {
		s.reject(`it must be an address such as "10.77.0.9", a prefix such as "10.77.1.0/24", or a list of those`)
		return netip.Prefix{}
	}
	addr := hostAddress(s)
	return netip.PrefixFrom(addr, addr.BitLen())
}

// numeral reads a whole number from TOML, or from a string in decimal or after "0x".
func numeral(s *setting) (uint64, bool) {
	text, base := fold(s.text), 10
	if s.kind == kindInteger || strings.HasPrefix(text, "0x") {
		base = 0
	}
	n, err := strconv.ParseUint(strings.TrimPrefix(text, "+"), base, 64)
	return n, err == nil
}

var (
	protocols = map[string]ip.Protocol{"tcp": ip.TCP, "udp": ip.UDP, "sctp": ip.SCTP, "icmp": ip.ICMP}
	withPorts = []ip.Protocol{ip.TCP, ip.UDP, ip.SCTP}
)

func protocol(s *setting) ip.Protocol {
	if p, ok := protocols[fold(s.text)]; ok {
		return p
	}
	n, ok := numeral(s)
	switch {
	case !ok || n < 1 || n > math.MaxUint8:
		s.reject(`it must be "tcp", "udp", "sctp", "icmp" (which includes ICMPv6), or one number between 1 and 255`)
	case ip.Protocol(n) == ip.Fragment6:
		s.reject("that is IPv6's fragment header; a fragment is matched by the protocol inside it")
	case ip.Protocol(n) == ip.ICMP6:
		return ip.ICMP
	}
	return ip.Protocol(n)
}

func portRange(s *setting) proto.PortRange {
	first, ok := numeral(s)
	last := first
	if from, to, isRange := strings.Cut(s.text, "-"); isRange {
		var errFirst, errLast error
		first, errFirst = strconv.ParseUint(trim(from), 10, 64)
		last, errLast = strconv.ParseUint(trim(to), 10, 64)
		ok = errFirst == nil && errLast == nil
	}
	if !ok || min(first, last) < 1 || max(first, last) > math.MaxUint16 {
		s.reject(`it must be a port between 1 and 65535, a range such as "5000-5010", or a list of those`)
	} else if first > last {
		s.reject(fmt.Sprintf(`the lower port must come first: "%d-%d"`, last, first))
	}
	return proto.PortRange{First: uint16(first), Last: uint16(last)}
}

func firewallMark(s *setting) uint32 {
	n, ok := numeral(s)
	if !ok || n < 1 || n > math.MaxUint32 {
		s.reject("it must be a number between 1 and 0xffffffff, without a mask")
	}
	return uint32(n)
}

const maxDSCP = 63

// codePoints are the DSCPs that have names, in lower case.
var codePoints = func() map[string]uint8 {
	named := map[string]uint8{"le": 1, "va": 44, "ef": 46}
	for class := range uint8(8) {
		named[fmt.Sprintf("cs%d", class)] = 8 * class
		for drop := uint8(1); drop <= 3 && class >= 1 && class <= 4; drop++ {
			named[fmt.Sprintf("af%d%d", class, drop)] = 8*class + 2*drop
		}
	}
	return named
}()

func dscp(s *setting) uint8 {
	if point, ok := codePoints[fold(s.text)]; ok {
		return point
	}
	n, ok := numeral(s)
	if !ok || n > maxDSCP {
		s.reject(`it must be a number between 0 and 63, or a name: "EF", "VA", "LE", "CS0" to "CS7", or "AF11" to "AF43"`)
	}
	return uint8(n)
}

// ruleCount returns how many kernel rules a match needs: one for each combination.
func ruleCount(m proto.Match) int {
	count := len(m.Destinations)
	if count == 0 {
		count = 2 // one for each family
	}
	if m.Protocol == 0 && len(m.Ports) > 0 {
		count *= len(withPorts)
	}
	return count * max(1, len(m.Ports)) * max(1, len(m.DSCP))
}

// shadows reports whether a picks every packet that b does, of those sent to the reachable ranges.
func shadows(a, b proto.Match, reachable []netip.Prefix) bool {
	if len(b.Destinations) == 0 {
		b.Destinations = reachable
	}
	coversMark := a.Mark == 0 || a.Mark == b.Mark
	coversProtocol := a.Protocol == 0 || a.Protocol == b.Protocol
	coversHeaders := coversProtocol && includes(a.DSCP, b.DSCP, slices.Contains) && includes(a.Ports, b.Ports, spanned)
	return coversMark && coversHeaders && includes(a.Destinations, b.Destinations, func(outer []netip.Prefix, p netip.Prefix) bool {
		return slices.ContainsFunc(outer, func(o netip.Prefix) bool { return address.Within(p, o) })
	})
}

// includes compares two lists of a match, in which an empty one stands for everything.
func includes[T comparable](outer, inner []T, has func([]T, T) bool) bool {
	return len(outer) == 0 || len(inner) > 0 && !slices.ContainsFunc(inner, func(item T) bool { return !has(outer, item) })
}

// spanned reports whether the ranges, taken together, have every port of r.
func spanned(ranges []proto.PortRange, r proto.PortRange) bool {
	for {
		i := slices.IndexFunc(ranges, func(o proto.PortRange) bool { return o.First <= r.First && r.First <= o.Last })
		if i < 0 || ranges[i].Last >= r.Last {
			return i >= 0
		}
		r.First = ranges[i].Last + 1
	}
}
