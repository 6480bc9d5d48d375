// Package ip reads the few fields of an IP packet that routing needs, and
// writes the ICMP errors that a router owes its senders.
package ip

import (
	"encoding/binary"
	"net/netip"

	"meshd/internal/wire"
)

// Protocol is an IP protocol number.
type Protocol uint8

// The protocols that meshd looks into.
const (
	ICMP      Protocol = 1
	TCP       Protocol = 6
	UDP       Protocol = 17
	Fragment6 Protocol = 44
	ICMP6     Protocol = 58
	SCTP      Protocol = 132
)

// Header sizes without options.
const (
	Header4         = 20
	Header6         = 40
	FragmentHeader6 = 8
)

// Packet is a view of an IPv4 or IPv6 packet. IPv6 extension headers other
// than a leading fragment header count as the transport.
type Packet struct {
	Src, Dst netip.Addr
	Protocol Protocol
	TTL      uint8
	DSCP     uint8
	ID       uint16 // IPv4 only
	// MayFragment is set if a router may split the packet.
	MayFragment bool
	// Fragment is set for every part of a split packet, and Trailing for all but the first.
	Fragment, Trailing bool

	Raw       []byte // the packet, without link padding
	Transport []byte // the part of Raw behind the IP header
	// Length is what Transport should measure. It is more if a capture cut the packet short.
	Length int
}

// Parse reads a packet's header. It allocates nothing.
func Parse(b []byte) (p Packet, ok bool) {
	var header, total int
	switch {
	case len(b) >= Header4 && b[0]>>4 == 4:
		header, total = p.parse4(b)
	case len(b) >= Header6 && b[0]>>4 == 6:
		header, total = p.parse6(b)
	}
	if header < Header4 || header > total || header > len(b) {
		return Packet{}, false
	}
	p.Raw = b[:min(total, len(b))]
	p.Transport, p.Length = p.Raw[header:], total-header
	return p, true
}

func (p *Packet) parse4(b []byte) (header, total int) {
	fragment := binary.BigEndian.Uint16(b[6:])
	p.Src, p.Dst = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
	p.Protocol, p.TTL, p.DSCP, p.ID = Protocol(b[9]), b[8], b[1]>>2, binary.BigEndian.Uint16(b[4:])
	p.MayFragment, p.Fragment, p.Trailing = fragment&0x4000 == 0, fragment&0x3fff != 0, fragment&0x1fff != 0
	return 4 * int(b[0]&0x0f), int(binary.BigEndian.Uint16(b[2:]))
}

func (p *Packet) parse6(b []byte) (header, total int) {
	p.Src, p.Dst = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
	p.Protocol, p.TTL, p.DSCP = Protocol(b[6]), b[7], uint8(binary.BigEndian.Uint16(b)>>6)&0x3f
	header, total = Header6, Header6+int(binary.BigEndian.Uint16(b[4:]))
	if p.Protocol == Fragment6 {
		if header += FragmentHeader6; header <= len(b) {
			p.Protocol, p.Fragment = Protocol(b[Header6]), true
			p.Trailing = binary.BigEndian.Uint16(b[Header6+2:])&0xfff8 != 0
		}
	}
	return header, total
}

// Whole reports whether all of the packet is there.
func (p *Packet) Whole() bool { return len(p.Transport) == p.Length }

// EtherType returns the type under which the packet travels on a link.
func (p *Packet) EtherType() wire.EtherType {
	if p.Dst.Is4() {
		return wire.EtherIPv4
	}
	return wire.EtherIPv6
}

// Ports returns the transport's ports, if it has any and they are in this packet.
func (p *Packet) Ports() (src, dst uint16, ok bool) {
	hasPorts := p.Protocol == TCP || p.Protocol == UDP || p.Protocol == SCTP
	if !hasPorts || p.Trailing || len(p.Transport) < 4 {
		return 0, 0, false
	}
	return binary.BigEndian.Uint16(p.Transport), binary.BigEndian.Uint16(p.Transport[2:]), true
}

// AppendForwarded appends the packet as a router passes it on, with one hop less to live.
func (p *Packet) AppendForwarded(b []byte) []byte {
	start := len(b)
	b = append(b, p.Raw...)
	header := b[start : len(b)-len(p.Transport)]
	if p.Dst.Is6() {
		header[7]--
		return b
	}
	header[8]--
	header[10], header[11] = 0, 0
	binary.BigEndian.PutUint16(header[10:], Checksum(header))
	return b
}

// Build returns a packet that carries transport, and that may not be fragmented.
func Build(src, dst netip.Addr, protocol Protocol, transport []byte) []byte {
	const ttl = 64
	if src.Is4() {
		size := Header4 + len(transport)
		b := []byte{0x45, 0, byte(size >> 8), byte(size), 0, 0, 0x40, 0, ttl, byte(protocol), 0, 0}
		b = append(append(b, src.AsSlice()...), dst.AsSlice()...)
		binary.BigEndian.PutUint16(b[10:], Checksum(b))
		return append(b, transport...)
	}
	b := []byte{0x60, 0, 0, 0, byte(len(transport) >> 8), byte(len(transport)), byte(protocol), ttl}
	return append(append(append(b, src.AsSlice()...), dst.AsSlice()...), transport...)
}

// Checksum returns the Internet checksum of the parts. All but the last must be of even length.
func Checksum(parts ...[]byte) uint16 {
	var sum uint64
	for _, b := range parts {
		for ; len(b) >= 16; b = b[16:] { // wider words fold to the same sum
			x, y := binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])
			sum += x>>32 + x&0xffffffff + y>>32 + y&0xffffffff
		}
		for ; len(b) >= 2; b = b[2:] {
			sum += uint64(binary.BigEndian.Uint16(b))
		}
		if len(b) == 1 {
			sum += uint64(b[0]) << 8
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
