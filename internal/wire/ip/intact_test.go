package ip_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"meshd/internal/wire/ip"
)

// checksummed returns a packet with 24 bytes of transport, whose checksum is at that offset.
func checksummed(addr string, protocol ip.Protocol, at int) []byte {
	src, transport := netip.MustParseAddr(addr), []byte("port\x00\x18..twenty-four long")
	clear(transport[at : at+2])
	var pseudoHeader []byte
	if protocol != ip.ICMP {
		pseudoHeader = slices.Concat(src.AsSlice(), src.Next().AsSlice(), []byte{0, byte(protocol), 0, byte(len(transport))})
	}
	binary.BigEndian.PutUint16(transport[at:], ip.Checksum(pseudoHeader, transport))
	return ip.Build(src, src.Next(), protocol, transport)
}

func TestAnyChangeToTheTransportIsNotIntact(t *testing.T) {
	for name, packet := range map[string][]byte{
		"udp4": checksummed("10.0.0.1", ip.UDP, 6), "udp6": checksummed("fd00::1", ip.UDP, 6),
		"tcp4": checksummed("10.0.0.1", ip.TCP, 16), "tcp6": checksummed("fd00::1", ip.TCP, 16),
		"icmp4": checksummed("10.0.0.1", ip.ICMP, 2), "icmp6": checksummed("fd00::1", ip.ICMP6, 2),
	} {
		p := parse(t, packet)
		if !p.Intact() || !p.Routable() || parse(t, packet[:len(packet)-1]).Intact() {
			t.Errorf("%s: the whole packet, and only that, should pass", name)
		}
		for i := range p.Transport {
			if p.Transport[i] ^= 1; p.Intact() || !p.Routable() {
				t.Errorf("%s with byte %d changed: intact %t, routable %t", name, i, p.Intact(), p.Routable())
			}
			p.Transport[i] ^= 1
		}
	}
}

func TestIntactWhereThereIsNoChecksumToGoBy(t *testing.T) {
	four, six := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fd00::1")
	unsummed := []byte{0, 1, 0, 2, 0, 8, 0, 0}
	fragment := ip.Build(four, four, ip.TCP, unsummed)
	fragment[6] = 0x20
	for name, want := range map[string]struct {
		packet []byte
		intact bool
	}{
		"UDP over IPv4":       {ip.Build(four, four, ip.UDP, unsummed), true},
		"UDP over IPv6":       {ip.Build(six, six, ip.UDP, unsummed), false},
		"a wrong UDP length":  {ip.Build(four, four, ip.UDP, append(unsummed, 0)), false},
		"half a UDP header":   {ip.Build(four, four, ip.UDP, unsummed[:4]), false},
		"an unknown protocol": {ip.Build(four, four, 253, unsummed), true},
		"a fragment":          {fragment, true},
	} {
		if got := parse(t, want.packet).Intact(); got != want.intact {
			t.Errorf("%s: intact is %t", name, got)
		}
	}
}

func TestAnyChangeToAnIPv4HeaderIsNotRoutable(t *testing.T) {
	p := parse(t, checksummed("10.0.0.1", ip.UDP, 6))
	for i := range ip.Header4 {
		if p.Raw[i] ^= 1; p.Routable() {
			t.Errorf("routable with byte %d changed", i)
		}
		p.Raw[i] ^= 1
	}
}

func TestSequenceCountsPayloadSYNAndFIN(t *testing.T) {
	const syn = 0x02
	addr := netip.MustParseAddr("10.0.0.1")
	segment := func(protocol ip.Protocol, words, flags byte, size int) []byte {
		header := make([]byte, max(size, 20))
		header[7], header[12], header[13] = 77, words<<4, flags
		return ip.Build(addr, addr, protocol, header[:size])
	}
	trailing := segment(ip.TCP, 5, ack, 30)
	trailing[7] = 1
	for name, want := range map[string]struct {
		packet    []byte
		seq, size uint32
	}{
		"a bare ack":             {segment(ip.TCP, 5, ack, 20), 77, 0},
		"a SYN with options":     {segment(ip.TCP, 8, syn, 32), 77, 1},
		"data and a FIN":         {segment(ip.TCP, 5, fin, 30), 77, 11},
		"a capture cut short":    {segment(ip.TCP, 5, ack, 1020)[:40], 77, 1000},
		"an overstated header":   {segment(ip.TCP, 15, ack, 20), 77, 0},
		"a header with no flags": {segment(ip.TCP, 5, syn, 13), 0, 0},
		"a later fragment":       {trailing, 0, 0},
		"UDP":                    {segment(ip.UDP, 5, syn, 30), 0, 0},
	} {
		if seq, size := parse(t, want.packet).Sequence(); seq != want.seq || size != want.size {
			t.Errorf("%s: %d bytes from %d, want %d from %d", name, size, seq, want.size, want.seq)
		}
	}
}
