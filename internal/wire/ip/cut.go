package ip

import "encoding/binary"

// Offload is the work that the kernel has left undone on a packet.
type Offload struct {
	// The checksum of all from Start on belongs at Start+Offset, which holds
	// the sum of the pseudo-header. Start is zero if the packet is finished.
	Start, Offset int
	// Segment, if not zero, is how much TCP payload each packet may carry.
	Segment int
}

// Finish does that work, and calls each with every packet that results. It
// overwrites b, and each packet the one before. It reports false if the work makes no sense.
func (o Offload) Finish(b []byte, each func([]byte)) bool {
	switch {
	case o.Start == 0 && o.Segment == 0:
		each(b)
	case o.Start < Header4 || o.Start+o.Offset+2 > len(b):
		return false
	case o.Segment == 0:
		o.seal(b)
		each(b)
	default:
		return o.cut(b, each)
	}
	return true
}

func (o Offload) seal(b []byte) {
	sum := Checksum(b[o.Start:])
	if sum == 0 { // to UDP that would mean none
		sum = 0xffff
	}
	binary.BigEndian.PutUint16(b[o.Start+o.Offset:], sum)
}

func (o Offload) cut(b []byte, each func([]byte)) bool {
	be := binary.BigEndian
	p, ok := Parse(b)
	if !ok || o.Offset != TCPChecksum || o.Start < len(p.Raw)-len(p.Transport) {
		return false
	}
	size := o.Start + 4*int(b[o.Start+tcpOffset]>>4)
	var room [256]byte // for IPv6's extension headers too
	if size < o.Start+tcpHeader || size > min(len(b), len(room)) {
		return false
	}
	header := room[:copy(room[:], b[:size])]
	for at, n := size, uint16(0); at < len(b); at, n = at+o.Segment, n+1 {
		packet := b[at-size : min(at+o.Segment, len(b))]
		copy(packet, header)
		if p.Dst.Is4() {
			be.PutUint16(packet[4:], p.ID+n)
		}
		resize(packet[:len(p.Raw)-len(p.Transport)], len(packet))
		tcp := packet[o.Start:]
		be.PutUint32(tcp[tcpSeq:], be.Uint32(tcp[tcpSeq:])+uint32(at-size))
		if at+o.Segment < len(b) {
			tcp[tcpFlags] &^= flagFin | flagPush
		}
		// The pseudo-header has the length in it.
		pseudo := uint32(be.Uint16(tcp[TCPChecksum:])) + uint32(^uint16(len(b)-o.Start)) + uint32(len(tcp))
		pseudo = pseudo>>16 + pseudo&0xffff
		be.PutUint16(tcp[TCPChecksum:], uint16(pseudo>>16+pseudo))
		o.seal(packet)
		each(packet)
	}
	return true
}

// resize puts a packet's size into its IP header.
func resize(header []byte, size int) {
	if header[0]>>4 == 6 {
		binary.BigEndian.PutUint16(header[4:], uint16(size-Header6))
		return
	}
	binary.BigEndian.PutUint16(header[2:], uint16(size))
	binary.BigEndian.PutUint16(header[10:], 0)
	binary.BigEndian.PutUint16(header[10:], Checksum(header))
}
