package udplink

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/wire"
)

const (
	// MaxPeers is how many peers a node can dial.
	MaxPeers = 32

	// maxAddresses of one name are tried, addressDelay apart.
	maxAddresses = 8
	addressDelay = 200 * time.Millisecond

	// The time from the start of one round of attempts to the next doubles from firstRedial to slowestRedial.
	firstRedial   = 500 * time.Millisecond
	slowestRedial = 15 * time.Second
	// stableAfter is how long a session must last to reset that.
	stableAfter = 5 * time.Second
)

// Peer is a node to dial, as "host:port".
type Peer string

// Problem is why a peer could not be reached.
type Problem int

// The problems. Of those of a name's addresses, the one that comes last here says the most, and is reported.
const (
	NoProblem Problem = iota
	Unresolved
	InsideMesh // its every address is in a mesh prefix
	NoAnswer
	Full
	OtherMeshKey
	Self
)

// dialer keeps a link to one peer. While it has none, it makes rounds of attempts, one to each of the peer's addresses.
type dialer struct {
	*Switch
	peer      Peer
	addresses []netip.AddrPort
	reached   wire.MAC // the node that last answered
	problem   Problem

	resolving bool
	attempts  []*attempt
	found     Problem // so far in this round
	pause     time.Duration
	nextRound time.Time
	succeeded time.Time // zero if a round has begun since
}

// SetPeers replaces the peers to dial, and closes the links that were dialled to any other.
func (s *Switch) SetPeers(now time.Time, peers []Peer) {
	s.now = now
	old := s.dialers
	s.dialers = nil
	for _, peer := range peers {
		if i := slices.IndexFunc(old, func(d *dialer) bool { return d.peer == peer }); i >= 0 {
			s.dialers = append(s.dialers, old[i])
		} else {
			s.dialers = append(s.dialers, &dialer{Switch: s, peer: peer})
		}
	}
	s.hangUp(func(open *session) bool { return open.dialer != nil && !slices.Contains(s.dialers, open.dialer) })
	s.wakeAt(now)
}

func (d *dialer) tick() {
	for _, a := range slices.Clone(d.attempts) {
		a.tick()
	}
	l := d.linkTo(d.reached)
	if d.resolving || len(d.attempts) > 0 || l != nil && !d.shouldRenew(l) || !d.mayBeginRound() {
		return
	}
	if l != nil && !l.current.path.Listening {
		d.dial(l.current.path.Remote)
		return
	}
	d.resolving = true
	d.driver.Resolve(d.peer)
}

// shouldRenew reports whether a link that is up needs a new handshake from this dialer.
func (d *dialer) shouldRenew(l *link) bool {
	open := l.current
	if open.dialer == nil {
		return l.reset
	}
	return open.dialer == d && (l.reset || d.due(open.born.Add(rekeyAfter)))
}

func (d *dialer) mayBeginRound() bool {
	if !d.succeeded.IsZero() && d.now.Sub(d.succeeded) >= stableAfter {
		d.pause, d.nextRound = 0, d.now
	}
	if !d.due(d.nextRound) {
		return false
	}
	d.pause = min(max(2*d.pause, firstRedial), slowestRedial)
	d.nextRound, d.succeeded, d.found = d.now.Add(d.pause), time.Time{}, NoProblem
	return true
}

// Resolved takes the outcome of a look-up. If that found nothing, the addresses that the name last had are tried.
func (s *Switch) Resolved(now time.Time, peer Peer, addresses []netip.AddrPort) {
	s.now = now
	i := slices.IndexFunc(s.dialers, func(d *dialer) bool { return d.peer == peer && d.resolving })
	if i < 0 {
		return
	}
	d := s.dialers[i]
	d.resolving = false
	outside := slices.DeleteFunc(slices.Clone(addresses), func(a netip.AddrPort) bool { return s.inMesh(a.Addr()) })
	if len(addresses) > 0 {
		d.addresses = alternate(outside)
		s.driver.Changed()
	}
	switch {
	case len(d.addresses) > 0:
		d.dial(d.addresses...)
	case len(addresses) > 0:
		d.endRound(InsideMesh)
	default:
		d.endRound(Unresolved)
	}
}

// alternate picks addresses of each family in turn, so that a family which is broken neither delays the other nor crowds it out.
func alternate(addresses []netip.AddrPort) (picked []netip.AddrPort) {
	for len(addresses) > 0 && len(picked) < maxAddresses {
		i := 0
		if len(picked) > 0 {
			last := picked[len(picked)-1].Addr()
			i = max(0, slices.IndexFunc(addresses, func(a netip.AddrPort) bool { return a.Addr().Is4() != last.Is4() }))
		}
		picked = append(picked, addresses[i])
		addresses = slices.Delete(addresses, i, i+1)
	}
	return picked
}

func (d *dialer) dial(addresses ...netip.AddrPort) {
	for i, address := range addresses {
		a := &attempt{dialer: d, path: Path{Remote: address}, local: d.newIndex(), resendAt: d.now.Add(time.Duration(i) * addressDelay)}
		a.step = build(kindKnock, a.local, []byte(knockMagic))
		d.attempts = append(d.attempts, a)
		a.tick()
	}
}

func (d *dialer) fail(a *attempt, problem Problem) {
	d.attempts = slices.DeleteFunc(d.attempts, func(other *attempt) bool { return other == a })
	if d.found = max(d.found, problem); len(d.attempts) == 0 {
		d.endRound(d.found)
	}
}

func (d *dialer) succeed(open *session) {
	d.attempts, d.reached, d.succeeded = nil, macOf(open.static), d.now
	d.endRound(NoProblem)
}

func (d *dialer) endRound(problem Problem) {
	if problem != d.problem {
		d.problem = problem
		d.driver.Changed()
	}
	d.wakeAt(d.now)
}

// PeerState is how the dialling of a peer stands.
type PeerState struct {
	Peer      Peer
	Addresses []netip.AddrPort // as last resolved
	Endpoint  netip.AddrPort   // not valid unless there is a link
	Problem   Problem          // of the last round of attempts, unless there is a link
}

// Peers returns the state of each, in the order of SetPeers.
func (s *Switch) Peers() (states []PeerState) {
	for _, d := range s.dialers {
		state := PeerState{Peer: d.peer, Addresses: slices.Clone(d.addresses), Problem: d.problem}
		if l := s.linkTo(d.reached); l != nil {
			state.Endpoint, state.Problem = l.current.path.Remote, NoProblem
		}
		states = append(states, state)
	}
	return states
}
