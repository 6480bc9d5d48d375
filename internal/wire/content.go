package wire

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// The records of a data frame's content.
const (
	typePacket                = mustUnderstand | 1
	typeHalf                  = mustUnderstand | 2
	typeSequence              = mustUnderstand | 3
	typeProgress   RecordType = 4
	typeCoin       RecordType = 5
	typeConsent    RecordType = 6
	typeAccepted   RecordType = 7
	typeDatagram   RecordType = 8
	typePathChange RecordType = 9
	typeProof      RecordType = 10
	typeChallenge  RecordType = 11
	typeUnaccepted RecordType = 12
	typeEncrypted  RecordType = 13
	typeInitiation RecordType = 14
	typeResponse   RecordType = 15
	typeNoSession  RecordType = 16
)

// The sizes of their fixed fields.
const (
	halfSize     = 3
	sequenceSize = 8
	progressSize = 14
	coinSize     = 12 + len(Preimage{})
	acceptedSize = 9

	proofSize     = 12
	challengeSize = 20
)

// Content is what the two ends of a stream exchange in one data frame. Any
// part may be absent, and is then zero. It is read and written without
// allocating, and its slices point into the frame.
type Content struct {
	Packet []byte // an IP packet, or half of one
	Half   Half

	Proof     Proof     // that this stream is no recording
	Challenge Challenge // to a stream in the other direction

	Initiation Initiation
	Response   Response
	NoSession  SessionID // one that the target has sent under, and the origin does not have

	Sequence Sequence // of a reliable packet
	Progress Progress // of a reliable stream in the other direction

	Coin     Coin   // pays for a priced packet
	Consent  []byte // CSR's CONFIRM: an encoded Consent
	Accepted Accepted

	Datagram   []byte // from one node's ledger to another's
	PathChange []byte // an encoded PathChange
	// Unaccepted is a network of the target's, whose packets the origin drops because it does not accept it.
	Unaccepted netip.Prefix
}

// Half marks a part of a packet that was too large for its path.
type Half struct {
	Part uint8  // 1 or 2; 0 for a whole packet
	ID   uint16 // the same in both halves
}

// Sequence numbers a reliable packet, from 1.
type Sequence struct {
	Number uint32
	Floor  uint32 // the sender will never again send a lower number
	// Unhurried lets the target hold its acknowledgement back for UnhurriedAck.
	Unhurried bool
	// Routed says that the source route is the one that plain packets would take, so relays should keep theirs in repair.
	Routed bool
}

// UnhurriedAck is how long the acknowledgement of an unhurried packet may wait.
const UnhurriedAck = 2 * time.Second

const (
	unhurriedFlag = 1 << iota
	routedFlag
)

// flags returns the byte that ends the record. It is left out if it is zero.
func (s Sequence) flags() (flags byte) {
	if s.Unhurried {
		flags |= unhurriedFlag
	}
	if s.Routed {
		flags |= routedFlag
	}
	return flags
}

func (s Sequence) size() int { return sequenceSize + int(min(s.flags(), 1)) }

func (s *Sequence) read(v []byte) {
	*s = Sequence{Number: binary.BigEndian.Uint32(v), Floor: binary.BigEndian.Uint32(v[4:])}
	if len(v) > sequenceSize {
		s.Unhurried, s.Routed = v[sequenceSize]&unhurriedFlag != 0, v[sequenceSize]&routedFlag != 0
	}
}

// Progress acknowledges reliable packets.
type Progress struct {
	Stream StreamID
	Next   uint32 // every lower number has arrived, or was given up
	Newly  uint16 // how many arrived since the last Progress
	Beyond []byte // bit i, counted from the lowest, is set if Next+i has arrived
}

// Accepted says whether the sender has a consent that the other direction spends.
type Accepted struct {
	Consent ConsentID
	Known   bool
}

// Size returns how many bytes Append adds.
func (c *Content) Size() (size int) {
	add := func(present bool, value int) {
		if present {
			size += recordHead + value
		}
	}
	add(c.Half.Part != 0, halfSize+len(c.Packet))
	add(c.Half.Part == 0 && len(c.Packet) > 0, len(c.Packet))
	add(c.Proof.Epoch != 0, proofSize)
	add(c.Challenge.Epoch != 0, challengeSize)
	add(len(c.Initiation) > 0, len(c.Initiation))
	add(len(c.Response.Message) > 0, len(c.Response.To)+len(c.Response.Message))
	add(c.NoSession != 0, sessionIDSize)
	add(c.Sequence.Number != 0, c.Sequence.size())
	add(c.Progress.Next != 0, progressSize+len(c.Progress.Beyond))
	add(c.Coin.Index != 0, coinSize)
	add(len(c.Consent) > 0, len(c.Consent))
	add(c.Accepted.Consent != 0, acceptedSize)
	add(len(c.Datagram) > 0, len(c.Datagram))
	add(len(c.PathChange) > 0, len(c.PathChange))
	add(c.Unaccepted.IsValid(), 2+c.Unaccepted.Addr().BitLen()/8)
	return size
}

// Append appends the content's records, the packet last.
func (c *Content) Append(b []byte) []byte {
	be := binary.BigEndian
	head := func(t RecordType, size int) []byte { return append(b, byte(t), byte(size>>8), byte(size)) }
	if p := c.Proof; p.Epoch != 0 {
		b = be.AppendUint32(be.AppendUint64(head(typeProof, proofSize), uint64(p.Epoch)), p.First)
	}
	if ch := c.Challenge; ch.Epoch != 0 {
		b = be.AppendUint64(head(typeChallenge, challengeSize), uint64(ch.Stream))
		b = be.AppendUint32(be.AppendUint64(b, uint64(ch.Epoch)), ch.millis())
	}
	if len(c.Initiation) > 0 {
		b = append(head(typeInitiation, len(c.Initiation)), c.Initiation...)
	}
	if r := &c.Response; len(r.Message) > 0 {
		b = append(append(head(typeResponse, len(r.To)+len(r.Message)), r.To[:]...), r.Message...)
	}
	if c.NoSession != 0 {
		b = be.AppendUint32(head(typeNoSession, sessionIDSize), uint32(c.NoSession))
	}
	if s := c.Sequence; s.Number != 0 {
		b = be.AppendUint32(be.AppendUint32(head(typeSequence, s.size()), s.Number), s.Floor)
		if flags := s.flags(); flags != 0 {
			b = append(b, flags)
		}
	}
	if p := c.Progress; p.Next != 0 {
		b = be.AppendUint64(head(typeProgress, progressSize+len(p.Beyond)), uint64(p.Stream))
		b = append(be.AppendUint16(be.AppendUint32(b, p.Next), p.Newly), p.Beyond...)
	}
	if coin := &c.Coin; coin.Index != 0 {
		b = append(be.AppendUint32(be.AppendUint64(head(typeCoin, coinSize), uint64(coin.Consent)), coin.Index), coin.Preimage[:]...)
	}
	if len(c.Consent) > 0 {
		b = append(head(typeConsent, len(c.Consent)), c.Consent...)
	}
	if a := c.Accepted; a.Consent != 0 {
		if b = append(be.AppendUint64(head(typeAccepted, acceptedSize), uint64(a.Consent)), 0); a.Known {
			b[len(b)-1] = 1
		}
	}
	if len(c.Datagram) > 0 {
		b = append(head(typeDatagram, len(c.Datagram)), c.Datagram...)
	}
	if len(c.PathChange) > 0 {
		b = append(head(typePathChange, len(c.PathChange)), c.PathChange...)
	}
	if c.Unaccepted.IsValid() {
		addr := c.Unaccepted.Addr().AsSlice()
		b = append(append(append(head(typeUnaccepted, 2+len(addr)), byte(len(addr))), addr...), byte(c.Unaccepted.Bits()))
	}
	if c.Half.Part != 0 {
		return append(be.AppendUint16(append(head(typeHalf, halfSize+len(c.Packet)), c.Half.Part), c.Half.ID), c.Packet...)
	}
	if len(c.Packet) > 0 {
		b = append(head(typePacket, len(c.Packet)), c.Packet...)
	}
	return b
}

// ParseContent reads the content of a data frame. It skips what is encrypted: see Data.Encrypted.
func ParseContent(b []byte) (Content, error) {
	var c Content
	for len(b) > 0 {
		t, value, rest, err := nextRecord(b)
		if err == nil {
			err = c.read(t, value)
		}
		if err != nil {
			return Content{}, err
		}
		b = rest
	}
	return c, nil
}

func (c *Content) read(t RecordType, v []byte) error {
	be := binary.BigEndian
	switch {
	case t == typePacket:
		c.Packet, c.Half = v, Half{}
	case t == typeHalf && len(v) > halfSize && (v[0] == 1 || v[0] == 2):
		c.Packet, c.Half = v[halfSize:], Half{v[0], be.Uint16(v[1:])}
	case t == typeProof:
		return c.Proof.read(v)
	case t == typeChallenge:
		return c.Challenge.read(v)
	case t == typeInitiation, t == typeResponse, t == typeNoSession:
		return c.readHandshake(t, v)
	case t == typeSequence && len(v) >= sequenceSize && be.Uint32(v) != 0:
		c.Sequence.read(v)
	case t == typeProgress && len(v) >= progressSize && be.Uint32(v[8:]) != 0:
		c.Progress = Progress{StreamID(be.Uint64(v)), be.Uint32(v[8:]), be.Uint16(v[12:]), v[progressSize:]}
	case t == typeCoin && len(v) >= coinSize && be.Uint32(v[8:]) != 0:
		c.Coin = Coin{ConsentID(be.Uint64(v)), be.Uint32(v[8:]), Preimage(v[12:])}
	case t == typeConsent:
		c.Consent = v
	case t == typeAccepted && len(v) >= acceptedSize && be.Uint64(v) != 0:
		c.Accepted = Accepted{ConsentID(be.Uint64(v)), v[8]&1 == 1}
	case t == typeDatagram:
		c.Datagram = v
	case t == typePathChange:
		c.PathChange = v
	case t == typeUnaccepted:
		field := coder{buf: v, reading: true}
		field.prefix(&c.Unaccepted)
		return field.err
	case t == typeHalf || t == typeSequence || t == typeProgress || t == typeCoin || t == typeAccepted:
		return ErrMalformed
	case t&mustUnderstand != 0:
		return ErrUnsupported
	}
	return nil
}
