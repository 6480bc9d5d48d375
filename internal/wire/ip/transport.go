package ip

import (
	"encoding/binary"
	"net/netip"
)

const (
	udpHeader, udpChecksum = 8, 6
	shortestTCPHeader      = 20
)

// Datagram is a UDP datagram.
type Datagram struct {
	Src, Dst netip.AddrPort
	Payload  []byte
}

// Datagram returns the datagram that p is, if it is a whole one. Its checksum is not verified.
func (p *Packet) Datagram() (Datagram, bool) {
	if p.Protocol != UDP || p.Fragment || len(p.Transport) < udpHeader {
		return Datagram{}, false
	}
	size := int(binary.BigEndian.Uint16(p.Transport[4:]))
	if size < udpHeader || size > len(p.Transport) {
		return Datagram{}, false
	}
	src, dst, _ := p.Ports()
	return Datagram{netip.AddrPortFrom(p.Src, src), netip.AddrPortFrom(p.Dst, dst), p.Transport[udpHeader:size]}, true
}

// Packet returns the datagram as a packet with that many hops to live.
func (d Datagram) Packet(ttl uint8) []byte {
	transport := append(make([]byte, udpHeader, udpHeader+len(d.Payload)), d.Payload...)
	binary.BigEndian.PutUint16(transport[4:], uint16(len(transport)))
	return withTTL(between(d.Src, d.Dst, UDP, transport, udpChecksum), ttl)
}

// Readdressed returns a copy of a TCP segment with other ends, or nil unless p is a whole one.
func (p *Packet) Readdressed(src, dst netip.AddrPort) []byte {
	if p.Protocol != TCP || p.Fragment || !p.Whole() || len(p.Transport) < shortestTCPHeader {
		return nil
	}
	return between(src, dst, TCP, p.Transport, TCPChecksum)
}

// between builds a packet, and fills in its transport's ports and checksum.
func between(src, dst netip.AddrPort, protocol Protocol, transport []byte, checksumAt int) []byte {
	packet := Build(src.Addr(), dst.Addr(), protocol, transport)
	transport = packet[len(packet)-len(transport):]
	binary.BigEndian.PutUint16(transport, src.Port())
	binary.BigEndian.PutUint16(transport[2:], dst.Port())
	binary.BigEndian.PutUint16(transport[checksumAt:], 0)
	sum := Checksum(src.Addr().AsSlice(), dst.Addr().AsSlice(), []byte{0, byte(protocol), byte(len(transport) >> 8), byte(len(transport))}, transport)
	if sum == 0 && protocol == UDP { // there, zero means that it has none
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(transport[checksumAt:], sum)
	return packet
}

// withTTL changes the hops that a packet from Build has to live.
func withTTL(packet []byte, ttl uint8) []byte {
	if packet[0]>>4 == 6 {
		packet[7] = ttl
		return packet
	}
	packet[8], packet[10], packet[11] = ttl, 0, 0
	binary.BigEndian.PutUint16(packet[10:], Checksum(packet[:Header4]))
	return packet
}
