package udplink

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"meshd/internal/wire"
)

func TestALinkComesUpWhicheverDatagramIsLost(t *testing.T) {
	for lost := range 7 {
		n := newNetwork(t)
		n.delay = func(flight) time.Duration {
			if len(n.sent) == lost+1 {
				return -1
			}
			return time.Millisecond
		}
		n.pair()
	}
}

func TestALinkComesUpOverALongRoundTrip(t *testing.T) {
	n := newNetwork(t)
	n.delay = func(flight) time.Duration { return time.Second }
	a, b := n.add("a", ""), n.add("b", "")
	a.dial("b")
	n.run(7 * time.Second)
	if len(a.sessions) != 1 || len(b.sessions) != 1 {
		t.Errorf("they have %d and %d sessions", len(a.sessions), len(b.sessions))
	}
}

func TestANewLinkGetsTheLatestBroadcast(t *testing.T) {
	n := newNetwork(t)
	a, b := n.add("a", ""), n.add("b", "")
	hello := b.frameTo(wire.Broadcast, 60)
	b.Frame(n.now, hello)
	a.dial("b")
	if n.run(time.Second); !a.got(hello) {
		t.Error("it was not sent")
	}
}

func TestEachProblemIsNamed(t *testing.T) {
	for peer, want := range map[Peer]Problem{"a": Self, "closed": OtherMeshKey, "unknown": Unresolved, "gone": NoAnswer, "inside": InsideMesh} {
		n := newNetwork(t)
		a, closed := n.add("a", ""), n.add("closed", "key")
		n.names["gone"] = []netip.AddrPort{netip.MustParseAddrPort("192.0.2.99:1")}
		n.names["inside"] = []netip.AddrPort{netip.MustParseAddrPort("10.77.0.2:1")}
		a.dial(peer)
		n.run(10 * time.Second)
		a.wantProblem(want)
		a.dial()
		n.run(halfOpenLife)
		a.wantNoState()
		closed.wantNoState()
	}
}

func TestEveryAddressOfANameIsTried(t *testing.T) {
	n := newNetwork(t)
	a, b, other := n.add("a", "key"), n.add("b", "key"), n.add("other", "another key")
	var dead []netip.AddrPort
	for port := range uint16(2 * maxAddresses) {
		dead = append(dead, netip.AddrPortFrom(netip.MustParseAddr("2001:db8::1"), port))
	}
	n.names["b"] = append(dead, other.endpoint(), b.endpoint())
	a.dial("b")
	n.run(time.Second)
	n.wantLinked(a, b)
}

func TestRediallingBacksOffAndFollowsTheName(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	b.addr = netip.MustParseAddr("2001:db8::2")
	n.run(time.Minute)
	a.wantProblem(NoAnswer)
	b.wantNoState()
	if knocks := n.during(func() { n.run(10 * slowestRedial) }); len(knocks) != 10*stepTries {
		t.Errorf("it knocked %d times in ten rounds", len(knocks))
	}
	n.names["b"] = []netip.AddrPort{b.endpoint()}
	n.run(slowestRedial)
	n.wantLinked(a, b)
}

func TestTheLastAddressServesWhileDNSIsDown(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	delete(n.names, "b")
	b.StopListening(n.now)
	n.run(time.Second)
	n.wantLinked(a, b)
}

func TestALinkHealsAtOnceAfterEitherEndRestarts(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	for range 5 {
		n.run(stableAfter)
		b.restart()
		n.crosses(a, b) // draws the reset
		n.wantLinked(a, b)
	}
	a.restart()
	a.dial("b")
	n.run(100 * time.Millisecond)
	n.wantLinked(b, a)
}

func TestAResetAloneEndsNothing(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	knocks := ofKind(n.during(func() {
		for range 50 {
			n.land(flight{from: b.endpoint(), to: netip.AddrPortFrom(a.addr, a.port), bytes: build(kindReset, a.links[0].current.remote)})
			n.wantLinked(a, b)
		}
	}), kindKnock)
	if len(knocks) == 0 || len(knocks) > 15 {
		t.Errorf("50 resets caused %d handshakes", len(knocks))
	}
}

func TestNodesThatListEachOtherEndWithOneSession(t *testing.T) {
	for seed := range uint64(100) {
		n, random := newNetwork(t), rand.New(rand.NewPCG(seed, 0))
		n.delay = func(flight) time.Duration { return time.Duration(1+random.IntN(80)) * time.Millisecond }
		a, b := n.add("a", ""), n.add("b", "")
		n.names["alias"] = n.names["b"]
		a.dial([]Peer{"b", "alias"}[:1+seed%2]...)
		b.dial("a")
		n.run(time.Minute)
		later := n.during(func() { n.run(time.Minute) })
		if len(a.sessions) != 1 || len(b.sessions) != 1 || len(ofKind(later, kindData)) != len(later) {
			t.Fatalf("seed %d: they have %d and %d sessions, and knocked %d times", seed, len(a.sessions), len(b.sessions), len(ofKind(later, kindKnock)))
		}
		n.wantLinked(a, b)
	}
}

func TestRemovingAPeerClosesItsLinkAtBothEnds(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	kept := a.links[0].current
	a.dial("elsewhere", "b")
	if n.run(time.Second); a.links[0].current != kept {
		t.Error("adding a peer disturbed another")
	}
	a.dial()
	n.run(time.Second)
	a.wantNoState()
	b.wantNoState()
}

func TestKeepAlivesFlowOnlyWhenNothingElseDoes(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	const hellos = 15
	if sent := n.during(func() {
		for range hellos {
			a.Frame(n.now, a.frameTo(wire.Broadcast, 60))
			b.Frame(n.now, b.frameTo(wire.Broadcast, 60))
			n.run(4 * time.Second)
		}
	}); len(sent) != 2*hellos {
		t.Errorf("%d hellos took %d datagrams", 2*hellos, len(sent))
	}
	if sent := n.during(func() { n.run(6 * keepAlive) }); len(sent) != 12 {
		t.Errorf("an idle link sent %d datagrams, want 6 pings and their answers", len(sent))
	}
	n.wantLinked(b, a)
}

func TestRekeyingLosesNothing(t *testing.T) {
	for _, names := range [][2]string{{"a", "b"}, {"b", "a"}} { // each end has its turn with the greater key
		n := newNetwork(t)
		a, b := n.add(names[0], ""), n.add(names[1], "")
		a.dial(Peer(b.name))
		n.run(rekeyAfter - time.Second)
		first := a.links[0].current
		const frames = 400
		for range frames {
			a.Frame(n.now, a.frameTo(b.MAC(), 1514))
			b.Frame(n.now, b.frameTo(a.MAC(), 1514))
			n.run(7 * time.Millisecond)
		}
		n.run(overlap)
		if len(a.delivered) != frames || len(b.delivered) != frames || a.sessions[first.local] != nil {
			t.Errorf("%d and %d frames arrived; the first session is kept: %v", len(a.delivered), len(b.delivered), a.sessions[first.local] != nil)
		}
	}
}

func TestASessionThatCannotBeReplacedEnds(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	n.delay = func(f flight) time.Duration {
		if f.kind() == kindKnock {
			return -1
		}
		return time.Millisecond
	}
	n.run(sessionLife - time.Minute)
	n.wantLinked(a, b)
	n.run(time.Minute)
	a.wantNoState()
	b.wantNoState()
}
