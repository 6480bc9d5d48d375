package udplink

import (
	"encoding/binary"
	"time"

	"github.com/flynn/noise"

	"meshd/internal/identity"
)

// content is the first byte that a data datagram encrypts.
type content byte

const (
	contentFrame content = iota
	contentFirstHalf
	contentSecondHalf // has the counter after that of its first half
	contentPing
	contentPong
	contentClose
)

// session is the keys that one handshake made.
type session struct {
	link          *link
	local, remote index
	static        []byte // the other end's key
	path          Path
	born          time.Time

	dialer       *dialer // nil at the listening end
	confirmation []byte  // kept at the listening end, to know a repeat

	in, out noise.Cipher
	sent    uint64
	window  identity.Window
	halves  reassembly
}

func (s *Switch) send(open *session, what content, payload []byte) {
	b := binary.BigEndian.AppendUint64(open.remote.appendTo(append(s.sealed[:0], byte(kindData))), open.sent)
	header := b[:len(b):len(b)]
	plain := append(append(b, byte(what)), payload...)[len(header):]
	s.driver.Send(open.path, open.out.Encrypt(b, open.sent, header, plain))
	open.sent++
	open.link.sent = s.now
}

func (s *Switch) onData(from Path, d datagram) {
	open := s.sessions[d.index]
	if open == nil {
		if a := s.attemptAt(d.index); a != nil {
			open = a.session
		}
	}
	if open == nil || open.path.Listening != from.Listening {
		if s.drop(NoSession); from.Listening {
			s.driver.Send(from, build(kindReset, d.index))
		}
		return
	}
	counter, sealed := binary.BigEndian.Uint64(d.body), d.body[counterSize:]
	if !open.window.Fresh(counter) {
		s.drop(Replayed)
		return
	}
	plain, err := open.in.Decrypt(sealed[:0], counter, d.whole[:headerSize+counterSize], sealed)
	if err != nil {
		s.drop(BadTag)
		return
	}
	if open.link == nil {
		open.dialer.succeed(open)
		s.establish(open)
	}
	if open.link.heard = s.now; counter >= open.window.Next() {
		s.follow(open, from)
	}
	open.window.Accept(counter)
	s.onContent(open, counter, content(plain[0]), plain[1:])
}

// follow sends from now on by the way that the latest datagram came.
func (s *Switch) follow(open *session, from Path) {
	if l := open.link; l.follows && open == l.previous {
		l.current, l.previous, l.replaced = open, l.current, s.now
		s.wakeAt(s.now)
		s.driver.Changed()
	}
	if open.path != from {
		open.path = from
		s.driver.Changed()
	}
}

func (s *Switch) onContent(open *session, counter uint64, what content, payload []byte) {
	switch what {
	case contentFrame:
		s.deliver(open.link, payload)
	case contentFirstHalf, contentSecondHalf:
		s.onHalf(open, counter, what, payload)
	case contentPing:
		s.send(open, contentPong, nil)
	case contentPong:
	case contentClose:
		s.remove(open.link)
	default:
		s.drop(Malformed)
	}
}
