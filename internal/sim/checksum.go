package sim

import (
	"encoding/binary"
	"net/netip"

	"meshd/internal/wire/ip"
)

// This file is the checksums that Linux writes and checks.

// Where the checksums are in their headers.
const (
	ipv4Checksum = 10
	udpChecksum  = 6
	tcpChecksum  = 16
)

// buildPacket returns a packet with all its checksums. Only IPv4 gets the DSCP.
func buildPacket(src, dst netip.Addr, protocol ip.Protocol, dscp uint8, transport []byte) []byte {
	p, _ := ip.Parse(ip.Build(src, dst, protocol, transport))
	if dst.Is4() && dscp != 0 {
		p.Raw[1] = dscp << 2
		repairHeader(&p)
	}
	repairTransport(&p)
	return p.Raw
}

func header(p *ip.Packet) []byte { return p.Raw[:len(p.Raw)-len(p.Transport)] }

// routable reports whether a packet has the length and the header checksum that it should.
func routable(p *ip.Packet) bool { return p.Whole() && (p.Dst.Is6() || ip.Checksum(header(p)) == 0) }

// deliverable reports whether a host would give a packet to a socket.
func deliverable(p *ip.Packet) bool {
	if !routable(p) {
		return false
	}
	if p.Fragment || p.Protocol != ip.UDP && p.Protocol != ip.TCP {
		return true
	}
	field := checksumField(p)
	if field == nil {
		return false
	}
	if p.Protocol == ip.UDP {
		if int(binary.BigEndian.Uint16(p.Transport[4:])) != len(p.Transport) {
			return false
		}
		if binary.BigEndian.Uint16(field) == 0 { // the sender made none, which only IPv4 allows
			return p.Dst.Is4()
		}
	}
	return transportSum(p) == 0
}

// checksumField returns the two bytes of a UDP or TCP checksum, or nil if the packet has none.
func checksumField(p *ip.Packet) []byte {
	switch {
	case p.Fragment:
	case p.Protocol == ip.UDP && len(p.Transport) >= udpHeader:
		return p.Transport[udpChecksum:][:2]
	case p.Protocol == ip.TCP && len(p.Transport) >= tcpHeader:
		return p.Transport[tcpChecksum:][:2]
	}
	return nil
}

func transportSum(p *ip.Packet) uint16 {
	ends := p.Raw[12:ip.Header4]
	if p.Dst.Is6() {
		ends = p.Raw[8:ip.Header6]
	}
	return ip.Checksum(ends, []byte{0, byte(p.Protocol), byte(p.Length >> 8), byte(p.Length)}, p.Transport)
}

func repairHeader(p *ip.Packet) {
	if p.Dst.Is4() {
		clear(p.Raw[ipv4Checksum:][:2])
		binary.BigEndian.PutUint16(p.Raw[ipv4Checksum:], ip.Checksum(header(p)))
	}
}

func repairTransport(p *ip.Packet) {
	field := checksumField(p)
	if field == nil {
		return
	}
	clear(field)
	sum := transportSum(p)
	if sum == 0 && p.Protocol == ip.UDP {
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(field, sum)
}

// SetTTL changes a packet's TTL or hop limit in place, and repairs the header's checksum.
func SetTTL(p *ip.Packet, ttl uint8) {
	if p.TTL = ttl; p.Dst.Is6() {
		p.Raw[7] = ttl
		return
	}
	p.Raw[8] = ttl
	repairHeader(p)
}
