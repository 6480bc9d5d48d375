package lab

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Outcome is what a sender learns of a packet.
type Outcome string

// The outcomes of a ping. An ICMP error has one of the last three.
const (
	Replied     Outcome = "reply"
	Garbled     Outcome = "altered reply"
	TimedOut    Outcome = "timeout"
	Unreachable Outcome = "unreachable"
	TooBig      Outcome = "too big"
	Expired     Outcome = "time exceeded"
)

// Answer is an ICMP message that a sender got. From is zero after a timeout,
// and when the sender's own kernel refused the packet.
type Answer struct {
	Outcome Outcome
	From    netip.Addr
	At      time.Time
	// Code is the ICMP code.
	Code uint8
	// MTU goes with TooBig.
	MTU int
}

const (
	icmpHeaderLen = 8
	maxPacket     = 1 << 16
)

// icmpSocket sees every ICMP message of one family that reaches its host.
type icmpSocket struct {
	net.PacketConn
	v6     bool
	buffer []byte
}

// icmpMessage is valid until the next read.
type icmpMessage struct {
	Answer
	// protocol and about are the packet that the message answers, from its
	// transport header on. A reply stands for its request.
	protocol byte
	about    []byte
}

func (h *Host) listenICMP(family netip.Addr, options ...sockopt) (*icmpSocket, error) {
	network := "ip4:1"
	if family.Is6() {
		network = "ip6:58"
	}
	conn, err := h.listenPacket(network, "", append(options, deepBuffer)...)
	return &icmpSocket{conn, family.Is6(), make([]byte, maxPacket)}, err
}

// read returns the next echo reply or error.
func (s *icmpSocket) read() (icmpMessage, error) {
	parse := parseICMPv4
	if s.v6 {
		parse = parseICMPv6
	}
	for {
		n, from, err := s.ReadFrom(s.buffer)
		if err != nil {
			return icmpMessage{}, err
		}
		if n < icmpHeaderLen {
			continue
		}
		if m := parse(s.buffer[:n]); m.Outcome != "" && len(m.about) >= icmpHeaderLen {
			addr, _ := netip.AddrFromSlice(from.(*net.IPAddr).IP)
			m.From, m.At, m.Code = addr.Unmap(), time.Now(), s.buffer[1]
			return m, nil
		}
	}
}

func parseICMPv4(b []byte) (m icmpMessage) {
	const fragmentationNeeded = 4
	switch ipv4.ICMPType(b[0]) {
	case ipv4.ICMPTypeEchoReply:
		m.Outcome, m.protocol, m.about = Replied, unix.IPPROTO_ICMP, b
		return m
	case ipv4.ICMPTypeDestinationUnreachable:
		if m.Outcome = Unreachable; b[1] == fragmentationNeeded {
			m.Outcome, m.MTU = TooBig, int(binary.BigEndian.Uint16(b[6:]))
		}
	case ipv4.ICMPTypeTimeExceeded:
		m.Outcome = Expired
	}
	if header, err := ipv4.ParseHeader(b[icmpHeaderLen:]); err == nil {
		m.protocol, m.about = byte(header.Protocol), b[icmpHeaderLen+header.Len:]
	}
	return m
}

func parseICMPv6(b []byte) (m icmpMessage) {
	const fragmentHeaderLen = 8
	switch ipv6.ICMPType(b[0]) {
	case ipv6.ICMPTypeEchoReply:
		m.Outcome, m.protocol, m.about = Replied, unix.IPPROTO_ICMPV6, b
		return m
	case ipv6.ICMPTypeDestinationUnreachable:
		m.Outcome = Unreachable
	case ipv6.ICMPTypePacketTooBig:
		m.Outcome, m.MTU = TooBig, int(binary.BigEndian.Uint32(b[4:]))
	case ipv6.ICMPTypeTimeExceeded:
		m.Outcome = Expired
	}
	if header, err := ipv6.ParseHeader(b[icmpHeaderLen:]); err == nil {
		m.protocol, m.about = byte(header.NextHeader), b[icmpHeaderLen+ipv6.HeaderLen:]
	}
	if m.protocol == unix.IPPROTO_FRAGMENT && len(m.about) >= fragmentHeaderLen {
		m.protocol, m.about = m.about[0], m.about[fragmentHeaderLen:]
	}
	return m
}
