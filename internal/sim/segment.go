package sim

import (
	"encoding/binary"
	"net/netip"

	"meshd/internal/wire/ip"
)

const (
	tcpHeader     = 20
	segmentHeader = tcpHeader + 12 // with the timestamp option, as Linux sends it

	flagSYN = 0x02
	flagPSH = 0x08
	flagACK = 0x10
)

// segment is one TCP packet. Its payload is zeros.
type segment struct {
	seq, ack uint32
	flags    uint8
	size     int
	// serial numbers the transmissions of one socket. It travels as the timestamp and as the IPv4 ID.
	serial uint32
}

// socketKey names a socket by what its packets show.
type socketKey struct {
	local      netip.AddrPort
	remotePort uint16
}

func (g segment) packet(from, to netip.AddrPort) []byte {
	tcp := make([]byte, segmentHeader+g.size)
	binary.BigEndian.PutUint16(tcp, from.Port())
	binary.BigEndian.PutUint16(tcp[2:], to.Port())
	binary.BigEndian.PutUint32(tcp[4:], g.seq)
	binary.BigEndian.PutUint32(tcp[8:], g.ack)
	copy(tcp[12:], []byte{segmentHeader / 4 << 4, g.flags, 0xff, 0xff})
	copy(tcp[tcpHeader:], []byte{1, 1, 8, 10}) // two NOPs, and the timestamp's kind and length
	binary.BigEndian.PutUint32(tcp[tcpHeader+4:], g.serial)
	p, _ := ip.Parse(ip.Build(from.Addr(), to.Addr(), ip.TCP, tcp))
	if p.Dst.Is4() {
		binary.BigEndian.PutUint16(p.Raw[4:], uint16(g.serial))
	}
	RepairChecksums(&p)
	return p.Raw
}

// senderOf returns the socket that sent a packet, or nil, and the segment in it.
func (w *World) senderOf(p *ip.Packet) (*socket, segment) {
	src, dst, ok := p.Ports()
	if !ok || p.Protocol != ip.TCP || len(p.Transport) < segmentHeader {
		return nil, segment{}
	}
	tcp := p.Transport
	g := segment{
		seq: binary.BigEndian.Uint32(tcp[4:]), ack: binary.BigEndian.Uint32(tcp[8:]), flags: tcp[13],
		size: p.Length - segmentHeader, serial: binary.BigEndian.Uint32(tcp[tcpHeader+4:]),
	}
	s := w.sockets[socketKey{netip.AddrPortFrom(p.Src, src), dst}]
	if s == nil || uint64(g.serial) >= uint64(len(s.sent.Datagrams)) {
		return nil, segment{}
	}
	return s, g
}

// IsSYN reports whether a packet opens a TCP connection, or accepts one.
func IsSYN(p *ip.Packet) bool {
	return p.Protocol == ip.TCP && !p.Trailing && len(p.Transport) >= tcpHeader && p.Transport[13]&flagSYN != 0
}
