package byzantine

import (
	"math"
	"slices"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

// This file makes what the relay sends authentic. It derives each link's keys
// as package link does, from the host's key and the nonces in the greetings.

const forLink identity.Purpose = "meshd link"

// neighbor is the relay's side of a link.
type neighbor struct {
	mac wire.MAC
	id  wire.NodeID
	// session is nil until the core has been seen to use one of those offered.
	session *session
	offered []*session
}

// session is the keys of one handshake. The relay numbers the unicast frames
// itself, since it sends some that the core does not know of.
type session struct {
	tagOut, tagIn *identity.Tagger
	counter       uint64
	// coreCounters translates acknowledgements back. Its index is the low byte of the counter that was sent.
	coreCounters [256]uint16
}

func (r *Relay) neighborAt(mac wire.MAC) *neighbor {
	if i := slices.IndexFunc(r.neighbors, func(n *neighbor) bool { return n.mac == mac }); i >= 0 {
		return r.neighbors[i]
	}
	return nil
}

func (r *Relay) neighborNamed(id wire.NodeID) *neighbor {
	if i := slices.IndexFunc(r.neighbors, func(n *neighbor) bool { return n.id == id }); i >= 0 {
		return r.neighbors[i]
	}
	return nil
}

func (r *Relay) greeted(from wire.MAC, frame []byte) {
	g, _, _, err := wire.ParseGreeting(frame)
	if err != nil || g.Echo == (wire.Nonce{}) {
		return
	}
	secret, err := r.keys.Shared(g.Key)
	if err != nil {
		return
	}
	n, own := r.neighborAt(from), r.host.Radio(0).MAC
	if n == nil {
		n = &neighbor{mac: from, id: g.Key.ID()}
		r.neighbors = append(r.neighbors, n)
	}
	n.offered = append(n.offered, &session{
		tagOut: secret.Derive(forLink, own[:], from[:], g.Echo[:], g.Nonce[:]).Tagger(),
		tagIn:  secret.Derive(forLink, from[:], own[:], g.Nonce[:], g.Echo[:]).Tagger(),
	})
}

// addressed reports whether a frame from the core has a tag for the neighbour, and follows the core to a new session.
func (n *neighbor) addressed(c wire.Control, digest identity.Digest) bool {
	tagged := func(s *session) bool { return c.HasTag(s.tagOut.Tag(digest)) }
	if n.session != nil && tagged(n.session) {
		return true
	}
	i := slices.IndexFunc(n.offered, tagged)
	if i >= 0 {
		n.session, n.offered = n.offered[i], nil
	}
	return i >= 0
}

func seal(kind wire.Kind, counter uint64, records []byte, taggers ...*identity.Tagger) []byte {
	frame := wire.AppendControl(nil, kind, counter, records, len(taggers))
	digest := identity.Hash(frame)
	for _, t := range taggers {
		tag := t.Tag(digest)
		frame = append(frame, tag[:]...)
	}
	return frame
}

func encode(messages []wire.Message) (records []byte) {
	for _, m := range messages {
		records = wire.AppendMessage(records, m)
	}
	return records
}

// receiveControl returns the frame that the core is to get.
func (r *Relay) receiveControl(from wire.MAC, kind wire.Kind, frame []byte) []byte {
	n := r.neighborAt(from)
	c, err := wire.ParseControl(frame)
	if err != nil || n == nil || n.session == nil || !c.HasTag(n.session.tagIn.Tag(identity.Hash(c.Covered))) {
		return frame
	}
	messages, _ := r.host.Node.Glossary().Read(c.Records, math.MaxUint16)
	for _, m := range messages {
		if ack, ok := m.(*wire.Ack); ok {
			ack.Counter = n.session.coreCounters[byte(ack.Counter)]
		}
		r.hear(n, m)
	}
	return seal(kind, c.Counter, encode(messages), n.session.tagIn)
}

// sendControl sends what the plan leaves of a frame from the core. Its wish for
// an acknowledgement always goes, so that withholding costs the link nothing.
func (r *Relay) sendControl(to wire.MAC, kind wire.Kind, frame []byte) {
	c, _ := wire.ParseControl(frame)
	digest := identity.Hash(c.Covered)
	var taggers []*identity.Tagger
	for _, n := range r.neighbors {
		if (to.IsGroup() || to == n.mac) && n.addressed(c, digest) {
			taggers = append(taggers, n.session.tagOut)
		}
	}
	if len(taggers)*wire.TagSize != len(c.Tags) {
		panic("byzantine: the core used a link key that the relay cannot derive; greeted must follow link.newSession")
	}
	n := r.neighborAt(to)
	messages, _ := r.host.Node.Glossary().Read(c.Records, math.MaxUint16)
	padding := len(c.Records) - len(encode(messages))
	messages = slices.DeleteFunc(messages, func(m wire.Message) bool { return !r.tamper(n, m) })
	records := encode(messages)
	if padding > 0 {
		records = wire.AppendPadding(records, padding)
	}
	switch {
	case n == nil:
		r.emit(to, seal(kind, c.Counter, records, taggers...))
	case len(messages) > 0:
		n.session.coreCounters[byte(n.session.counter)] = uint16(c.Counter)
		r.unicast(n, wire.KindOf(messages[0]), records)
	}
}

// say sends a neighbour a message that the core knows nothing of.
func (r *Relay) say(to *neighbor, m wire.Message) {
	if to != nil && to.session != nil {
		r.unicast(to, wire.KindOf(m), wire.AppendMessage(nil, m))
	}
}

func (r *Relay) unicast(to *neighbor, kind wire.Kind, records []byte) {
	r.emit(to.mac, seal(kind, to.session.counter, records, to.session.tagOut))
	to.session.counter++
}

func (r *Relay) emit(to wire.MAC, payload []byte) {
	r.host.Emit(wire.Envelope{From: r.host.Radio(0).MAC, To: to, Type: wire.EtherMesh, Payload: payload})
}
