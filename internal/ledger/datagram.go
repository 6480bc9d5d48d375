package ledger

import (
	"encoding/binary"
	"errors"

	"meshd/internal/wire"
)

// A datagram is a version, a kind and that kind's fields, with numbers big-endian:
//
//	1 report   length(2) consent, count(1) payment(8)..., delivered(4), coin index(4) preimage(16), and in a backlog 1(1)
//	2 ack      source(10) consent id(8), settled(4)
//	3 refusal  source(10) consent id(8), delivered(4), reason(1)
//	4 query    nonce(8)
//	5 balance  nonce(8), amount(8)
//
// Bytes after the last field are ignored, and so are unknown kinds. The version
// rises only for a change that older nodes would misread.
const datagramVersion = 1

const (
	kindReport = iota + 1
	kindAck
	kindRefusal
	kindQuery
	kindBalance
)

var (
	errMalformed   = errors.New("malformed datagram")
	errUnsupported = errors.New("datagram of an unknown version or kind")
)

var be = binary.BigEndian

// consentKey names a consent: its source's node id, then its own id.
type consentKey [len(wire.NodeID{}) + 8]byte

func keyOf(k *wire.Consent) consentKey { return keyFor(k.Source.ID(), k.ID) }

func keyFor(source wire.NodeID, id wire.ConsentID) consentKey {
	return consentKey(be.AppendUint64(source[:], uint64(id)))
}

func (k consentKey) source() wire.NodeID { return wire.NodeID(k[:]) }

type message interface {
	// appendTo adds the kind and the fields.
	appendTo(b []byte) []byte
}

type report wire.Claim

// backlogged is a report whose sender has others waiting under consents of the same source.
type backlogged struct{ report }

const backlogMark = 1

// ack says how many packets are settled under a consent, and on the bank's disk.
type ack struct {
	key     consentKey
	settled uint32
}

// refusal answers the report that claimed delivered packets.
type refusal struct {
	key       consentKey
	delivered uint32
	reason    Refusal
}

// query asks for its sender's balance.
type query struct{ nonce uint64 }

type balance struct {
	nonce  uint64
	amount int64
}

func (r report) appendTo(b []byte) []byte {
	b = be.AppendUint32(r.appendTerms(append(b, kindReport)), r.Delivered)
	return append(be.AppendUint32(b, r.Proof.Index), r.Proof.Preimage[:]...)
}

func (b backlogged) appendTo(to []byte) []byte { return append(b.report.appendTo(to), backlogMark) }

// appendTerms adds the part that is the same in every report of a consent.
func (r report) appendTerms(b []byte) []byte {
	consent := r.Consent.Encode()
	b = append(be.AppendUint16(b, uint16(len(consent))), consent...)
	b = append(b, uint8(len(r.Payments)))
	for _, payment := range r.Payments {
		b = be.AppendUint64(b, uint64(payment))
	}
	return b
}

func (a ack) appendTo(b []byte) []byte {
	return be.AppendUint32(append(append(b, kindAck), a.key[:]...), a.settled)
}

func (r refusal) appendTo(b []byte) []byte {
	b = append(append(b, kindRefusal), r.key[:]...)
	return append(be.AppendUint32(b, r.delivered), uint8(r.reason))
}

func (q query) appendTo(b []byte) []byte { return be.AppendUint64(append(b, kindQuery), q.nonce) }

func (a balance) appendTo(b []byte) []byte {
	return be.AppendUint64(be.AppendUint64(append(b, kindBalance), a.nonce), uint64(a.amount))
}

func encode(m message) []byte { return m.appendTo([]byte{datagramVersion}) }

// decode keeps no reference to the datagram.
func decode(datagram []byte) (message, error) {
	f := fields{rest: datagram}
	version, kind := f.u8(), f.u8()
	var m message
	switch {
	case f.bad:
	case version != datagramVersion:
		return nil, errUnsupported
	case kind == kindReport:
		r := f.report()
		if m = r; len(f.rest) > 0 && f.rest[0] == backlogMark {
			m = backlogged{r}
		}
	case kind == kindAck:
		m = ack{f.key(), f.u32()}
	case kind == kindRefusal:
		m = refusal{f.key(), f.u32(), f.reason()}
	case kind == kindQuery:
		m = query{f.u64()}
	case kind == kindBalance:
		m = balance{f.u64(), int64(f.u64())}
	default:
		return nil, errUnsupported
	}
	if f.bad {
		return nil, errMalformed
	}
	return m, nil
}

// fields reads one field after another. Past the end it reads zeros, and is bad.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) take(n int) []byte {
	if len(f.rest) < n {
		f.rest, f.bad = nil, true
		return make([]byte, n)
	}
	field := f.rest[:n]
	f.rest = f.rest[n:]
	return field
}

func (f *fields) u8() uint8       { return f.take(1)[0] }
func (f *fields) u32() uint32     { return be.Uint32(f.take(4)) }
func (f *fields) u64() uint64     { return be.Uint64(f.take(8)) }
func (f *fields) key() consentKey { return consentKey(f.take(len(consentKey{}))) }
func (f *fields) id() wire.NodeID { return wire.NodeID(f.take(len(wire.NodeID{}))) }

func (f *fields) coin(id wire.ConsentID) wire.Coin {
	return wire.Coin{Consent: id, Index: f.u32(), Preimage: wire.Preimage(f.take(len(wire.Preimage{})))}
}

func (f *fields) reason() Refusal {
	if reason := Refusal(f.u8()); reason < Refusals {
		return reason
	}
	return Unspecified
}

func (f *fields) report() report {
	consent, err := wire.ParseConsent(f.take(int(be.Uint16(f.take(2)))))
	count := f.u8()
	if err != nil || count >= wire.MaxPricedHops {
		f.bad = true
		return report{}
	}
	r := report{Consent: consent}
	for range count {
		r.Payments = append(r.Payments, wire.Money(f.u64()))
	}
	r.Delivered, r.Proof = f.u32(), f.coin(consent.ID)
	return r
}
