package link

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// The handshake takes three greetings. Each end offers a fresh nonce, and has
// the link once a greeting echoes it under a key made from both nonces. That
// shows a live peer which hears us, with no clock and no stored state, and no
// frame of an earlier session can pass in this one.

const (
	maxOffers = 128
	// Whoever starts a handshake repeats its greeting a few times, ever more slowly.
	offerRetries  = 3
	offerInterval = 100 * time.Millisecond
	// offerLifetime keeps a nonce good for an answer that waited in a full queue.
	offerLifetime = 5 * time.Second
)

// Greetings cost a key exchange and an answer, and anyone can ask for them.
var (
	greetingsPerStation = clock.Rate{PerSecond: 20, Burst: 12}
	greetingsInAll      = clock.Rate{PerSecond: 200, Burst: 4 * wire.MaxNeighbors}
)

// session holds the keys and counters of one handshake.
type session struct {
	nonce, peerNonce wire.Nonce
	peerBoot         uint32
	tagOut, tagIn    *identity.Tagger

	counter                         uint64 // of our next unicast frame
	unicasts, broadcasts, serialsIn identity.Window
}

// offer is a nonce that a station has yet to echo.
type offer struct {
	station     output.Station
	nonce       wire.Nonce
	last        []byte // the greeting to repeat
	first, sent time.Time
	retries     int // how many more times the greeting may be repeated
	timer       *clock.Timer
	leftOut     bool // it was made from a full interface, to a stranger with hardly any links
}

type greeter struct {
	offers     []*offer // oldest first
	perStation clock.Buckets[output.Station]
	inAll      clock.Bucket
	leaving    bool
}

func (t *Table) mayGreet(s output.Station) bool {
	now := t.Clock.Now()
	return !t.leaving && t.perStation.Allow(now, s, greetingsPerStation) &&
		(t.byStation[s] != nil || t.inAll.Allow(now, greetingsInAll))
}

// invite answers a frame that we could not authenticate: its sender may be
// new, may have restarted, or may have missed our last greeting.
func (t *Table) invite(ifc *Neighborhood, s output.Station) {
	o, l := t.findOffer(s), t.byStation[s]
	offerPending := o != nil && t.Clock.Since(o.sent) < offerInterval<<offerRetries
	justInvited := l != nil && t.Clock.Since(l.invited) < offerInterval
	switch {
	case offerPending, justInvited, !t.mayGreet(s):
	case l != nil && o == nil:
		l.invited = t.Clock.Now()
		t.transmit(s, t.greeting(ifc, &l.session, true))
	default:
		o = t.offerTo(s)
		o.retries = offerRetries
		t.offer(o, t.greeting(ifc, &session{nonce: o.nonce}, false))
	}
}

func (t *Table) offer(o *offer, greeting []byte) {
	o.last, o.sent = greeting, t.Clock.Now()
	t.transmit(o.station, greeting)
	if o.timer.Set(offerLifetime); o.retries > 0 {
		o.timer.Set(offerInterval << (offerRetries - o.retries))
	}
}

func (t *Table) greeting(ifc *Neighborhood, s *session, done bool) []byte {
	g := wire.Greeting{
		Key: t.Keys.Public(), Nonce: s.nonce, Echo: s.peerNonce, Done: done,
		Boot: ifc.boot, Broadcasts: ifc.broadcasts, MTU: uint16(ifc.MTU), Prefixes: t.Prefixes,
	}
	if s.tagOut != nil && ifc.Medium().Mobile { // or each new neighbour would stop the abridging of broadcasts until its first hello
		g.Glossary = t.GlossaryDigest()
	}
	frame := wire.AppendGreeting(nil, g)
	var tag wire.Tag
	if s.tagOut != nil {
		tag = s.tagOut.Tag(identity.Hash(frame))
	}
	return append(frame, tag[:]...)
}

func (t *Table) findOffer(s output.Station) *offer {
	if i := slices.IndexFunc(t.offers, func(o *offer) bool { return o.station == s }); i >= 0 {
		return t.offers[i]
	}
	return nil
}

func (t *Table) offerTo(s output.Station) *offer {
	if o := t.findOffer(s); o != nil {
		return o
	}
	if len(t.offers) == maxOffers {
		t.withdraw(t.offers[0])
	}
	o := &offer{station: s, first: t.Clock.Now()}
	t.Fill(o.nonce[:])
	o.timer = t.Clock.After(offerLifetime, func() {
		if o.retries == 0 || t.ifaceByID(s.Interface) == nil || !t.mayGreet(s) {
			t.withdraw(o)
			return
		}
		o.retries--
		t.offer(o, o.last)
	})
	t.offers = append(t.offers, o)
	return o
}

func (t *Table) withdraw(o *offer) {
	o.timer.Stop()
	t.offers = slices.DeleteFunc(t.offers, func(other *offer) bool { return other == o })
}

func (t *Table) onGreeting(ifc *Neighborhood, s output.Station, frame []byte) {
	g, covered, tag, err := wire.ParseGreeting(frame)
	if err != nil || g.MTU < wire.MinMTU {
		t.Out.Drop(output.Malformed)
		return
	}
	if !t.mayGreet(s) {
		t.Out.Drop(output.RateLimited)
		return
	}
	l := t.byStation[s]
	sameKey := l != nil && l.Key == g.Key
	if sameKey && l.peerNonce == g.Nonce {
		if !g.Done { // our last greeting was lost
			t.transmit(s, t.greeting(ifc, &l.session, true))
		}
		return
	}
	if sameKey && l.peerBoot == g.Boot && l.Up() {
		// Either the neighbour has lost the session, and the probe will show that, or
		// someone who uses its address wants to upset a link that works.
		l.Probe()
		return
	}
	// A stranger that cannot have a link gets no answer, since an answer would give it one that only it believes in.
	var spare *Link
	if l == nil {
		var ok bool
		if spare, ok = t.findRoom(ifc, t.findOffer(s), g.Key); !ok {
			t.Out.Drop(output.TableFull)
			t.reportFull(ifc)
			return
		}
	}
	secret, err := t.Keys.Shared(g.Key)
	if err != nil {
		t.Out.Drop(output.Forged)
		return
	}
	o := t.offerTo(s)
	next := newSession(secret, ifc.MAC, s.MAC, o.nonce, g)
	if g.Echo != o.nonce {
		t.offer(o, t.greeting(ifc, &next, false))
		return
	}
	if !next.tagIn.Check(identity.Hash(covered), tag) {
		t.Out.Drop(output.Forged)
		t.suspectMeshKey(ifc, s)
		o.last = t.greeting(ifc, &next, false) // a repeat then fails at the other end too, which shows it the cause
		return
	}
	if t.admit(s, g.Key) {
		guest := spare != nil && t.displace(spare)
		t.withdraw(o)
		if !g.Done {
			t.transmit(s, t.greeting(ifc, &next, true))
		}
		t.establish(ifc, s, g, &next, guest, t.Clock.Since(o.first))
	}
}

func newSession(secret identity.Secret, own, peer wire.MAC, nonce wire.Nonce, g wire.Greeting) session {
	const purpose = "meshd link"
	return session{
		nonce: nonce, peerNonce: g.Nonce, peerBoot: g.Boot,
		tagOut:     secret.Derive(purpose, own[:], peer[:], nonce[:], g.Nonce[:]).Tagger(),
		tagIn:      secret.Derive(purpose, peer[:], own[:], g.Nonce[:], nonce[:]).Tagger(),
		broadcasts: identity.WindowFrom(g.Broadcasts),
	}
}

// admit decides whether a station that proved a key may have the link.
func (t *Table) admit(s output.Station, key wire.PublicKey) bool {
	holder := t.byStation[s]
	switch {
	case key == t.Keys.Public():
		t.handler.Cloned(s)
	case holder != nil && holder.Key != key && holder.Up():
		// A MAC address stays with its key for as long as that key answers.
		holder.Probe()
		t.Out.Drop(output.Forged)
	default:
		return true
	}
	return false
}

func (t *Table) establish(ifc *Neighborhood, s output.Station, g wire.Greeting, next *session, guest bool, took time.Duration) {
	old := t.byStation[s]
	if old != nil {
		t.remove(old)
	}
	l := t.newLink(ifc, s, g.Key)
	l.session, l.ceiling = *next, min(ifc.MTU, int(g.MTU))
	l.Prefixes, l.glossary = g.Prefixes, g.Glossary
	l.RoundTrip.begin(took)
	l.mtu, l.reported, l.guest = l.ceiling, l.inbound(), guest
	if old != nil && old.Key == g.Key {
		l.quality, l.used, l.guest = old.quality, old.used, old.guest
	}
	l.rate()
	t.add(l)
	if !ifc.Medium().LinkRetries { // without link-layer retries, hellos measure the new link, so send them sooner
		ifc.resetHelloInterval(newLinkHello)
	}
	t.handler.LinkUp(l)
}
