package dot11

import "encoding/binary"

const (
	radiotapLengthAt   = 2
	radiotapPresenceAt = 4
	radiotapMinSize    = 8

	presenceSize = 4
	presenceMore = 1 << 31
	// maxPresenceWords exists because BPF has no loops. Linux writes one word,
	// one more for each antenna, and one for a vendor's data.
	maxPresenceWords = 12
)

// Radiotap fields, by their bit in the first presence word.
const (
	fieldTSFT        = 0
	fieldFlags       = 1
	fieldSignal      = 5
	fieldTxFlags     = 15
	fieldDataRetries = 17
)

const (
	flagFCS    = 0x10
	flagPadded = 0x20
	flagBadFCS = 0x40

	txFailed = 0x0001
	txNoAck  = 0x0008
)

// layouts lists every field up to the last that matters, since fields carry no
// length and can only be found by stepping over those before them.
var layouts = [...]struct{ align, size int }{
	fieldTSFT:        {8, 8},
	fieldFlags:       {1, 1},
	2:                {1, 1}, // rate
	3:                {2, 4}, // channel
	4:                {2, 2}, // frequency hopping
	fieldSignal:      {1, 1},
	6:                {1, 1}, // noise in dBm
	7:                {2, 2}, // lock quality
	8:                {2, 2}, // attenuation
	9:                {2, 2}, // attenuation in dB
	10:               {1, 1}, // transmit power
	11:               {1, 1}, // antenna
	12:               {1, 1}, // signal in dB
	13:               {1, 1}, // noise in dB
	14:               {2, 2}, // receive flags
	fieldTxFlags:     {2, 2},
	16:               {1, 1}, // RTS retries
	fieldDataRetries: {1, 1},
}

// radiotap is what the driver says about a frame. Absent fields are zero.
type radiotap struct {
	size    int
	present uint32
	flags   uint8
	signal  int8
	txFlags uint16
	retries uint8
}

func (r radiotap) has(field int) bool { return r.present&(1<<field) != 0 }

func parseRadiotap(capture []byte) (radiotap, bool) {
	if len(capture) < radiotapMinSize || capture[0] != 0 {
		return radiotap{}, false
	}
	r := radiotap{
		size:    int(binary.LittleEndian.Uint16(capture[radiotapLengthAt:])),
		present: binary.LittleEndian.Uint32(capture[radiotapPresenceAt:]),
	}
	if r.size > len(capture) {
		return radiotap{}, false
	}
	at, ok := firstField(capture[:r.size])
	if !ok {
		return radiotap{}, false
	}
	for field, layout := range layouts {
		if !r.has(field) {
			continue
		}
		at = alignUp(at, layout.align)
		if at+layout.size > r.size {
			return radiotap{}, false
		}
		switch field {
		case fieldFlags:
			r.flags = capture[at]
		case fieldSignal:
			r.signal = int8(capture[at])
		case fieldTxFlags:
			r.txFlags = binary.LittleEndian.Uint16(capture[at:])
		case fieldDataRetries:
			r.retries = capture[at]
		}
		at += layout.size
	}
	return r, true
}

// firstField returns the offset just after the last presence word.
func firstField(header []byte) (int, bool) {
	at := radiotapPresenceAt
	for range maxPresenceWords {
		if at+presenceSize > len(header) {
			break
		}
		word := binary.LittleEndian.Uint32(header[at:])
		at += presenceSize
		if word&presenceMore == 0 {
			return at, true
		}
	}
	return 0, false
}

// alignUp rounds n up to a multiple of unit, which is a power of two.
func alignUp(n, unit int) int { return (n + unit - 1) &^ (unit - 1) }
