package wire

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"
)

// Epoch is a random name for a time that began at some moment, and during which
// a target has forgotten no data frame that it accepted. Zero is none.
type Epoch uint64

// NewEpoch draws an epoch.
func NewEpoch(r *rand.Rand) Epoch { return Epoch(max(r.Uint64(), 1)) }

// Proof is an origin's word that the frames of this stream numbered from First
// on were sent during an epoch of the target's.
type Proof struct {
	Epoch Epoch
	First uint32
}

func (p *Proof) read(v []byte) error {
	if len(v) < proofSize || binary.BigEndian.Uint64(v) == 0 {
		return ErrMalformed
	}
	*p = Proof{Epoch(binary.BigEndian.Uint64(v)), binary.BigEndian.Uint32(v[8:])}
	return nil
}

// Challenge asks a stream's origin for a Proof. Its epoch is drawn for this
// stream alone, and began Age before the challenge was sent.
type Challenge struct {
	Stream StreamID
	Epoch  Epoch
	Age    time.Duration
}

// millis rounds the age down, since too great an age would let old frames in.
func (c *Challenge) millis() uint32 { return uint32(min(max(c.Age.Milliseconds(), 0), math.MaxUint32)) }

func (c *Challenge) read(v []byte) error {
	be := binary.BigEndian
	if len(v) < challengeSize || be.Uint64(v[8:]) == 0 {
		return ErrMalformed
	}
	*c = Challenge{StreamID(be.Uint64(v)), Epoch(be.Uint64(v[8:])), time.Duration(be.Uint32(v[16:])) * time.Millisecond}
	return nil
}
