package stream

import (
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/session"
	"meshd/internal/wire"
)

// A stream outlives sessions, and may mix two kinds of frame. An encrypted one is sealed under the stream's key in
// the session that it names. Any other, such as a handshake's, is sealed under the key that the two identities share.
// Both kinds take their numbers from one counter, and pass the same checks of freshness.

// A frame under an unknown session cannot be authenticated, so anyone can draw a notice. The ration is
// for each session named, so that made-up ones do not use up that of a real one.
var (
	noticeRate     = clock.Rate{PerSecond: 10, Burst: 1}
	linkNoticeRate = clock.Rate{PerSecond: 100, Burst: 100}
)

// Discloser is shown the records of a frame that is about to be encrypted: those that stay exposed, and the others. It must not keep them.
type Discloser func(id wire.StreamID, number uint32, exposed, hidden []byte)

type sessionKey struct {
	origin wire.NodeID
	id     wire.SessionID
}

// sessionFor returns the session under which to send a content, or nil if it goes unencrypted. It starts a
// handshake on the way if one is due. It reports false if the content must be encrypted, and cannot be yet.
func (o *Out) sessionFor(way *Way, c *wire.Content) (*session.Session, bool) {
	p, target := o.port, o.target()
	able := target != nil && target.Can(wire.Decrypts)
	o.private = o.private || able
	if !able || !c.Encryptable() {
		return nil, !o.private || !c.Private()
	}
	if c.Private() {
		if initiation := p.sessions.Initiate(target, session.RepeatAfter); initiation != nil {
			o.Send(*way, wire.Content{Initiation: initiation})
		}
	}
	s := p.sessions.Sending(target)
	return s, s != nil || !c.Private()
}

// seal returns the frame with the port's content, and completes data to match.
func (o *Out) seal(way *Way, data *wire.Data) []byte {
	p, aead, hidden := o.port, o.aead, 0
	if s := way.session; s != nil && p.content.Encryptable() {
		aead = s.Sealer(o.id)
		if p.encoded, hidden = p.content.AppendEncrypted(p.encoded[:0], s.ID); p.Disclose != nil {
			p.Disclose(o.id, o.number, p.encoded[:len(p.encoded)-hidden-wire.EncryptionOverhead], p.encoded[len(p.encoded)-hidden:])
		}
	} else {
		p.encoded = p.content.Append(p.encoded[:0])
	}
	data.Content = p.encoded
	frame := wire.AppendData(p.Out.Buffer(way.Overhead(len(way.Path.Hops))+len(p.encoded)), data, way.Path)
	end, exposed := len(frame), len(p.encoded)-hidden
	frame = aead.Seal(frame[:end-hidden], o.nonceFor(o.number), p.encoded[exposed:], p.encoded[:exposed])
	data.Content, data.Seal = frame[end-len(p.encoded):end], frame[end:]
	return frame
}

// open checks a frame's seal, and decrypts it if need be. A frame that fails is counted.
func (p *Port) open(b *Inbox, in *In, origin *peers.Peer, from *link.Link, data *wire.Data) (Opened, bool) {
	e, encrypted := data.Encrypted()
	if !encrypted {
		genuine := in.genuine(data)
		if !genuine {
			p.Out.Drop(output.Forged)
		}
		return Opened{Content: data.Content}, genuine
	}
	s := p.sessions.Find(origin, e.Session)
	if s == nil {
		p.Out.Drop(output.UnknownSession)
		p.disown(b, origin, from, data, e.Session)
		return Opened{}, false
	}
	p.decrypted = append(p.decrypted[:0], e.Exposed()...)
	content, err := s.Opener(in.id).Open(p.decrypted, in.nonceFor(data.Number), e.Sealed, e.Header)
	if err != nil {
		p.Out.Drop(output.Forged)
		return Opened{}, false
	}
	p.decrypted = content
	p.sessions.Confirm(origin, s)
	return Opened{Content: content, Encrypted: true}, true
}

// disown tells a frame's origin that this node does not have the session which the frame names.
func (p *Port) disown(b *Inbox, origin *peers.Peer, from *link.Link, data *wire.Data, id wire.SessionID) {
	now := p.Clock.Now()
	if !p.notices.Allow(now, sessionKey{origin.ID, id}, noticeRate) || !p.linkNotices.Allow(now, from, linkNoticeRate) {
		return
	}
	if b.strays == nil {
		b.strays = &In{Origin: origin.ID, key: origin.Statement.Key}
	}
	p.cameBy(b.strays, from, data)
	if notice := (wire.Content{NoSession: id}); !p.Answer(b.strays, notice) {
		p.Receiver.SendBack(origin, notice)
	}
}

// Handshake acts on the records of an accepted content that make and end sessions.
func (p *Port) Handshake(in *In, origin *peers.Peer, c *wire.Content) {
	if c.NoSession != 0 {
		p.sessions.Lost(origin, c.NoSession)
	}
	if len(c.Response.Message) > 0 {
		p.sessions.Complete(origin, c.Response)
	}
	if len(c.Initiation) == 0 {
		return
	}
	response, overdue, ok := p.sessions.Respond(origin, in.via, c.Initiation)
	if !ok {
		return
	}
	// The initiation's way may be one-way, so later responses also take this node's own.
	answer := wire.Content{Response: response}
	if !p.Answer(in, answer) || overdue {
		p.Receiver.SendBack(origin, answer)
	}
}
