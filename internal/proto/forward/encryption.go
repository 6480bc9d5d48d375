package forward

import (
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/session"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	// cannotDecryptMemory is long enough to log in and look, after the last packet that was refused.
	cannotDecryptMemory = 5 * time.Minute
	// restatePause is the longest between two floods of the statement, for a peer that has missed what it says of encryption.
	restatePause = 10 * time.Second
)

// plainTerms let the packets pass unremarked that a peer sends before it has heard that they must be encrypted.
var plainTerms = trouble.Terms{Times: 2, Span: time.Second, Lasts: time.Minute}

// MustEncrypt reports whether even the default class may not travel plain to d, because this node or d says so.
func (f *Forwarder) MustEncrypt(d *routing.Destination) bool {
	return f.below.Classes.Default().Encrypt || d.Can(wire.WantsEncryption)
}

// quotesSecret reports whether a packet is an ICMP error that may repeat what d sent encrypted.
func (f *Forwarder) quotesSecret(p *ip.Packet, d *routing.Destination) bool {
	return p.IsError() && f.below.Sessions.Knows(d.Peer)
}

// secured reports whether a sender that is ready may be given private content for d. If that needs a
// session first, the handshake goes on the sender's own path, so that the path is judged by it.
func (f *Forwarder) secured(d *routing.Destination, s *Sender) bool {
	if !d.Can(wire.Decrypts) || f.below.Sessions.Sending(d.Peer) != nil {
		return true
	}
	f.initiate(d, s, session.RepeatAfter)
	return false
}

func (f *Forwarder) initiate(d *routing.Destination, s *Sender, pause time.Duration) {
	if initiation := f.below.Sessions.Initiate(d.Peer, pause); initiation != nil {
		s.SendContent(wire.Content{Initiation: initiation})
	}
}

// cannotDecrypt drops something that must be encrypted, for a peer that could not read it.
func (f *Forwarder) cannotDecrypt(p *peers.Peer) {
	f.env.Out.Drop(output.CannotDecrypt)
	unable := func() bool { return !p.Forgotten() && !p.Can(wire.Decrypts) }
	f.env.Troubles.Report(trouble.CannotDecrypt{Node: p.ID}, trouble.Terms{Lasts: cannotDecryptMemory, While: unable})
}

// cameUnencrypted takes the news of data for this node that should have been encrypted. A peer that could have done
// so has only an old statement of this node's, perhaps by a relay's choice, and a relay cannot withhold a flood.
func (l *Layers) cameUnencrypted(from *peers.Peer) {
	if from == nil {
		return
	}
	if from.Can(wire.Decrypts) {
		l.Self.Defend(restatePause)
	}
	if l.Classes.Default().Encrypt {
		terms := plainTerms
		terms.While = func() bool { return l.Classes.Default().Encrypt && !l.Sessions.Knows(from) }
		l.Links.Troubles.Report(trouble.Unencrypted{Node: from.ID}, terms)
	}
}

// takesUnencrypted reports whether the node takes private content that an origin has not encrypted.
func (r *Receiver) takesUnencrypted(origin *peers.Peer) bool {
	r.below.cameUnencrypted(origin)
	refused := r.below.Classes.Default().Encrypt
	if refused {
		r.env.Out.Drop(output.Unencrypted)
	}
	return !refused
}

// sendBack sends a content to the origin of a frame whose way cannot be reversed: on the split path that it has opened, or else on a route.
func (f *Forwarder) sendBack(to *peers.Peer, c wire.Content) {
	if d := f.below.Routes.To(to); f.below.Strategies.Returns(to.ID) {
		if s := f.senderFor(d, f.returned); s.Readiness() == strategy.Ready {
			s.SendContent(c)
			return
		}
	}
	if s := f.datagramSender(to.ID); s != nil {
		s.SendContent(c)
	}
}
