// Package udplink carries the mesh's Ethernet frames over UDP, between a node
// that dials and one that listens. docs/udp.md describes the protocol.
//
// A Switch is a pure state machine: it has no socket, goroutine or clock, and
// takes its randomness from a seed.
package udplink

import (
	"crypto/sha256"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/flynn/noise"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

const (
	forHandshake identity.Purpose = "meshd udp handshake"
	forCookie    identity.Purpose = "meshd udp cookie"
	forMAC       identity.Purpose = "meshd udp mac"
)

// Path is the way by which a datagram came, or is to go.
type Path struct {
	Remote netip.AddrPort
	// Listening is set for the socket that listens, and not for the one that dials.
	Listening bool
	// Local is the address that was asked, from which a listener must answer.
	Local netip.Addr
}

// Driver is what a Switch asks of its surroundings. No method may call the Switch, or keep the bytes.
type Driver interface {
	Send(to Path, datagram []byte)
	// Deliver hands a frame to the node.
	Deliver(frame []byte)
	// Resolve starts a look-up, which must end in a call to Switch.Resolved.
	Resolve(peer Peer)
	// Changed says that Switch.Links or Switch.Peers may return something new.
	Changed()
}

// Config is what a Switch keeps for life.
type Config struct {
	Keys     *identity.Keyring
	Prefixes []netip.Prefix // the mesh's
	Seed     [32]byte       // must be secret, and new at each start
}

// Switch joins one Ethernet interface to the links over UDP. It never passes a
// frame from one link to another: relaying is the node's job.
type Switch struct {
	// Dropped counts since New.
	Dropped map[Reason]uint64

	driver    Driver
	prefixes  []netip.Prefix
	static    noise.DHKey
	mac       wire.MAC
	preshared identity.Secret
	random    *rand.ChaCha8

	now, deadline time.Time
	listener      listener
	dialers       []*dialer
	links         []*link
	sessions      map[index]*session // those of the links

	lastBroadcast  []byte
	sealed, joined []byte // buffers for the datagram being sent, and for the frame being put together
}

// New returns a Switch with no peers. It answers whatever comes by a Path that is Listening.
func New(c Config, driver Driver) *Switch {
	s := &Switch{
		Dropped: map[Reason]uint64{}, driver: driver, prefixes: c.Prefixes, static: c.Keys.NoiseStatic(),
		preshared: c.Keys.Preshared(forHandshake), random: rand.NewChaCha8(c.Seed), sessions: map[index]*session{},
		sealed: make([]byte, 0, MaxDatagram),
	}
	s.mac, s.listener.Switch = macOf(s.static.Public), s
	_, _ = s.random.Read(s.listener.secret[:]) // it never fails
	return s
}

// MAC returns the address that the interface must have.
func (s *Switch) MAC() wire.MAC { return s.mac }

func macOf(static []byte) wire.MAC {
	const local, group = 2, 1
	sum := sha256.Sum256(append([]byte(forMAC), static...))
	sum[0] = sum[0]&^group | local
	return wire.MAC(sum[:])
}

// Receive handles a datagram, and may overwrite it.
func (s *Switch) Receive(now time.Time, from Path, b []byte) {
	s.now = now
	if s.inMesh(from.Remote.Addr()) || s.inMesh(from.Local) {
		s.drop(ThroughMesh)
		return
	}
	if !from.Listening {
		from.Local = netip.Addr{} // a dialler sends from whatever address it has at the time
	}
	switch d, ok := parse(b); {
	case !ok:
		s.drop(Malformed)
	case d.kind == kindData:
		s.onData(from, d)
	case d.kind == kindReset:
		s.onReset(from, d)
	case from.Listening:
		s.listener.receive(from, d)
	default:
		s.onAnswer(from, d)
	}
}

// Deadline returns when Tick must next be called, or the zero time for never.
func (s *Switch) Deadline() time.Time { return s.deadline }

// Tick does what is due.
func (s *Switch) Tick(now time.Time) {
	if s.now = now; s.deadline.IsZero() || now.Before(s.deadline) {
		return
	}
	s.deadline = time.Time{}
	s.listener.tick()
	for _, l := range slices.Clone(s.links) {
		s.tend(l)
	}
	for _, d := range s.dialers {
		d.tick()
	}
}

// due reports whether a moment has come, and if not, sees that Tick is called then.
func (s *Switch) due(moment time.Time) bool {
	if !s.now.Before(moment) {
		return true
	}
	s.wakeAt(moment)
	return false
}

func (s *Switch) wakeAt(moment time.Time) {
	if s.deadline.IsZero() || moment.Before(s.deadline) {
		s.deadline = moment
	}
}

func (s *Switch) drop(reason Reason) { s.Dropped[reason]++ }

func (s *Switch) inMesh(addr netip.Addr) bool {
	return slices.ContainsFunc(s.prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (s *Switch) newIndex() index {
	for {
		if i := index(s.random.Uint64()); s.sessions[i] == nil && s.attemptAt(i) == nil && s.listener.find(i) < 0 {
			return i
		}
	}
}

// newHandshake starts Noise_XXpsk0. The prologue ties it to the cookie, so an initiation is of no use from another address.
func (s *Switch) newHandshake(initiator bool, knocked index, cookie []byte) *noise.HandshakeState {
	handshake, err := noise.NewHandshakeState(noise.Config{
		CipherSuite: identity.NoiseSuite(), Pattern: noise.HandshakeXX, Initiator: initiator, Random: s.random,
		Prologue: append([]byte(forHandshake), build(kindInitiation, knocked, cookie)...), StaticKeypair: s.static, PresharedKey: s.preshared[:],
	})
	if err != nil {
		panic(err) // only a preshared key of the wrong size fails
	}
	return handshake
}
