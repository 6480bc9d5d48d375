package udplink

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/wire"
)

const (
	// maxLinks is as many as the node takes on one interface.
	maxLinks = wire.MaxNeighbors

	// A dialler pings after keepAlive without sending or without hearing, which
	// is less than any NAT's timeout, and more than the pause between two hellos.
	keepAlive = 10 * time.Second
	pingPause = time.Second
	// A link ends after this long without a word from the other end.
	dialerPatience   = 15 * time.Second
	listenerPatience = 45 * time.Second

	// A dialler replaces a session at rekeyAfter. Neither end uses one past sessionLife.
	rekeyAfter  = 5 * time.Minute
	sessionLife = 15 * time.Minute
	// overlap is how long a session that was replaced still receives.
	overlap = 10 * time.Second
)

// link is all that is kept for one node at the other end, whichever of the two dialled.
type link struct {
	mac               wire.MAC
	current, previous *session // previous may be nil
	replaced          time.Time
	// follows is set at the end with the greater key. If two handshakes cross, the ends may
	// differ on which came last, so that end sends in whichever session the other does.
	follows bool
	reset   bool // the other end says that it does not know the current session

	heard, sent, pinged time.Time
}

func (s *Switch) linkTo(mac wire.MAC) *link {
	if i := slices.IndexFunc(s.links, func(l *link) bool { return l.mac == mac }); i >= 0 {
		return s.links[i]
	}
	return nil
}

// macTaken reports whether a key's MAC is this node's, or is linked under another key. A MAC is short enough to find such a key for.
func (s *Switch) macTaken(static []byte) bool {
	mac := macOf(static)
	l := s.linkTo(mac)
	return mac == s.mac || l != nil && !bytes.Equal(l.current.static, static)
}

// establish makes a new session the current one of its link.
func (s *Switch) establish(open *session) {
	mac := macOf(open.static)
	l := s.linkTo(mac)
	isNew := l == nil
	if isNew {
		l = &link{mac: mac, follows: bytes.Compare(s.static.Public, open.static) > 0}
		s.links = append(s.links, l)
	}
	s.forget(l.previous)
	l.current, l.previous, l.replaced, l.reset, l.heard = open, l.current, s.now, false, s.now
	open.link, open.born, s.sessions[open.local] = l, s.now, open
	s.send(open, contentPong, nil)
	if isNew && s.lastBroadcast != nil {
		s.sendFrame(open, s.lastBroadcast) // the nodes then meet at once, and not at the next hello
	}
	s.wakeAt(s.now)
	s.driver.Changed()
}

func (s *Switch) forget(old *session) {
	if old != nil {
		delete(s.sessions, old.local)
	}
}

func (s *Switch) remove(l *link) {
	s.forget(l.current)
	s.forget(l.previous)
	s.links = slices.DeleteFunc(s.links, func(other *link) bool { return other == l })
	s.wakeAt(s.now)
	s.driver.Changed()
}

// hangUp closes the links whose current session matches, and tells their other ends.
func (s *Switch) hangUp(matches func(*session) bool) {
	for _, l := range slices.Clone(s.links) {
		if matches(l.current) {
			s.send(l.current, contentClose, nil)
			s.remove(l)
		}
	}
}

// StopListening closes the links that others have dialled. Call it before the socket that listens is closed.
func (s *Switch) StopListening(now time.Time) {
	s.now, s.listener.halfOpen = now, nil
	s.hangUp(func(open *session) bool { return open.path.Listening })
}

// tend ends a link that is dead, and keeps a dialled one alive.
func (s *Switch) tend(l *link) {
	if l.previous != nil && s.due(l.replaced.Add(overlap)) {
		s.forget(l.previous)
		l.previous = nil
	}
	dialled, patience := l.current.dialer != nil, listenerPatience
	if dialled {
		patience = dialerPatience
	}
	if s.due(l.heard.Add(patience)) || s.due(l.current.born.Add(sessionLife)) {
		s.remove(l)
		return
	}
	if dialled && (s.due(l.heard.Add(keepAlive)) || s.due(l.sent.Add(keepAlive))) && s.due(l.pinged.Add(pingPause)) {
		l.pinged = s.now
		s.send(l.current, contentPing, nil)
		s.wakeAt(s.now.Add(pingPause))
	}
}

// onReset asks for a new handshake. Nothing authenticates a reset, so the session stays until that has worked.
func (s *Switch) onReset(from Path, d datagram) {
	i := slices.IndexFunc(s.links, func(l *link) bool { return l.current.remote == d.index && l.current.path == from })
	if i < 0 {
		s.drop(Unexpected)
	} else if l := s.links[i]; !l.reset {
		l.reset = true
		s.wakeAt(s.now)
	}
}

// LinkState is a link that is up.
type LinkState struct {
	MAC      wire.MAC // of the other end
	Endpoint netip.AddrPort
}

// SameNode reports whether two links lead to one node, wherever that is.
func (l LinkState) SameNode(other LinkState) bool { return l.MAC == other.MAC }

// Links returns those that are up, the oldest first.
func (s *Switch) Links() (states []LinkState) {
	for _, l := range s.links {
		states = append(states, LinkState{MAC: l.mac, Endpoint: l.current.path.Remote})
	}
	return states
}
