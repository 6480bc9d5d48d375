package udplink

import (
	"encoding/binary"
	"slices"
)

// MaxDatagram is the most that any datagram holds: what an MTU of 1280 leaves after the IPv6 and UDP headers.
const MaxDatagram = 1232

// kind is a datagram's first byte. Its high four bits are the version of the format, which docs/udp.md lays out.
type kind byte

const (
	kindKnock kind = 0x10 + iota
	kindCookie
	kindInitiation
	kindResponse
	kindConfirmation
	kindRefusal
	kindReset
	kindData
)

// index names a handshake, and then its session, at one end. It is random, so
// only someone on the path can forge the datagrams that nothing else protects.
type index uint32

const (
	indexSize   = 4
	headerSize  = 1 + indexSize
	cookieSize  = 16
	counterSize = 8
	keySize     = 32
	tagSize     = 16

	// A knock and an initiation are padded to the size of their answers.
	knockBody        = cookieSize
	responseBody     = indexSize + keySize + (keySize + tagSize) + tagSize
	initiationBody   = responseBody
	initiationFiller = initiationBody - cookieSize - keySize - tagSize
	confirmationBody = (keySize + tagSize) + tagSize

	dataOverhead = headerSize + counterSize + 1 + tagSize
)

// knockMagic keeps the port silent to all that is not meshd.
const knockMagic = "meshd udp knock."

// refusal is the body of a datagram that turns a handshake down.
type refusal byte

const (
	refusedKey refusal = 1 + iota
	refusedFull
)

// datagram is a header and a body of the right size for its kind.
type datagram struct {
	kind kind
	// index is the dialler's in a knock and an initiation, that of the datagram
	// which it answers in a reset, and otherwise the receiver's.
	index index
	body  []byte
	whole []byte
}

func parse(b []byte) (d datagram, ok bool) {
	if len(b) < headerSize {
		return d, false
	}
	d = datagram{kind: kind(b[0]), index: index(binary.BigEndian.Uint32(b[1:])), body: b[headerSize:], whole: b}
	switch size := len(d.body); d.kind {
	case kindKnock:
		ok = string(d.body) == knockMagic
	case kindCookie:
		ok = size == knockBody
	case kindInitiation:
		ok = size == initiationBody
	case kindResponse:
		ok = size == responseBody
	case kindConfirmation:
		ok = size == confirmationBody
	case kindRefusal:
		ok = size == 1
	case kindReset:
		ok = size == 0
	case kindData:
		ok = len(b) >= dataOverhead && len(b) <= MaxDatagram
	}
	return d, ok
}

func (i index) appendTo(b []byte) []byte { return binary.BigEndian.AppendUint32(b, uint32(i)) }

// build returns a new datagram.
func build(k kind, i index, body ...[]byte) []byte {
	return append(i.appendTo([]byte{byte(k)}), slices.Concat(body...)...)
}
