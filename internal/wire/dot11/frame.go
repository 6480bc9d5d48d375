// Package dot11 reads what a Wi-Fi monitor interface captures: a radiotap
// header, and then an 802.11 data frame from an ad-hoc or 802.11s network.
// Decoding neither allocates nor copies.
package dot11

import (
	"errors"

	"meshd/internal/wire"
)

// The reasons why a capture yields no frame. Decode returns them unwrapped.
var (
	ErrMalformed   = errors.New("malformed radiotap or 802.11 header")
	ErrBadFCS      = errors.New("802.11 frame was damaged in the air")
	ErrNotData     = errors.New("802.11 frame carries no data")
	ErrProtected   = errors.New("802.11 frame is encrypted")
	ErrFragment    = errors.New("802.11 frame is a fragment")
	ErrNoEtherType = errors.New("802.11 frame has no LLC/SNAP header")
)

// Offsets of the two radios' addresses in the 802.11 header.
const (
	ReceiverAt    = 4
	TransmitterAt = 10
)

const (
	kindAt     = 0
	controlAt  = 1
	fragmentAt = 22

	baseHeaderSize = 24
	addressSize    = 6
	qosSize        = 2
	htControlSize  = 4
	fcsSize        = 4

	// The first byte of frame control. The mask covers the version, the type
	// and the subtype's "no data" bit.
	kindMask = 0x4f
	kindData = 0x08
	kindQoS  = 0x80

	// The second byte of frame control.
	controlToDS          = 0x01
	controlFromDS        = 0x02
	controlFourAddresses = controlToDS | controlFromDS
	controlMoreFragments = 0x04
	controlRetry         = 0x08
	controlProtected     = 0x40
	controlOrder         = 0x80

	fragmentMask = 0x0f

	// QoS control's first byte, and its second.
	qosAggregate = 0x80
	qosMesh      = 0x01
)

// Frame is a readable 802.11 data frame. It refers to the capture's memory.
type Frame struct {
	// From and To are the radios at the two ends of this hop.
	From, To wire.MAC
	// Signal is the received strength in dBm, if HasSignal.
	Signal    int8
	HasSignal bool
	// Retry marks a retransmission, which may have been captured before.
	Retry bool
	// Own marks this radio's report on a frame that it sent. The report may
	// come after the receiver's answer, or its forward.
	Own bool
	// Acked says that To acknowledged an Own frame.
	Acked bool
	// Retries counts the attempts after the first, for an Own frame.
	Retries uint8

	body      []byte
	mesh      bool
	aggregate bool
}

// Decode reads one capture. A capture that a snap length has cut short is
// readable once it reaches the first payload. That payload is then short too,
// by four more bytes if the driver had appended an FCS.
func Decode(capture []byte) (Frame, error) {
	radio, ok := parseRadiotap(capture)
	if !ok {
		return Frame{}, ErrMalformed
	}
	if radio.flags&flagBadFCS != 0 {
		return Frame{}, ErrBadFCS
	}
	mpdu := capture[radio.size:]
	if radio.flags&flagFCS != 0 {
		mpdu = mpdu[:max(0, len(mpdu)-fcsSize)]
	}
	f, err := parseHeader(mpdu, radio.flags&flagPadded != 0)
	if err != nil {
		return Frame{}, err
	}
	if err := f.checkBody(); err != nil {
		return Frame{}, err
	}
	f.Signal, f.HasSignal = radio.signal, radio.has(fieldSignal)
	if radio.has(fieldTxFlags) {
		f.Own = true
		f.Acked = radio.txFlags&(txFailed|txNoAck) == 0 && !f.To.IsGroup()
		f.Retries = radio.retries
	}
	return f, nil
}

func parseHeader(mpdu []byte, padded bool) (Frame, error) {
	switch {
	case len(mpdu) <= controlAt:
		return Frame{}, ErrMalformed
	case mpdu[kindAt]&kindMask != kindData:
		return Frame{}, ErrNotData
	case len(mpdu) < baseHeaderSize:
		return Frame{}, ErrMalformed
	case mpdu[controlAt]&controlProtected != 0:
		return Frame{}, ErrProtected
	case mpdu[controlAt]&controlMoreFragments != 0, mpdu[fragmentAt]&fragmentMask != 0:
		return Frame{}, ErrFragment
	}
	control := mpdu[controlAt]
	f := Frame{
		From:  wire.MAC(mpdu[TransmitterAt:]),
		To:    wire.MAC(mpdu[ReceiverAt:]),
		Retry: control&controlRetry != 0,
	}
	size := baseHeaderSize
	if control&controlFourAddresses == controlFourAddresses {
		size += addressSize
	}
	if mpdu[kindAt]&kindQoS != 0 {
		if len(mpdu) < size+qosSize {
			return Frame{}, ErrMalformed
		}
		f.aggregate = mpdu[size]&qosAggregate != 0
		// Every 802.11s frame has FromDS. Elsewhere the bit is part of a queue size.
		f.mesh = mpdu[size+1]&qosMesh != 0 && control&controlFromDS != 0
		size += qosSize
		if control&controlOrder != 0 {
			size += htControlSize
		}
	}
	if padded {
		size = alignUp(size, 4)
	}
	if len(mpdu) < size {
		return Frame{}, ErrMalformed
	}
	f.body = mpdu[size:]
	return f, nil
}
