package proto

import (
	"crypto/cipher"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/witness"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// tooBigRate spaces out the errors that make TCP senders use smaller segments.
var tooBigRate = clock.Rate{PerSecond: 50, Burst: 20}

// stream is the sending end of wrapped traffic to one destination.
type stream struct {
	sealer
	number uint32 // of the next frame
	half   uint16
	path   *route.Path // nil if there is none
	used   time.Time
	tooBig clock.Bucket
}

// sealer authenticates a stream's frames from end to end. The source route is
// left out: it is checked by being followed.
type sealer struct {
	id    wire.StreamID
	aead  cipher.AEAD
	nonce [12]byte
}

func (n *Node) newSealer(peer *destination, origin wire.NodeID, id wire.StreamID) (sealer, error) {
	secret, err := n.env.Keys.Shared(peer.statement.Key)
	if err != nil {
		return sealer{}, err
	}
	return sealer{id: id, aead: secret.Derive("meshd data", origin[:], binary.BigEndian.AppendUint64(nil, uint64(id))).AEAD()}, nil
}

func (s *sealer) nonceFor(number uint32) []byte {
	binary.BigEndian.PutUint32(s.nonce[8:], number)
	return s.nonce[:]
}

func (s *sealer) seal(frame []byte, number uint32, content []byte) []byte {
	return s.aead.Seal(frame, s.nonceFor(number), nil, content)
}

func (s *sealer) genuine(d *wire.Data) bool {
	_, err := s.aead.Open(nil, s.nonceFor(d.Number), d.Seal, d.Content)
	return err == nil
}

// streamTo returns the stream for a packet that enters the mesh here.
func (n *Node) streamTo(d *destination) *stream {
	if len(d.streams) == 0 {
		d.streams = append(d.streams, new(stream))
		n.steer(d, d.streams[0])
	}
	s := d.streams[0]
	s.used = n.clock.Now()
	n.use(d, true)
	return s
}

// flowing reports whether wrapped packets are going to d, and can go on.
func (n *Node) flowing(d *destination) bool {
	return d.busy && slices.ContainsFunc(d.streams, func(s *stream) bool { return s.path != nil })
}

// steer chooses a stream's path.
func (n *Node) steer(d *destination, s *stream) {
	if s.path = d.Best(n.policy, s.path, nil); s.path != nil && s.used.After(s.path.Pinned) {
		s.path.Pinned = s.used
		if s.used.After(s.path.Used) {
			s.path.Used = s.used
		}
	}
}

// wrap sends a packet on a stream. One that is too large for the path goes in
// two halves, so none is lost to the wrapping; TCP is also asked to send less.
func (n *Node) wrap(d *destination, s *stream, p *ip.Packet) {
	room := s.path.MTU() - wire.DataOverhead(len(s.path.Hops)) - wire.PacketOverhead
	if len(p.Raw) <= room {
		n.sendData(d, s, &wire.Content{Packet: p.Raw})
		return
	}
	s.half++
	middle := len(p.Raw) / 2
	n.sendData(d, s, &wire.Content{Packet: p.Raw[:middle], Half: wire.Half{Part: 1, ID: s.half}})
	n.sendData(d, s, &wire.Content{Packet: p.Raw[middle:], Half: wire.Half{Part: 2, ID: s.half}})
	if p.Protocol == ip.TCP && !p.MayFragment && (p.Dst.Is4() || room >= wire.MinMTU) && s.tooBig.Allow(n.clock.Now(), tooBigRate) {
		n.refuse(p, ip.TooBig(room))
	}
}

func (n *Node) sendData(d *destination, s *stream, content *wire.Content) {
	if s.aead == nil || s.number == math.MaxUint32 { // a nonce must never come round again
		var err error
		if s.sealer, err = n.newSealer(d, n.id, wire.StreamID(n.env.Rand.Uint64())); err != nil {
			n.out.Drop(output.Forged)
			return
		}
		s.number = 0
	}
	path := &s.path.Path
	n.content = content.Append(n.content[:0])
	frame := n.out.Buffer(wire.DataOverhead(len(path.Hops)) + len(n.content))
	frame = s.seal(wire.AppendData(frame, s.id, s.number, *path, n.content), s.number, n.content)
	s.number++
	n.out.Send(s.path.Via.Station, wire.EtherMesh, frame)
	n.out.Count(output.WrappedSent)
	if data, err := wire.ParseData(frame); err == nil {
		n.witness.Sent(witness.Packet{Data: &data}, witness.Course{Via: s.path.Via, Target: d.id, Path: path, Key: &d.statement.Key})
	}
}
