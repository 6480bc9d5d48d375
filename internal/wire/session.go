package wire

import (
	"encoding/binary"
)

// SessionID tells apart the sessions of one pair of nodes. Zero is none.
type SessionID uint32

// EncryptionOverhead is how much longer a content is when it is encrypted.
const EncryptionOverhead = recordHead + sessionIDSize

const (
	sessionIDSize = 4

	// leastHandshake is the size of a Noise message with an ephemeral key, a Standing and a tag.
	leastHandshake = 32 + standingSize + 16
	standingSize   = 20
)

// Initiation is the first message of a session's Noise handshake.
type Initiation []byte

// InitiationID is the start of an Initiation, and so of its ephemeral key.
type InitiationID [4]byte

// ID returns the name by which a Response refers to the initiation.
func (i Initiation) ID() InitiationID { return InitiationID(i) }

// Response is the second and last message of the handshake.
type Response struct {
	To      InitiationID
	Message []byte
}

// Standing is the payload of both handshake messages: the part of the sender's
// newest statement that its peer must not get wrong, whichever statement the relays have shown it.
type Standing struct {
	Seq       SeqNo
	Abilities Abilities
	Epoch     Epoch
}

// Standing returns that part of a statement.
func (s *Statement) Standing() Standing { return Standing{s.Seq, s.Abilities, s.Epoch} }

func (s *Standing) code(c *coder) {
	u64(c, &s.Seq)
	u32(c, &s.Abilities)
	u64(c, &s.Epoch)
}

// Encode returns the payload.
func (s Standing) Encode() []byte {
	var c coder
	s.code(&c)
	return c.buf
}

// ParseStanding reads a payload.
func ParseStanding(b []byte) (s Standing, err error) {
	c := coder{buf: b, reading: true}
	s.code(&c)
	return s, c.err
}

func (c *Content) readHandshake(t RecordType, v []byte) error {
	switch {
	case t == typeInitiation && len(v) >= leastHandshake:
		c.Initiation = v
	case t == typeResponse && len(v) >= len(InitiationID{})+leastHandshake:
		c.Response = Response{InitiationID(v), v[len(InitiationID{}):]}
	case t == typeNoSession && len(v) >= sessionIDSize && binary.BigEndian.Uint32(v) != 0:
		c.NoSession = SessionID(binary.BigEndian.Uint32(v))
	default:
		return ErrMalformed
	}
	return nil
}

// Private reports whether a content has a part that never goes unencrypted to a node that can decrypt.
func (c *Content) Private() bool { return len(c.Packet) > 0 || len(c.Datagram) > 0 }

// Encryptable reports whether a content is encrypted if there is a session. Any other has only
// records that relays read, or that must be understood by a target that has lost the session.
func (c *Content) Encryptable() bool {
	signalling := len(c.Consent) > 0 || c.Accepted.Consent != 0 || len(c.PathChange) > 0 || c.Unaccepted.IsValid()
	return signalling || c.Private()
}

// AppendEncrypted appends the records that relays read, and then an Encrypted record that holds all the
// others. Those are still plaintext, and are the last hidden bytes of the result: the caller must encrypt them.
func (c *Content) AppendEncrypted(b []byte, session SessionID) (content []byte, hidden int) {
	exposed, rest := Content{Sequence: c.Sequence, Progress: c.Progress}, *c
	rest.Sequence, rest.Progress = Sequence{}, Progress{}
	hidden = rest.Size()
	b = binary.BigEndian.AppendUint16(append(exposed.Append(b), byte(typeEncrypted)), uint16(sessionIDSize+hidden))
	return rest.Append(binary.BigEndian.AppendUint32(b, uint32(session))), hidden
}

// Encrypted is the content of a data frame that ends in an Encrypted record. Its slices point into the frame.
type Encrypted struct {
	Session SessionID
	// Header is all that comes before the ciphertext. The seal covers it as additional data.
	Header []byte
	// Sealed is the ciphertext, followed by the frame's seal.
	Sealed []byte
}

// Exposed returns the records before the Encrypted one.
func (e Encrypted) Exposed() []byte { return e.Header[:len(e.Header)-EncryptionOverhead] }

// Encrypted returns the parts of an encrypted frame that has been parsed or cloned, and false for any other.
func (d *Data) Encrypted() (Encrypted, bool) {
	for b := d.Content; len(b) > 0; {
		t, value, rest, err := nextRecord(b)
		if err == nil && t == typeEncrypted && len(rest) == 0 && len(value) >= sessionIDSize {
			start := len(d.Content) - len(value) + sessionIDSize
			return Encrypted{SessionID(binary.BigEndian.Uint32(value)), d.Content[:start], d.Content[start : len(d.Content)+SealSize]}, true
		}
		b = rest
	}
	return Encrypted{}, false
}
