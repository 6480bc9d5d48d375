package selftest

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"meshd/internal/wire/ip"
)

// shape is a kind of packet that a relay must be able to forward.
type shape uint8

const (
	datagram shape = iota
	ping
	// straySegment answers a SYN that this node never saw, as happens whenever
	// a conversation's two directions take different paths. Conntrack calls it invalid.
	straySegment
	shapes
)

const (
	tokenSize = 8
	// payloadSize is the token, and then the probe's number.
	payloadSize = tokenSize + 2
	// probePort and the one after it are unassigned. Being fixed, they fill few conntrack entries.
	probePort = 47700
)

// build returns a packet that ends in payload. Its ports differ with the direction,
// so that conntrack takes no probe for the answer to another.
func (s shape) build(src, dst netip.Addr, payload []byte) []byte {
	port := uint16(probePort)
	if src.Less(dst) {
		port++
	}
	high, low := byte(port>>8), byte(port)
	var protocol ip.Protocol
	var header []byte
	var checksumAt int
	switch {
	case s == datagram:
		protocol, checksumAt, header = ip.UDP, 6, []byte{high, low, high, low, 0, 8 + payloadSize, 0, 0}
	case s == straySegment:
		const fiveWords, synAck = 5 << 4, 0x12
		protocol, checksumAt, header = ip.TCP, 16, []byte{high, low, high, low, 0, 0, 0, 1, 0, 0, 0, 1, fiveWords, synAck, 0xff, 0xff, 0, 0, 0, 0}
	case src.Is4():
		protocol, checksumAt, header = ip.ICMP, 2, []byte{8, 0, 0, 0, high, low, 0, 0}
	default:
		protocol, checksumAt, header = ip.ICMP6, 2, []byte{128, 0, 0, 0, high, low, 0, 0}
	}
	return seal(src, dst, protocol, slices.Concat(header, payload), checksumAt)
}

// WebRequest returns the packet that opens a TCP connection to port 443.
func WebRequest(src, dst netip.Addr) []byte {
	const https, fiveWords, syn = 443, 5 << 4, 0x02
	return seal(src, dst, ip.TCP, append(ports(https), 0, 0, 0, 1, 0, 0, 0, 0, fiveWords, syn, 0xff, 0xff, 0, 0, 0, 0), 16)
}

func ports(destination uint16) []byte {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, probePort), destination)
}

// seal fills in a transport header's checksum, and returns the whole packet.
func seal(src, dst netip.Addr, protocol ip.Protocol, transport []byte, checksumAt int) []byte {
	sum := ip.Checksum(src.AsSlice(), dst.AsSlice(), []byte{0, byte(protocol), 0, byte(len(transport))}, transport)
	if protocol == ip.ICMP {
		sum = ip.Checksum(transport)
	}
	binary.BigEndian.PutUint16(transport[checksumAt:], sum)
	return ip.Build(src, dst, protocol, transport)
}
