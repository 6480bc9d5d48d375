package ip

import (
	"encoding/binary"
	"net/netip"
)

// EchoID is the identifier and the sequence number of a ping, which its answer repeats.
type EchoID uint32

const (
	icmpHeader = 8

	echoRequest4, echoReply4 = 8, 0
	echoRequest6, echoReply6 = 128, 129
)

// Echo returns a ping with no payload.
func Echo(src, dst netip.Addr, id EchoID, ttl uint8) []byte {
	body := binary.BigEndian.AppendUint32([]byte{echoRequest4, 0, 0, 0}, uint32(id))
	if src.Is4() {
		binary.BigEndian.PutUint16(body[2:], Checksum(body))
		return withTTL(Build(src, dst, ICMP, body), ttl)
	}
	body[0] = echoRequest6
	binary.BigEndian.PutUint16(body[2:], Checksum(src.AsSlice(), dst.AsSlice(), []byte{0, icmpHeader, 0, byte(ICMP6)}, body))
	return withTTL(Build(src, dst, ICMP6, body), ttl)
}

// isICMP reports whether p is an ICMP message of its family's type.
func (p *Packet) isICMP(type4, type6 uint8) bool {
	if p.Trailing || len(p.Transport) < icmpHeader {
		return false
	}
	return p.Protocol == ICMP && p.Transport[0] == type4 || p.Protocol == ICMP6 && p.Transport[0] == type6
}

// Ping returns p's id, if it is an echo request.
func (p *Packet) Ping() (EchoID, bool) {
	if !p.isICMP(echoRequest4, echoRequest6) {
		return 0, false
	}
	return EchoID(binary.BigEndian.Uint32(p.Transport[4:])), true
}

// AnswersPing returns the id of the ping that p answers, if it is an echo reply or an error about a ping.
func (p *Packet) AnswersPing() (EchoID, bool) {
	if p.isICMP(echoReply4, echoReply6) {
		return EchoID(binary.BigEndian.Uint32(p.Transport[4:])), true
	}
	if p.Trailing || len(p.Transport) < icmpHeader || !p.IsError() {
		return 0, false
	}
	quoted, _ := Parse(p.Transport[icmpHeader:])
	return quoted.Ping()
}

// Syn reports whether p opens a TCP connection.
func (p *Packet) Syn() bool {
	const flags, syn, ack = 13, 0x02, 0x10
	return p.Protocol == TCP && !p.Trailing && len(p.Transport) > flags && p.Transport[flags]&(syn|ack) == syn
}
