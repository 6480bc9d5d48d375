package dot11

import (
	"encoding/binary"
	"iter"

	"meshd/internal/wire"
)

const (
	subframeLengthAt   = 12
	subframeHeaderSize = 14
	subframeAlign      = 4

	// Mesh control is followed by up to two addresses. Its first byte says how many.
	meshControlSize  = 6
	meshAddressMask  = 0x03
	meshMaxAddresses = 2

	// LLC/SNAP is AA AA 03, an OUI and the EtherType. Only two OUIs mean that
	// an EtherType follows: 00-00-00 (RFC 1042) and 00-00-F8 (802.1H).
	snapSize        = 8
	snapFirstWord   = 0xaaaa0300
	snapOUIRestAt   = 4
	snapBridgeOUI   = 0x00f8
	snapEtherTypeAt = 6
)

// Envelopes yields the packets that f carries: one, or each subframe of an
// A-MSDU that has an EtherType. Payloads refer to the capture's memory.
func (f Frame) Envelopes() iter.Seq[wire.Envelope] {
	return func(yield func(wire.Envelope) bool) {
		for rest := f.body; len(rest) > 0; {
			var msdu []byte
			msdu, rest = f.cut(rest)
			etherType, payload, err := unwrap(msdu, f.mesh)
			if err == nil && !yield(wire.Envelope{From: f.From, To: f.To, Type: etherType, Payload: payload}) {
				return
			}
		}
	}
}

// checkBody makes sure that Envelopes will yield the first packet.
func (f Frame) checkBody() error {
	msdu, _ := f.cut(f.body)
	_, _, err := unwrap(msdu, f.mesh)
	return err
}

// cut splits the first MSDU, with its mesh control, from the front of body.
func (f Frame) cut(body []byte) (msdu, rest []byte) {
	if !f.aggregate {
		return body, nil
	}
	if len(body) <= subframeHeaderSize {
		return nil, nil
	}
	end := subframeHeaderSize + int(binary.BigEndian.Uint16(body[subframeLengthAt:]))
	if f.mesh {
		end = meshSubframeEnd(body)
	}
	return body[subframeHeaderSize:min(end, len(body))], afterSubframe(body, end)
}

func afterSubframe(body []byte, end int) []byte {
	return body[min(alignUp(end, subframeAlign), len(body)):]
}

// meshSubframeEnd finds where the first subframe of an 802.11s A-MSDU ends.
// Radios disagree about its length field, and Linux accepts three readings:
// big-endian with or without mesh control, and little-endian without. The right
// one leads to another subframe or to the end. If none does, the capture was
// cut short and the subframe takes what is left.
func meshSubframeEnd(body []byte) int {
	big := int(binary.BigEndian.Uint16(body[subframeLengthAt:]))
	little := int(binary.LittleEndian.Uint16(body[subframeLengthAt:]))
	control := meshSize(body[subframeHeaderSize])
	for _, length := range [...]int{big, control + big, control + little} {
		end := subframeHeaderSize + length
		if end > len(body) {
			continue
		}
		rest := afterSubframe(body, end)
		if len(rest) == 0 {
			return end
		}
		if _, _, err := unwrap(rest[min(subframeHeaderSize, len(rest)):], true); err == nil {
			return end
		}
	}
	return len(body)
}

func meshSize(flags byte) int {
	return meshControlSize + addressSize*int(flags&meshAddressMask)
}

// unwrap removes mesh control, if there is one, and LLC/SNAP.
func unwrap(msdu []byte, mesh bool) (wire.EtherType, []byte, error) {
	at := 0
	if mesh {
		if len(msdu) == 0 || msdu[0]&meshAddressMask > meshMaxAddresses {
			return 0, nil, ErrMalformed
		}
		at = meshSize(msdu[0])
	}
	if len(msdu) < at+snapSize {
		return 0, nil, ErrMalformed
	}
	snap := msdu[at:]
	oui := binary.BigEndian.Uint16(snap[snapOUIRestAt:])
	if binary.BigEndian.Uint32(snap) != snapFirstWord || (oui != 0 && oui != snapBridgeOUI) {
		return 0, nil, ErrNoEtherType
	}
	return wire.EtherType(binary.BigEndian.Uint16(snap[snapEtherTypeAt:])), snap[snapSize:], nil
}
