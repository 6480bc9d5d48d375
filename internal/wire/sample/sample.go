// Package sample picks the packets that are watched, and takes their digests.
//
// The choice is a keyed hash of fields that forwarding leaves alone, so every
// copy of a packet is picked or none, and a relay without the key cannot tell
// which. Filter makes the same choice in the kernel.
//
// Offloads cut a TCP stream differently at every tap, so for TCP it is not
// packets that are picked but marks: every 1024th position in the stream. The
// segment that covers a mark stands for it. The end of a write is picked too,
// which covers small segments, and no offload moves it.
package sample

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
	"net/netip"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// MaxLevel is the thinnest sampling.
const MaxLevel = 20

const (
	markBits    = 10
	markSpacing = 1 << markBits

	tcpHeader = 20
	tcpFlags  = 13   // the last byte of the header that the choice depends on
	tcpEnds   = 0x0b // FIN, SYN and PSH

	datagramHeader = 8
	// hashedPayload is how much of another transport the choice depends on. It
	// reaches past UDP's header and QUIC's longest connection id.
	hashedPayload = 32
	// largestBody is the largest transport whose content is compared. Larger
	// ones are the work of an offload.
	largestBody = 2048

	multiplier = 0x9e3779b1
)

// Rule says how to sample a flow: one in 2^Level, picked by Key. What a level
// picks, every lower level with the same key picks too.
type Rule struct {
	Flow  wire.Flow
	Key   uint32
	Level uint8
	// Whole has a bit for each bucket whose plain packets are sampled as at Level 0.
	Whole uint16
}

// Buckets is how many buckets there are.
const Buckets = 1 << (32 - bucketShift)

// bucketShift takes the top of a hash, which depends on every bit of both ports.
const bucketShift = 28

// Bucket sorts the plain packets of a flow by the first word of their
// transport, which holds the ports.
func (r Rule) Bucket(p *ip.Packet) uint8 {
	if len(p.Transport) < 4 {
		return 0
	}
	return uint8(mix(r.Key, word(p.Transport, 0)) >> bucketShift)
}

// For returns the rule as it applies to a plain packet: at Level 0 if its bucket is whole.
func (r Rule) For(p *ip.Packet) Rule {
	if r.Whole>>r.Bucket(p)&1 != 0 {
		r.Level = 0
	}
	return r
}

// Sample is a picked packet or mark.
type Sample struct {
	Digest wire.PacketDigest
	Rank   uint8 // the highest level that picks it
}

func mix(h, word uint32) uint32 {
	h = (h ^ word) * multiplier
	return h ^ h>>15
}

func word(b []byte, offset int) uint32 { return binary.BigEndian.Uint32(b[offset:]) }

// FlowOf names the packets from one address to another.
func FlowOf(src, dst netip.Addr) wire.Flow {
	var h uint32
	for _, addr := range [...]netip.Addr{src, dst} {
		bytes := addr.As16()
		for i := 16 - addr.BitLen()/8; i < 16; i += 4 {
			h = mix(h, word(bytes[:], i))
		}
	}
	return wire.Flow(h)
}

// FlowOfStream names the packets of a wrapped stream.
func FlowOfStream(stream wire.StreamID) wire.Flow {
	return wire.Flow(mix(mix(0, uint32(stream>>32)), uint32(stream)))
}

func (r Rule) rank(h uint32) uint8 { return uint8(bits.TrailingZeros32(mix(h, r.Key))) }

// PicksToken reports whether a watched control frame is captured.
func (r Rule) PicksToken(token uint32) bool { return r.rank(mix(r.Key, token)) >= r.Level }

// RankOfFrame returns the highest level that picks the wrapped packet with that number.
func (r Rule) RankOfFrame(number uint32) uint8 { return r.rank(mix(r.Key, number)) }

// Data appends the sample of a wrapped packet, if it is picked.
func (r Rule) Data(samples []Sample, d *wire.Data) []Sample {
	rank := r.RankOfFrame(d.Number)
	if rank < r.Level {
		return samples
	}
	return append(samples, Sample{wire.PacketDigest{ID: d.Number, Shape: wire.ShapeRigid, Body: hashParts(d.Seal, d.Content)}, rank})
}

// IP appends the samples of a plain packet: none or one, or for TCP one for each picked mark.
func (r Rule) IP(samples []Sample, p *ip.Packet) []Sample {
	r = r.For(p)
	switch {
	case p.Trailing:
		return samples
	case p.Protocol == ip.TCP:
		return r.tcp(samples, p)
	}
	return r.datagram(samples, p)
}

func (r Rule) datagram(samples []Sample, p *ip.Packet) []Sample {
	var t [hashedPayload]byte
	size := copy(t[:], p.Transport)
	if size < datagramHeader || size < min(p.Length, hashedPayload) {
		return samples
	}
	// A device may fill in a checksum after the tap: UDP's at byte 6, SCTP's at byte 8.
	h := mix(mix(r.Key, word(t[:], 0)), word(t[:], 4)&0xffff0000|uint32(p.ID))
	for offset := datagramHeader; offset < size; offset += 4 {
		if checksum := p.Protocol == ip.SCTP && offset == 8 && size >= 12; !checksum {
			h = mix(h, word(t[:], offset))
		}
	}
	if rank := r.rank(h); rank >= r.Level {
		samples = append(samples, Sample{datagramDigest(p), rank})
	}
	return samples
}

func datagramDigest(p *ip.Packet) wire.PacketDigest {
	t := p.Transport
	before, after := t[:8], t[8:]
	switch {
	case p.Protocol == ip.UDP:
		before = t[:6]
	case p.Protocol == ip.SCTP && len(t) >= 12:
		after = t[12:]
	}
	head := [...]byte{byte(p.Protocol), byte(p.ID >> 8), byte(p.ID)}
	digest := wire.PacketDigest{ID: hashParts(head[:], before, after[:min(len(after), 16)])}
	if p.Fragment || !p.Whole() || p.Length > largestBody {
		return digest
	}
	digest.Shape, digest.Body = wire.ShapeRigid, hashParts(before, after)
	if p.MayFragment {
		digest.Shape++
	}
	return digest
}

func (r Rule) tcp(samples []Sample, p *ip.Packet) []Sample {
	t := p.Transport
	if len(t) <= tcpFlags {
		return samples
	}
	header := 4 * int(t[12]>>4)
	if header < tcpHeader || header > p.Length {
		return samples
	}
	ports, seq, size := word(t, 0), word(t, 4), uint32(p.Length-header)
	first, keyed := len(samples), mix(r.Key, ports)

	phase, spacing := r.marks(ports)
	for at := (phase - seq) & (spacing - 1); at < size; at += spacing {
		rank := uint8(bits.TrailingZeros32(seq+at-phase) - markBits)
		samples = append(samples, Sample{wire.PacketDigest{ID: mix(mix(0, ports), seq+at)}, rank})
	}
	if t[tcpFlags]&tcpEnds != 0 || size == 0 {
		if rank := r.rank(mix(mix(keyed, seq+size), word(t, 8))); rank >= r.Level {
			samples = append(samples, Sample{wire.PacketDigest{ID: mix(mix(mix(1, ports), seq+size), word(t, 8))}, rank})
		}
	}
	bodyReadable := !p.Fragment && p.Whole() && p.Length <= largestBody
	if len(samples) > first && bodyReadable {
		shape, body := max(uint16(mix(mix(0, seq), size)), wire.ShapeRigid+1), hashParts(t[header:])
		for i := first; i < len(samples); i++ {
			samples[i].Digest.Shape, samples[i].Digest.Body = shape, body
		}
	}
	return samples
}

// marks returns the position of one of a connection's picked marks, and the distance between them.
func (r Rule) marks(ports uint32) (phase, spacing uint32) {
	return mix(mix(r.Key, ports), r.Key) << markBits, uint32(markSpacing) << r.Level
}

// Volume returns how many bytes of its flow a picked packet stands for.
func (r Rule) Volume(p *ip.Packet) int {
	size := len(p.Raw) - len(p.Transport) + p.Length
	if r = r.For(p); r.Level == 0 || p.Protocol != ip.TCP {
		return size << min(r.Level, 14)
	}
	seq, payload := p.Sequence()
	phase, spacing := r.marks(word(p.Transport, 0))
	first := (phase - seq) & (spacing - 1)
	if first >= payload {
		return 0
	}
	return int((1 + (payload-first-1)/spacing) * spacing)
}

func hashParts(parts ...[]byte) uint32 {
	h := sha256.New()
	for _, part := range parts {
		h.Write(part)
	}
	var sum [sha256.Size]byte
	return word(h.Sum(sum[:0]), 0)
}
