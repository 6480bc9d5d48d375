package udplink

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/flynn/noise"
)

// Each step of a handshake is sent up to stepTries times, at pauses that double from firstResend.
const (
	stepTries   = 4
	firstResend = 250 * time.Millisecond
)

// attempt is the dialling side of one handshake, with one address.
type attempt struct {
	dialer *dialer
	path   Path
	local  index

	step     []byte // the datagram that waits for an answer
	tries    int
	resendAt time.Time

	handshake *noise.HandshakeState // from the cookie on
	session   *session              // from the response on; the listener's first data proves it
}

func (s *Switch) attemptAt(local index) *attempt {
	for _, d := range s.dialers {
		if i := slices.IndexFunc(d.attempts, func(a *attempt) bool { return a.local == local }); i >= 0 {
			return d.attempts[i]
		}
	}
	return nil
}

// advance moves on to the next step, and sends it.
func (a *attempt) advance(step []byte) {
	a.step, a.tries, a.resendAt = step, 0, a.dialer.now
	a.tick()
}

func (a *attempt) tick() {
	d := a.dialer
	switch {
	case !d.due(a.resendAt):
	case a.tries == stepTries:
		d.fail(a, NoAnswer)
	default:
		d.driver.Send(a.path, a.step)
		a.resendAt = d.now.Add(firstResend << a.tries)
		a.tries++
		d.wakeAt(a.resendAt)
	}
}

// onAnswer handles what a listener says during a handshake.
func (s *Switch) onAnswer(from Path, d datagram) {
	a := s.attemptAt(d.index)
	if a == nil || a.path != from {
		s.drop(Unexpected)
		return
	}
	switch step := kind(a.step[0]); {
	case d.kind == kindCookie && step == kindKnock:
		a.initiate(d.body)
	case d.kind == kindResponse && step == kindInitiation:
		a.confirm(index(binary.BigEndian.Uint32(d.body)), d.body[indexSize:])
	case d.kind == kindRefusal && step == kindInitiation && refusal(d.body[0]) == refusedKey:
		a.dialer.fail(a, OtherMeshKey)
	case d.kind == kindRefusal && step == kindConfirmation && refusal(d.body[0]) == refusedFull:
		a.dialer.fail(a, Full)
	default:
		s.drop(Unexpected)
	}
}

func (a *attempt) initiate(cookie []byte) {
	a.handshake = a.dialer.newHandshake(true, a.local, cookie)
	initiation, _, _, err := a.handshake.WriteMessage(build(kindInitiation, a.local, cookie), make([]byte, initiationFiller))
	if err != nil {
		panic(err) // the first message depends on nothing that the other end has sent
	}
	a.advance(initiation)
}

func (a *attempt) confirm(remote index, response []byte) {
	d := a.dialer
	var confirmation []byte
	var out, in *noise.CipherState
	_, _, _, err := a.handshake.ReadMessage(nil, response)
	if err == nil {
		confirmation, out, in, err = a.handshake.WriteMessage(build(kindConfirmation, remote), nil)
	}
	static := a.handshake.PeerStatic()
	switch {
	case err != nil:
		d.drop(BadTag)
		d.fail(a, NoAnswer)
	case bytes.Equal(static, d.static.Public):
		d.fail(a, Self)
	case d.macTaken(static):
		d.fail(a, Full)
	default:
		a.session = &session{local: a.local, remote: remote, static: static, path: a.path, in: in.Cipher(), out: out.Cipher(), dialer: d}
		d.attempts = []*attempt{a} // the other addresses would only make more sessions
		a.advance(confirmation)
	}
}
