package ip

import (
	"bytes"
	"encoding/binary"
)

// Offsets in a TCP header, and its flags.
const (
	tcpSeq    = 4
	tcpAck    = 8
	tcpOffset = 12
	tcpFlags  = 13
	tcpWindow = 14
	// TCPChecksum is where the checksum is.
	TCPChecksum = 16
	tcpUrgent   = 18
	tcpHeader   = 20

	flagFin  = 0x01
	flagPush = 0x08
	flagAck  = 0x10
)

// LongestHeader is the most that the headers of a Run take.
const LongestHeader = Header6 + 60

// Run is consecutive segments of one TCP connection, which the kernel can take
// as one packet, and cut up again if it must forward them. Its TCP then does its
// work, and acknowledges, once for all of them.
type Run struct {
	// Packets are the segments. Their payloads start at len(Header).
	Packets [][]byte
	// Header is that of the joined packet, and nil if there is only one. As for an
	// offload, its TCP checksum holds only the sum of the pseudo-header.
	Header []byte
	// Transport is where the TCP header starts.
	Transport int
	// Segment is the size of every payload but the last, which may be smaller.
	Segment int
	IPv6    bool
}

// FirstRun returns the longest run that packets begin with. That is at least the first, whatever it is.
func FirstRun(packets [][]byte, room *[LongestHeader]byte) Run {
	run := Run{Packets: packets[:1]}
	if len(packets) == 1 {
		return run
	}
	first, header, ok := segment(packets[0])
	if !ok {
		return run
	}
	last, size, total := first, len(first.Raw)-header, len(first.Raw)
	for _, raw := range packets[1:] {
		next, nextHeader, ok := segment(raw)
		sameSize := nextHeader == header && len(last.Raw)-header == size && len(raw)-header <= size // only the last may be shorter
		fits := total+len(raw)-header <= 0xffff
		if !ok || !sameSize || !fits {
			break
		}
		if !follows(&last, &next, header) {
			break
		}
		if !next.intact() || len(run.Packets) == 1 && !first.intact() {
			break
		}
		run.Packets, last, total = packets[:len(run.Packets)+1], next, total+len(raw)-header
	}
	if len(run.Packets) == 1 {
		return run
	}
	h := room[:copy(room[:], first.Raw[:header])]
	run.Header, run.Transport, run.Segment, run.IPv6 = h, len(first.Raw)-len(first.Transport), size, first.Dst.Is6()
	resize(h[:run.Transport], total)
	h[run.Transport+tcpFlags] = last.Transport[tcpFlags]
	binary.BigEndian.PutUint16(h[run.Transport+TCPChecksum:], ^first.tcpChecksum(total-run.Transport, nil))
	return run
}

// segment parses a packet, and reports whether it is plain TCP data. header is the size of both its headers.
func segment(raw []byte) (p Packet, header int, ok bool) {
	p, ok = Parse(raw)
	network := len(p.Raw) - len(p.Transport)
	if !ok || p.Protocol != TCP || len(p.Transport) <= tcpHeader {
		return p, 0, false
	}
	complete := p.Whole() && len(p.Raw) == len(raw) && !p.Fragment
	hasOptions := p.Dst.Is4() && network != Header4
	if !complete || p.MayFragment || hasOptions {
		return p, 0, false
	}
	tcp := 4 * int(p.Transport[tcpOffset]>>4)
	return p, network + tcp, tcp >= tcpHeader && tcp < len(p.Transport) && p.Transport[tcpFlags]&^flagPush == flagAck
}

// follows reports whether b goes on where a ends, and is otherwise alike.
func follows(a, b *Packet, header int) bool {
	s, t := a.Transport, b.Transport
	tcp := header - (len(a.Raw) - len(s))
	class := 2 // bytes with the version, the traffic class, and IPv6's flow label
	if a.Dst.Is6() {
		class = 4
	}
	sameEnds := a.Src == b.Src && a.Dst == b.Dst && bytes.Equal(s[:tcpSeq], t[:tcpSeq])
	sameHandling := a.TTL == b.TTL && bytes.Equal(a.Raw[:class], b.Raw[:class])
	inSequence := binary.BigEndian.Uint32(t[tcpSeq:]) == binary.BigEndian.Uint32(s[tcpSeq:])+uint32(len(s)-tcp) && s[tcpFlags] == flagAck
	sameTCPFields := bytes.Equal(s[tcpAck:tcpFlags], t[tcpAck:tcpFlags]) &&
		bytes.Equal(s[tcpWindow:TCPChecksum], t[tcpWindow:TCPChecksum]) && bytes.Equal(s[tcpUrgent:tcp], t[tcpUrgent:tcp])
	return sameEnds && sameHandling && inSequence && sameTCPFields
}

// intact reports whether a segment's checksums are right. The kernel does not check those of a run.
func (p *Packet) intact() bool {
	return (p.Dst.Is6() || Checksum(p.Raw[:Header4]) == 0) && p.tcpChecksum(len(p.Transport), p.Transport) == 0
}

func (p *Packet) tcpChecksum(length int, transport []byte) uint16 {
	ends := p.Raw[12:Header4]
	if p.Dst.Is6() {
		ends = p.Raw[8:Header6]
	}
	return Checksum(ends, []byte{0, byte(TCP), byte(length >> 8), byte(length)}, transport)
}
