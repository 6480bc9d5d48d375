package sample_test

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// A pair is the two ends of a flow.
type pair struct{ src, dst netip.Addr }

var (
	over4 = pair{netip.MustParseAddr("10.77.0.1"), netip.MustParseAddr("10.77.0.2")}
	over6 = pair{netip.MustParseAddr("fd77::1"), netip.MustParseAddr("fd77::2")}
)

func (p pair) packet(protocol ip.Protocol, transport []byte) []byte {
	return ip.Build(p.src, p.dst, protocol, transport)
}

const (
	flagFIN = 0x01
	flagPSH = 0x08
	flagACK = 0x10
)

// segment returns a TCP segment with twelve bytes of options, as Linux sends them.
func segment(seq uint32, flags byte, payload []byte) []byte {
	b := binary.BigEndian.AppendUint32([]byte{0x9c, 0x40, 0, 80}, seq)
	return slices.Concat(b, []byte{0, 0, 0, 1, 8 << 4, flags}, make([]byte, 18), payload)
}

func datagram(payload []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{0x9c, 0x40, 0, 53}, uint16(8+len(payload))), append([]byte{0, 0}, payload...)...)
}

// fragment returns size bytes of a packet's transport, from offset on, as a fragment.
func fragment(packet []byte, offset, size int) []byte {
	if packet[0]>>4 == 6 {
		header := slices.Clone(packet[:ip.Header6])
		header[6] = byte(ip.Fragment6)
		binary.BigEndian.PutUint16(header[4:], uint16(ip.FragmentHeader6+size))
		extension := []byte{packet[6], 0, byte(offset >> 8), byte(offset) | 1, 0, 0, 0, 9}
		return slices.Concat(header, extension, packet[ip.Header6+offset:][:size])
	}
	header := slices.Clone(packet[:ip.Header4])
	binary.BigEndian.PutUint16(header[2:], uint16(ip.Header4+size))
	binary.BigEndian.PutUint16(header[6:], uint16(0x2000|offset/8))
	return append(header, packet[ip.Header4+offset:][:size]...)
}

func withOptions(packet []byte, words int) []byte {
	b := slices.Insert(slices.Clone(packet), ip.Header4, slices.Repeat([]byte{1}, 4*words)...)
	b[0] += byte(words)
	binary.BigEndian.PutUint16(b[2:], uint16(len(b)))
	return b
}

func wrap(stream wire.StreamID, number uint32, content []byte) []byte {
	path := wire.Path{From: wire.NodeID{1}, Hops: []wire.Hop{{To: wire.NodeID{2}}, {To: wire.NodeID{3}}}}
	d := wire.Data{Stream: stream, Number: number, Origin: path.From, Target: path.End(), Content: content}
	return append(wire.AppendData(nil, &d, &path), make([]byte, wire.SealSize)...)
}

// samplesOf samples what a tap would capture of a packet.
func samplesOf(t *testing.T, rule sample.Rule, packet []byte) []sample.Sample {
	t.Helper()
	p, ok := ip.Parse(packet[:min(len(packet), sample.SnapLength)])
	if !ok {
		t.Fatalf("%x is no packet", packet)
	}
	return rule.IP(nil, &p)
}

// traffic makes up frames and policies. Its flows are few, so that rules apply to them.
type traffic struct{ *rand.Rand }

const flowsPerKind = sample.MaxRules / 2

func newTraffic(seed uint64) traffic { return traffic{rand.New(rand.NewPCG(seed, 0))} }

func (r traffic) bytes(size int) []byte {
	b := make([]byte, 0, size+8)
	for len(b) < size {
		b = binary.BigEndian.AppendUint64(b, r.Uint64())
	}
	return b[:size]
}

func (r traffic) oneIn(n int) bool { return r.IntN(n) == 0 }

func (r traffic) pair() pair {
	ends := [...]pair{over4, over6}[r.IntN(2)]
	for range r.IntN(flowsPerKind) {
		ends.src = ends.src.Next()
	}
	return ends
}

// stream may be zero, as a stranger's can.
func (r traffic) stream() wire.StreamID { return wire.StreamID(r.IntN(flowsPerKind)) * 0x100000003 }

// whole picks about a quarter of the buckets.
func (r traffic) whole() uint16 {
	bits := r.Uint32()
	return uint16(bits & (bits >> 16))
}

func (r traffic) policy(level uint8) sample.Policy {
	p := sample.Policy{
		Prefix4: netip.PrefixFrom(over4.dst, 8+r.IntN(22)).Masked(),
		Prefix6: netip.PrefixFrom(over6.dst, 8+r.IntN(57)).Masked(),
		Default: sample.Rule{Key: r.Uint32(), Level: level},
	}
	for range sample.MaxRules {
		ends := r.pair()
		flow := sample.FlowOf(ends.src, ends.dst)
		if r.oneIn(3) {
			flow = sample.FlowOfStream(r.stream())
		}
		p.Rules = append(p.Rules, sample.Rule{Flow: flow, Key: r.Uint32(), Level: uint8(r.IntN(5)), Whole: r.whole()})
	}
	return p
}

// size favours the small sizes, at which headers end early.
func (r traffic) size() int { return r.IntN([...]int{48, 48, 1500, 20000}[r.IntN(4)]) }

func (r traffic) packet() []byte {
	ends := r.pair()
	if r.oneIn(8) { // near the edge of the mesh prefix, on either side
		dst := ends.dst.AsSlice()
		dst[r.IntN(min(len(dst), 9))] ^= 1 << r.IntN(8)
		ends.dst, _ = netip.AddrFromSlice(dst)
	}
	protocol := [...]ip.Protocol{ip.TCP, ip.TCP, ip.UDP, ip.ICMP, ip.ICMP6, ip.SCTP, 50}[r.IntN(7)]
	transport := r.bytes(r.size())
	if protocol == ip.TCP && !r.oneIn(4) {
		transport = segment(r.Uint32(), byte(r.Uint32()), transport[:len(transport)*min(1, r.IntN(5))])
	}
	packet := ends.packet(protocol, transport)
	if r.oneIn(5) {
		offset := r.IntN(2) * r.IntN(len(transport)/8+1) * 8
		packet = fragment(packet, offset, r.IntN(len(transport)-offset+1))
	}
	if ends.dst.Is4() {
		copy(packet[4:], r.bytes(2))
		packet = withOptions(packet, r.IntN(2)*r.IntN(11))
	}
	return packet
}

// damaged returns a packet that was cut short, or whose header may lie.
func (r traffic) damaged(packet []byte) []byte {
	if r.oneIn(2) {
		return packet[:r.IntN(min(len(packet), 100))]
	}
	packet[r.IntN(8)] = byte(r.Uint32()) >> r.IntN(8)
	return packet
}

var (
	own       = wire.MAC{2, 0, 0, 0, 0, 1}
	neighbour = wire.MAC{2, 0, 0, 0, 0, 2}
	distant   = wire.MAC{2, 0, 0, 0, 0, 3}
)

func (r traffic) envelope() wire.Envelope {
	e := wire.Envelope{From: neighbour, To: distant, Type: wire.EtherMesh}
	switch r.IntN(12) {
	case 0, 1:
		e.Payload = wrap(r.stream(), r.Uint32(), r.bytes(r.IntN(100)))
	case 2, 3:
		kind := [...]wire.Kind{wire.KindWatched, wire.KindWatched, wire.KindUnicast, wire.KindBroadcast}[r.IntN(4)]
		e.Payload = append(wire.AppendControl(nil, kind, r.Uint64(), r.bytes(20), 1), r.bytes(wire.TagSize)...)
	default:
		e.Payload, e.Type = r.packet(), wire.EtherIPv4
		if e.Payload[0]>>4 == 6 {
			e.Type = wire.EtherIPv6
		}
		if r.oneIn(5) {
			e.Payload = r.damaged(e.Payload)
		}
	}
	if r.oneIn(50) {
		e.Type = 0x0806
	}
	if r.oneIn(2) { // a link's padding
		e.Payload = append(e.Payload, r.bytes(r.IntN(30))...)
	}
	return e
}
