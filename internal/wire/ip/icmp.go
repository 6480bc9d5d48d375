package ip

import (
	"encoding/binary"
	"net/netip"
)

// Problem is why a packet goes no further.
type Problem struct {
	type4, code4, type6, code6 uint8
	mtu                        uint16
}

// The problems that need no figure.
var (
	Unreachable  = Problem{type4: 3, code4: 1, type6: 1, code6: 3}
	Prohibited   = Problem{type4: 3, code4: 13, type6: 1, code6: 1}
	TimeExceeded = Problem{type4: 11, type6: 3}
)

// TooBig tells the sender the largest packet that fits.
func TooBig(mtu int) Problem { return Problem{type4: 3, code4: 4, type6: 2, mtu: uint16(mtu)} }

// Error returns the ICMP error that a router at from sends about p. It returns
// nil where RFC 1812 and RFC 4443 forbid one.
func (p *Packet) Error(from netip.Addr, problem Problem) []byte {
	beyondScope := problem == Prohibited && p.Dst.Is4() && p.Dst.IsLinkLocalUnicast()
	unicast := p.Src.IsGlobalUnicast() && (p.Dst.IsGlobalUnicast() || beyondScope)
	if p.Trailing || p.IsError() || !unicast || from.BitLen() != p.Src.BitLen() {
		return nil
	}
	const header = 8
	body := []byte{problem.type4, problem.code4, 0, 0, 0, 0, byte(problem.mtu >> 8), byte(problem.mtu)}
	if from.Is4() {
		body = append(body, p.Raw[:min(len(p.Raw), 576-Header4-header)]...)
		binary.BigEndian.PutUint16(body[2:], Checksum(body))
		return Build(from, p.Src, ICMP, body)
	}
	body[0], body[1] = problem.type6, problem.code6
	body = append(body, p.Raw[:min(len(p.Raw), 1280-Header6-header)]...)
	pseudo := []byte{byte(len(body) >> 8), byte(len(body)), 0, byte(ICMP6)}
	binary.BigEndian.PutUint16(body[2:], Checksum(from.AsSlice(), p.Src.AsSlice(), pseudo, body))
	return Build(from, p.Src, ICMP6, body)
}

// upperLayer returns the protocol and the bytes that follow IPv6's extension headers.
func (p *Packet) upperLayer() (Protocol, []byte) {
	const hopByHop, routing, destinationOptions = 0, 43, 60
	protocol, t := p.Protocol, p.Transport
	for p.Src.Is6() && len(t) >= 2 && (protocol == hopByHop || protocol == routing || protocol == destinationOptions) {
		protocol, t = Protocol(t[0]), t[min(len(t), 8+8*int(t[1])):]
	}
	return protocol, t
}

// IsError reports whether p is an ICMP error or redirect.
func (p *Packet) IsError() bool {
	const redirect6 = 137
	protocol, t := p.upperLayer()
	if len(t) == 0 {
		return false
	}
	kind := t[0]
	const unreachable, sourceQuench, redirect, timeExceeded, parameterProblem = 3, 4, 5, 11, 12
	if protocol == ICMP {
		switch kind {
		case unreachable, sourceQuench, redirect, timeExceeded, parameterProblem:
			return true
		}
	}
	return protocol == ICMP6 && (kind < 128 || kind == redirect6)
}
