package stream

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

const (
	maxInbound = 32 // streams from one origin
	maxHalves  = 64
)

// In is the receiving end of a stream.
type In struct {
	sealer
	Origin  wire.NodeID
	key     wire.PublicKey
	numbers identity.Window
	used    time.Time
	open    bool // it is in an Inbox
	// Frames numbered below first may have been accepted before, and forgotten.
	first    uint64
	doubt    *doubt
	arrivals arrivals

	// Answers go back the way that the last frame came.
	via    *link.Link
	back   wire.Path
	answer *Out
}

// Via returns the link on which the last frame came.
func (in *In) Via() *link.Link { return in.via }

// Inbox holds the streams from one origin. The zero Inbox is empty.
type Inbox struct {
	streams []*In
	strays  *In // stands for the frames under unknown sessions, so that they can be answered
}

// Opened is the content of a frame that has been accepted. It is valid until the next frame.
type Opened struct {
	Content   []byte
	Encrypted bool
}

// Knows reports whether a frame's stream has its key already, so that Accept would be cheap.
func (p *Port) Knows(b *Inbox, data *wire.Data) bool {
	return b.find(data.Stream) != nil || p.doubts.byStream[streamKey{data.Origin, data.Stream}] != nil
}

func (b *Inbox) find(id wire.StreamID) *In {
	for _, in := range b.streams {
		if in.id == id {
			return in
		}
	}
	return nil
}

// Accept returns the stream and the content of a frame that is genuine and fresh. Any other gives nil:
// it is counted, or held and given to the Receiver again once it is proved fresh.
func (p *Port) Accept(b *Inbox, origin *peers.Peer, from *link.Link, data *wire.Data) (*In, Opened) {
	in := b.find(data.Stream)
	if in == nil {
		in = p.unopened(origin, data.Stream)
	}
	opened, ok := p.open(b, in, origin, from, data)
	established := in.open && in.doubt == nil && uint64(data.Number) >= in.first
	if ok && !established {
		opened.Content = slices.Clone(opened.Content) // screening may open the frames that were held
		ok = p.screen(in, origin, from, data, opened.Content)
	}
	if !ok {
		return nil, Opened{}
	}
	if !in.numbers.Accept(uint64(data.Number)) {
		p.Out.Drop(output.Replayed)
		return nil, Opened{}
	}
	if !in.open {
		if len(b.streams) == maxInbound {
			idlest := slices.MinFunc(b.streams, func(a, b *In) int { return a.used.Compare(b.used) })
			b.streams = slices.DeleteFunc(b.streams, func(old *In) bool { return old == idlest })
			p.close(idlest)
		}
		b.streams, in.open = append(b.streams, in), true
	}
	in.arrivals.add(p.Clock.Now(), data.Number)
	p.cameBy(in, from, data)
	return in, opened
}

// cameBy notes the way that a stream's latest frame took.
func (p *Port) cameBy(in *In, from *link.Link, data *wire.Data) {
	in.used, in.via = p.Clock.Now(), from
	in.back.From, in.back.Hops = data.Target, in.back.Hops[:0]
	for i := data.Hops() - 1; i >= 0; i-- {
		in.back.Hops = append(in.back.Hops, wire.Hop{To: data.Node(i), Out: wire.Rating{Cost: wire.OneHop}, MTU: wire.MinMTU})
	}
}

// wayBack reverses the way that the last frame came. There is none if that was a split path, or its link is gone.
func (in *In) wayBack() (Way, bool) {
	return Way{Via: in.via, Path: &in.back, Unaudited: true}, in.back.End() == in.Origin && !in.via.Closed()
}

func (in *In) genuine(d *wire.Data) bool {
	if in.aead == nil {
		return false
	}
	_, err := in.aead.Open(nil, in.nonceFor(d.Number), d.Seal, d.Content)
	return err == nil
}

// Answer sends a content to a stream's origin, back the way that its last frame came. It reports whether there is such a way.
func (p *Port) Answer(in *In, c wire.Content) bool {
	way, ok := in.wayBack()
	if !ok {
		return false
	}
	if in.answer == nil {
		in.answer = p.Open(in.key)
	}
	in.answer.Send(way, c)
	return true
}

type half struct {
	stream *In
	wire.Half
	packet []byte
}

// Join returns the packet that a content completes, if any. It is valid until the next call.
func (p *Port) Join(in *In, c *wire.Content) []byte {
	if c.Half.Part == 0 {
		return c.Packet
	}
	for i := range p.halves {
		h := &p.halves[i]
		if h.stream != in || h.ID != c.Half.ID || h.Part == c.Half.Part {
			continue
		}
		h.stream = nil
		at := 0
		if c.Half.Part == 2 {
			at = len(h.packet)
		}
		h.packet = slices.Insert(h.packet, at, c.Packet...)
		return h.packet
	}
	h := &p.halves[p.oldest]
	if h.stream != nil {
		p.Out.Drop(output.HalfLost)
	}
	*h, p.oldest = half{in, c.Half, append(h.packet[:0], c.Packet...)}, (p.oldest+1)%maxHalves
	return nil
}
