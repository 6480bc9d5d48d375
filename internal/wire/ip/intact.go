package ip

import "encoding/binary"

// Routable reports whether a kernel would accept the packet's IP header.
func (p *Packet) Routable() bool {
	return p.Dst.Is6() || Checksum(p.Raw[:len(p.Raw)-len(p.Transport)]) == 0
}

// Intact reports whether a kernel would accept the transport's length and checksum. Of a fragment it cannot tell, and says yes.
func (p *Packet) Intact() bool {
	t := p.Transport
	switch {
	case !p.Whole():
		return false
	case p.Fragment:
		return true
	case p.Protocol == ICMP:
		return Checksum(t) == 0
	case p.Protocol == UDP:
		if len(t) < 8 || int(binary.BigEndian.Uint16(t[4:])) != len(t) {
			return false
		}
		if p.Dst.Is4() && binary.BigEndian.Uint16(t[6:]) == 0 {
			return true
		}
	case p.Protocol != TCP && p.Protocol != ICMP6:
		return true
	}
	addresses := p.Raw[12:Header4]
	if p.Dst.Is6() {
		addresses = p.Raw[8:Header6]
	}
	rest := [...]byte{0, byte(p.Protocol), byte(len(t) >> 8), byte(len(t))}
	return Checksum(addresses, rest[:], t) == 0
}

// Sequence returns where a TCP segment starts in its stream, and how much of the stream it takes up. SYN and FIN take one each.
func (p *Packet) Sequence() (seq, size uint32) {
	const flags, syn, fin = 13, 0x02, 0x01
	t := p.Transport
	if p.Protocol != TCP || p.Trailing || len(t) <= flags {
		return 0, 0
	}
	if size = uint32(max(0, p.Length-4*int(t[12]>>4))); t[flags]&(syn|fin) != 0 {
		size++
	}
	return binary.BigEndian.Uint32(t[4:]), size
}
