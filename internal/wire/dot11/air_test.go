package dot11_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"

	"meshd/internal/wire"
	"meshd/internal/wire/dot11"
)

// A transmission describes a frame and how a driver captured it. Its encoder
// shares no constant with the decoder.
type transmission struct {
	fields        uint32 // radiotap's first presence word, bits 0 to 17
	extraWords    int
	vendorBytes   int
	flags         byte
	signal        int8
	txFlags       uint16
	retries       byte
	kind, control byte
	fragment      byte
	qos           [2]byte
	from, to      wire.MAC
	dialect       int // how an 802.11s subframe states its length
	packets       []packet
}

type packet struct {
	meshAddresses byte
	llc           [6]byte
	etherType     wire.EtherType
	payload       []byte
}

var (
	alice   = wire.MAC{2, 0, 0, 0, 0, 1}
	bob     = wire.MAC{2, 0, 0, 0, 0, 2}
	rfc1042 = [6]byte{0xaa, 0xaa, 3, 0, 0, 0}
)

func adHocUnicast() transmission {
	return transmission{
		fields: 0x482f, signal: -30, kind: 0x88, from: alice, to: bob,
		packets: []packet{{llc: rfc1042, etherType: wire.EtherIPv4, payload: []byte("payload")}},
	}
}

func randomTransmission(r *rand.Rand) transmission {
	bits := func(mask byte) byte { return byte(r.Uint32()) & mask }
	tx := transmission{
		fields: r.Uint32N(1 << 18), extraWords: r.IntN(2) * r.IntN(12), vendorBytes: r.IntN(2) * r.IntN(300),
		flags: bits(^byte(0x40)), signal: int8(bits(0xff)), txFlags: uint16(bits(0x0f)), retries: bits(0x0f),
		kind: 0x08 | bits(0xb0), control: bits(0xbb), qos: [2]byte{bits(0xff), bits(0xff)},
		from: wire.MAC{2, 0, 0, 0, 1, bits(0xff)}, to: wire.MAC{bits(3), 0, 0, 0, 2, bits(0xff)},
		dialect: r.IntN(3),
	}
	count := 1
	if tx.aggregate() {
		count += r.IntN(4)
	}
	for range count {
		p := packet{meshAddresses: byte(r.IntN(3)), llc: rfc1042, etherType: wire.EtherType(r.Uint32())}
		p.llc[5] = 0xf8 * bits(1)
		p.payload = make([]byte, r.IntN(1+r.IntN(600)))
		for i := range p.payload {
			p.payload[i] = bits(0xff)
		}
		tx.packets = append(tx.packets, p)
	}
	return tx
}

func (tx transmission) has(field int) bool  { return tx.fields>>field&1 == 1 }
func (tx transmission) flag(mask byte) bool { return tx.has(1) && tx.flags&mask != 0 }
func (tx transmission) isQoS() bool         { return tx.kind&0x80 != 0 }
func (tx transmission) aggregate() bool     { return tx.isQoS() && tx.qos[0]&0x80 != 0 }
func (tx transmission) mesh() bool          { return tx.isQoS() && tx.qos[1]&1 != 0 && tx.control&2 != 0 }

func (tx transmission) capture() []byte {
	b := append(tx.radiotap(), tx.header()...)
	b = append(b, tx.body()...)
	if tx.flag(0x10) {
		b = append(b, filler(4)...)
	}
	return b
}

func (tx transmission) radiotap() []byte {
	b := make([]byte, 4)
	word := tx.fields
	for range tx.extraWords {
		b = binary.LittleEndian.AppendUint32(b, word|1<<31|1<<29)
		word = 1<<5 | 1<<11
	}
	b = binary.LittleEndian.AppendUint32(b, word)
	values := map[int][]byte{1: {tx.flags}, 5: {byte(tx.signal)}, 15: {byte(tx.txFlags), 0}, 17: {tx.retries}}
	for field, size := range []int{8, 1, 1, 4, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1} {
		if !tx.has(field) {
			continue
		}
		align := size
		if field == 3 { // The channel is two 16-bit values.
			align = 2
		}
		b = append(pad(b, align), append(values[field], filler(size)...)[:size]...)
	}
	b = append(b, filler(2*tx.extraWords+tx.vendorBytes)...)
	binary.LittleEndian.PutUint16(b[2:], uint16(len(b)))
	return b
}

func (tx transmission) header() []byte {
	b := bytes.Join([][]byte{{tx.kind, tx.control, 0, 0}, tx.to[:], tx.from[:], filler(6), {0xf0 | tx.fragment, 0xff}}, nil)
	if tx.control&3 == 3 {
		b = append(b, filler(6)...)
	}
	if tx.isQoS() {
		b = append(b, tx.qos[:]...)
		if tx.control&0x80 != 0 {
			b = append(b, filler(4)...)
		}
	}
	if tx.flag(0x20) {
		b = pad(b, 4)
	}
	return b
}

func (tx transmission) body() []byte {
	var b []byte
	for _, p := range tx.packets {
		var control []byte
		if tx.mesh() {
			control = append([]byte{p.meshAddresses}, filler(5+6*int(p.meshAddresses))...)
		}
		msdu := append(binary.BigEndian.AppendUint16(p.llc[:], uint16(p.etherType)), p.payload...)
		if tx.aggregate() {
			b = append(pad(b, 4), filler(12)...)
			switch {
			case !tx.mesh() || tx.dialect == 0:
				b = binary.BigEndian.AppendUint16(b, uint16(len(control)+len(msdu)))
			case tx.dialect == 1:
				b = binary.BigEndian.AppendUint16(b, uint16(len(msdu)))
			default:
				b = binary.LittleEndian.AppendUint16(b, uint16(len(msdu)))
			}
		}
		b = append(append(b, control...), msdu...)
	}
	return b
}

func (tx transmission) frame() dot11.Frame {
	f := dot11.Frame{From: tx.from, To: tx.to, Retry: tx.control&8 != 0, HasSignal: tx.has(5), Own: tx.has(15)}
	if f.HasSignal {
		f.Signal = tx.signal
	}
	f.Acked = f.Own && tx.txFlags&9 == 0 && !tx.to.IsGroup()
	if f.Own && tx.has(17) {
		f.Retries = tx.retries
	}
	return f
}

func (tx transmission) envelopes() []wire.Envelope {
	var all []wire.Envelope
	for _, p := range tx.packets {
		all = append(all, wire.Envelope{From: tx.from, To: tx.to, Type: p.etherType, Payload: p.payload})
	}
	return all
}

// filler has every bit set, so that reading it by mistake shows.
func filler(n int) []byte { return bytes.Repeat([]byte{0xff}, n) }

func pad(b []byte, unit int) []byte { return append(b, filler((unit-len(b)%unit)%unit)...) }
