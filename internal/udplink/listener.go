package udplink

import (
	"bytes"
	"crypto/hmac"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/flynn/noise"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
)

const (
	// cookieEpoch is the least that a cookie lasts, and half the most.
	cookieEpoch = 10 * time.Second

	maxHalfOpen  = 64
	halfOpenLife = 5 * time.Second

	// maxLinksPerSite keeps one host that makes up keys from filling the table.
	maxLinksPerSite = 16
)

// Each handshake that is allowed costs four scalar multiplications.
var (
	handshakesPerSite = clock.Rate{PerSecond: 2, Burst: maxLinksPerSite}
	handshakesInAll   = clock.Rate{PerSecond: 30, Burst: maxHalfOpen}
)

// listener is the answering side of handshakes. It keeps nothing for a sender
// that has not shown both that it gets what is sent to its address, and that it has the mesh key.
type listener struct {
	*Switch
	secret   identity.Secret // of the cookies
	born     time.Time       // the start of their first epoch
	halfOpen []*halfOpen     // oldest first
	perSite  clock.Buckets[netip.Prefix]
	inAll    clock.Bucket
}

// halfOpen is a handshake that waits for its confirmation.
type halfOpen struct {
	local, remote        index
	handshake            *noise.HandshakeState
	initiation, response []byte
	expires              time.Time
}

// siteOf returns the addresses that one host can be taken to have.
func siteOf(p Path) netip.Prefix {
	addr := p.Remote.Addr()
	site, _ := addr.Prefix(min(addr.BitLen(), 64)) // the length is never too great
	return site
}

func (l *listener) receive(from Path, d datagram) {
	switch d.kind {
	case kindKnock:
		l.driver.Send(from, build(kindCookie, d.index, l.cookie(from, d.index, 0)))
	case kindInitiation:
		l.onInitiation(from, d)
	case kindConfirmation:
		l.onConfirmation(from, d)
	default:
		l.drop(Unexpected)
	}
}

// cookie returns the one that was handed out so many epochs ago.
func (l *listener) cookie(to Path, remote index, age int64) []byte {
	if l.born.IsZero() {
		l.born = l.now
	}
	epoch := int64(l.now.Sub(l.born)/cookieEpoch) - age
	addr := to.Remote.Addr().As16()
	context := binary.BigEndian.AppendUint16(remote.appendTo(addr[:]), to.Remote.Port())
	secret := l.secret.Derive(forCookie, binary.BigEndian.AppendUint64(context, uint64(epoch)))
	return secret[:cookieSize]
}

func (l *listener) onInitiation(from Path, d datagram) {
	cookie, message := d.body[:cookieSize], d.body[cookieSize:]
	if !hmac.Equal(cookie, l.cookie(from, d.index, 0)) && !hmac.Equal(cookie, l.cookie(from, d.index, 1)) {
		l.drop(BadCookie)
		return
	}
	if i := slices.IndexFunc(l.halfOpen, func(h *halfOpen) bool { return bytes.Equal(h.initiation, d.whole) }); i >= 0 {
		l.driver.Send(from, l.halfOpen[i].response)
		return
	}
	// Reading the first message takes only hashing, so it comes before the rations.
	handshake := l.newHandshake(false, d.index, cookie)
	if _, _, _, err := handshake.ReadMessage(nil, message); err != nil {
		l.refuse(from, d.index, refusedKey, WrongMeshKey)
		return
	}
	if !l.perSite.Allow(l.now, siteOf(from), handshakesPerSite) || !l.inAll.Allow(l.now, handshakesInAll) {
		l.drop(RateLimited)
		return
	}
	h := &halfOpen{local: l.newIndex(), remote: d.index, handshake: handshake, initiation: slices.Clone(d.whole), expires: l.now.Add(halfOpenLife)}
	var err error
	if h.response, _, _, err = handshake.WriteMessage(build(kindResponse, h.remote, h.local.appendTo(nil)), nil); err != nil {
		l.drop(Malformed) // its ephemeral key is of small order
		return
	}
	if len(l.halfOpen) == maxHalfOpen {
		l.drop(TableFull)
		l.halfOpen = slices.Delete(l.halfOpen, 0, 1)
	}
	l.halfOpen = append(l.halfOpen, h)
	l.wakeAt(h.expires)
	l.driver.Send(from, h.response)
}

func (l *listener) onConfirmation(from Path, d datagram) {
	if open := l.sessions[d.index]; open != nil && bytes.Equal(open.confirmation, d.whole) {
		l.send(open, contentPong, nil) // the first one was lost
		return
	}
	i := l.find(d.index)
	if i < 0 {
		l.drop(Unexpected)
		return
	}
	h := l.halfOpen[i]
	l.halfOpen = slices.Delete(l.halfOpen, i, i+1) // so one initiation buys one key exchange here
	_, in, out, err := h.handshake.ReadMessage(nil, d.body)
	if err != nil {
		l.drop(BadTag)
		return
	}
	static := h.handshake.PeerStatic()
	if l.macTaken(static) || !l.hasRoom(from, static) {
		l.refuse(from, h.remote, refusedFull, TableFull)
		return
	}
	l.establish(&session{
		local: h.local, remote: h.remote, static: static, path: from,
		in: in.Cipher(), out: out.Cipher(), confirmation: slices.Clone(d.whole),
	})
}

// hasRoom keeps a place for each peer that this node dials.
func (l *listener) hasRoom(from Path, static []byte) bool {
	if l.linkTo(macOf(static)) != nil {
		return true
	}
	taken, ofSite := len(l.dialers), 0
	for _, other := range l.links {
		if path := other.current.path; path.Listening {
			taken++
			if siteOf(path) == siteOf(from) {
				ofSite++
			}
		}
	}
	return taken < maxLinks && ofSite < maxLinksPerSite
}

// refuse says why in the clear. A tag would let any stranger test guesses at the mesh key.
func (l *listener) refuse(to Path, remote index, why refusal, reason Reason) {
	l.drop(reason)
	l.driver.Send(to, build(kindRefusal, remote, []byte{byte(why)}))
}

// find returns the position of a half-open handshake, or -1.
func (l *listener) find(local index) int {
	return slices.IndexFunc(l.halfOpen, func(h *halfOpen) bool { return h.local == local })
}

func (l *listener) tick() {
	l.halfOpen = slices.DeleteFunc(l.halfOpen, func(h *halfOpen) bool { return l.due(h.expires) })
}
