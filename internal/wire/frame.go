// Package wire turns bytes into meshd's messages and back. It checks shape
// only: tags and signatures are the business of package identity.
// docs/wire-format.md describes the same format for other implementers.
package wire

import (
	"encoding/binary"
	"errors"
)

// Version is the first byte of every frame.
const Version = 1

// Kind is the second byte of every frame, and says how to read the rest.
type Kind uint8

// The kinds of frame.
const (
	KindGreeting  Kind = 1 // the handshake that opens a link
	KindUnicast   Kind = 2 // records for one neighbour, with one tag
	KindBroadcast Kind = 3 // records for all neighbours, with a tag for each
	KindData      Kind = 4 // a wrapped packet
	KindWatched   Kind = 5 // as KindUnicast; taps capture it, and its first record starts with a token
)

// Sizes in bytes.
const (
	HeaderSize  = 4 // version, kind, length
	TagSize     = 8
	controlHead = HeaderSize + 8 + 1 // then a counter and the number of tags

	// ControlOverhead is what a unicast control frame adds to its records.
	ControlOverhead = controlHead + TagSize
	// TokenOffset is where a KindWatched frame has its token.
	TokenOffset = controlHead + recordHead
)

// Why a frame could not be read.
var (
	ErrMalformed   = errors.New("malformed frame")
	ErrUnsupported = errors.New("frame needs a newer version of meshd")
)

// Tag is a truncated message authentication code.
type Tag [TagSize]byte

// Open checks a frame's header, and returns its kind and the frame without
// the padding that Ethernet may have added.
func Open(payload []byte) (Kind, []byte, error) {
	if len(payload) < HeaderSize {
		return 0, nil, ErrMalformed
	}
	kind, length := Kind(payload[1]), int(binary.BigEndian.Uint16(payload[2:]))
	if payload[0] != Version || kind < KindGreeting || kind > KindWatched {
		return 0, nil, ErrUnsupported
	}
	if length < HeaderSize || length > len(payload) {
		return 0, nil, ErrMalformed
	}
	return kind, payload[:length], nil
}

func appendHeader(b []byte, kind Kind, length int) []byte {
	return append(b, Version, byte(kind), byte(length>>8), byte(length))
}

// Control is a frame of records between neighbours. Its slices point into the
// frame that it was parsed from.
type Control struct {
	Counter uint64 // unicast and broadcast frames are counted apart
	Records []byte
	Covered []byte // what the tags authenticate
	Tags    []byte // TagSize bytes each
}

// ParseControl splits an opened frame of KindUnicast, KindBroadcast or
// KindWatched. It leaves the records unread, so that nothing from a stranger
// is decoded before its tag is checked.
func ParseControl(frame []byte) (Control, error) {
	if len(frame) < controlHead {
		return Control{}, ErrMalformed
	}
	end := len(frame) - TagSize*int(frame[controlHead-1])
	if end < controlHead {
		return Control{}, ErrMalformed
	}
	return Control{
		Counter: binary.BigEndian.Uint64(frame[HeaderSize:]),
		Records: frame[controlHead:end],
		Covered: frame[:end],
		Tags:    frame[end:],
	}, nil
}

// HasTag reports whether want is among the frame's tags.
func (c Control) HasTag(want Tag) bool {
	w := binary.BigEndian.Uint64(want[:])
	for tags := c.Tags; len(tags) >= TagSize; tags = tags[TagSize:] {
		if binary.BigEndian.Uint64(tags) == w {
			return true
		}
	}
	return false
}

// AppendControl appends the covered part of a control frame. The caller must
// then append exactly that many tags.
func AppendControl(b []byte, kind Kind, counter uint64, records []byte, tags int) []byte {
	b = appendHeader(b, kind, controlHead+len(records)+tags*TagSize)
	b = binary.BigEndian.AppendUint64(b, counter)
	return append(append(b, byte(tags)), records...)
}
