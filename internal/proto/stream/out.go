// Package stream is the wrapped data path that all strategies share: it seals
// packets into data frames at their source, encrypted if both ends can, and opens them at their target.
// Nothing here allocates for a packet.
package stream

import (
	"crypto/cipher"
	"encoding/binary"
	"math"
	"math/rand/v2"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/delivery"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/session"
	"meshd/internal/proto/witness"
	"meshd/internal/wire"
)

// sealer authenticates a stream's frames from end to end. The source route is
// left out: it is checked by being followed.
type sealer struct {
	id    wire.StreamID
	aead  cipher.AEAD
	nonce [12]byte
}

func newSealer(env link.Env, peer wire.PublicKey, origin wire.NodeID, id wire.StreamID) (sealer, error) {
	secret, err := env.Keys.Shared(peer)
	if err != nil {
		return sealer{}, err
	}
	return sealer{id: id, aead: secret.Derive("meshd data", origin[:], binary.BigEndian.AppendUint64(nil, uint64(id))).AEAD()}, nil
}

// ID returns the stream's id.
func (s *sealer) ID() wire.StreamID { return s.id }

func (s *sealer) nonceFor(number uint32) []byte {
	binary.BigEndian.PutUint32(s.nonce[8:], number)
	return s.nonce[:]
}

// Port is what all of a node's streams share.
type Port struct {
	link.Env
	Witness *witness.Witness
	// Piggyback may add to a frame for a peer what fits into the room left.
	Piggyback func(peer wire.NodeID, c *wire.Content, room int)
	Receiver  Receiver
	Disclose  Discloser // may be nil

	self     *local.Self
	peers    *peers.Table
	sessions *session.Table
	memory   memory
	doubts   doubts
	active   active

	ids    *rand.Rand
	serial uint32 // the low half of the latest stream's id

	notices     clock.Buckets[sessionKey]
	linkNotices clock.Buckets[*link.Link]

	content   wire.Content // scratch space for the frame being built, as is encoded
	encoded   []byte
	decrypted []byte          // the content of the frame last opened
	halves    [maxHalves]half // a ring of half packets that wait for their other half
	oldest    int
}

// NewPort returns a port. Its Piggyback and Receiver are for the layers above to set. ids must be seeded afresh at each start.
func NewPort(env link.Env, w *witness.Witness, self *local.Self, known *peers.Table, sessions *session.Table, ids *rand.Rand) *Port {
	now := env.Clock.Now()
	p := &Port{Env: env, Witness: w, self: self, peers: known, sessions: sessions, ids: ids, serial: ids.Uint32(), memory: memory{since: now, youngSince: now}}
	p.doubts.byStream = map[streamKey]*doubt{}
	p.active = active{streams: map[wire.StreamID]*Out{}, sweep: env.Clock.NewTimer(p.sweepActive)}
	return p
}

// Way is the first hop and the source route that a frame is sent on.
type Way struct {
	Via *link.Link
	// Path is the source route; on a split path, the first segment.
	Path *wire.Path
	// Segment is set on a split path. Whole is then all of it as it was found,
	// and Room the most content that every segment carries.
	wire.Segment
	Whole *wire.Path
	Room  int
	// Unaudited frames are not worth receipts.
	Unaudited bool

	session *session.Session // encrypts the content that is being sent, if not nil
}

func (w *Way) room() int {
	room := w.Room
	if w.Pair == 0 {
		room = w.Path.MTU() - w.Overhead(len(w.Path.Hops))
	}
	if w.session != nil {
		room -= wire.EncryptionOverhead
	}
	return room
}

// Out is the sending end of a stream.
type Out struct {
	sealer
	port   *Port
	key    wire.PublicKey
	peer   wire.NodeID
	number uint32 // of the next frame
	half   uint16
	prover prover
	known  *peers.Peer // see target
	// private says that the target could once decrypt. The stream then never sends a packet unencrypted, not even again.
	private bool
}

// target returns the stream's target, or nil if it is not in the directory.
func (o *Out) target() *peers.Peer {
	if o.known == nil || o.known.Forgotten() {
		o.known = o.port.peers.ByID(o.peer)
	}
	return o.known
}

// Open starts a stream to the holder of a key.
func (p *Port) Open(key wire.PublicKey) *Out {
	o := &Out{port: p, key: key, peer: key.ID()}
	o.renew()
	return o
}

// renew starts afresh under a new id. If the peer's key is unusable, aead stays nil.
func (o *Out) renew() {
	o.sealer, _ = newSealer(o.port.Env, o.key, o.port.Keys.ID(), o.port.newStreamID())
	o.number, o.prover = 0, prover{}
}

// newStreamID returns a random id whose low half counts on from the last, so that no two streams of one session have the same key.
func (p *Port) newStreamID() wire.StreamID {
	p.serial++
	return wire.StreamID(p.ids.Uint32())<<32 | wire.StreamID(p.serial)
}

// Send sends a content. A packet that is too large goes in two halves, so that
// none is lost to the wrapping; Send then returns the size that would have fitted.
func (o *Out) Send(way Way, c wire.Content) (fits int) {
	var ok bool
	if way.session, ok = o.sessionFor(&way, &c); !ok {
		o.port.Out.Drop(output.NoSession)
		return 0
	}
	room := way.room()
	o.prove(&way, &c, room)
	if c.Size() > room && len(c.Consent) > 0 {
		o.frame(&way, wire.Content{Consent: c.Consent}, nil)
		c.Consent = nil
	}
	excess := c.Size() - room
	if excess <= 0 {
		o.frame(&way, c, c.Packet)
		return 0
	}
	o.half++
	packet := c.Packet
	for i, part := range [...][]byte{packet[:len(packet)/2], packet[len(packet)/2:]} {
		c.Packet, c.Half = part, wire.Half{Part: uint8(i + 1), ID: o.half}
		o.frame(&way, c, packet)
	}
	return len(packet) - excess
}

// frame sends one frame. inner is the IP packet that the content is all or half of, if any.
func (o *Out) frame(way *Way, c wire.Content, inner []byte) {
	p := o.port
	if o.number == math.MaxUint32 { // a nonce must never come round again
		o.renew()
		c.Proof = wire.Proof{} // its number was of the old stream
	}
	room := way.room() - c.Size()
	switch {
	case o.aead == nil:
		p.Out.Drop(output.Forged)
		return
	case room < 0:
		p.Out.Drop(output.Oversized)
		return
	}
	p.content = c
	if c.Challenge.Epoch == 0 { // of a challenge's frame, nothing else is read
		p.Piggyback(o.peer, &p.content, room)
	}
	data := wire.Data{Stream: o.id, Number: o.number, Origin: p.Keys.ID(), Target: o.peer, Segment: way.Segment}
	frame := o.seal(way, &data)
	o.number++
	p.Out.Send(way.Via.Station, wire.EtherMesh, frame)
	p.Out.Count(output.WrappedSent)

	course := witness.Course{Via: way.Via, Target: o.peer, Path: way.Path, Unwatched: way.Via.Medium().SparseAcks && data.OnlyAcknowledges()}
	if way.Pair != 0 {
		course.Path = way.Whole
	}
	if !way.Unaudited {
		course.Key = &o.key
	}
	if len(c.Initiation) > 0 {
		if a := p.sessions.Attempt(o.target()); a != nil {
			course.Request = delivery.Request{Answered: &a.Answered, TimedOut: a.TimedOut}
		}
	}
	p.Witness.Sent(witness.Packet{Data: &data, Inner: inner}, course)
}
