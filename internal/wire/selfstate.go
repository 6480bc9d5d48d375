package wire

import (
	"encoding/base64"
	"errors"
	"strings"
)

// SelfState is Friends and Foes' SELFSTATE: whom the sender serves. It names only neighbours.
type SelfState struct {
	Serial  uint32 // rises with each change
	Friends []NodeID
	Foes    []NodeID
	// Relieved are foes by justified selfishness: the sender is busy, and asks them to go another way if they can.
	Relieved []NodeID
	// Selfish are those that the sender itself has seen drop its packets.
	Selfish []NodeID
	// Enforcing says that Foes are refused, and not only reported.
	Enforcing   bool
	Certificate *Certificate
}

func (*SelfState) recordType() RecordType { return typeSelfState }

func (s *SelfState) code(c *coder) {
	u32(c, &s.Serial)
	for _, ids := range [...]*[]NodeID{&s.Friends, &s.Foes, &s.Relieved, &s.Selfish} {
		list(c, ids, MaxNeighbors)
	}
	c.flags(&s.Enforcing)
	optional(c, &s.Certificate)
}

// Certificate is an authority's word that a node must always be served.
type Certificate struct {
	Subject   NodeID
	Authority PublicKey
	Signature Signature
}

func (t *Certificate) code(c *coder) {
	t.Subject.code(c)
	t.Authority.code(c)
	c.fixed(t.Signature[:])
}

const certificatePrefix = "meshd1-"

// MarshalText implements encoding.TextMarshaler.
func (t Certificate) MarshalText() ([]byte, error) {
	var c coder
	t.code(&c)
	return []byte(certificatePrefix + base64.RawURLEncoding.EncodeToString(c.buf)), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Certificate) UnmarshalText(text []byte) error {
	encoded, ok := strings.CutPrefix(string(text), certificatePrefix)
	raw, err := base64.RawURLEncoding.DecodeString(encoded)
	c := coder{buf: raw, reading: true}
	if t.code(&c); !ok || err != nil || c.err != nil || len(c.buf) > 0 {
		return errors.New("not a whole certificate as `meshd certify` prints it")
	}
	return nil
}
