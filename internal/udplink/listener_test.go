package udplink

import (
	"fmt"
	"net/netip"
	"testing"
	"time"
)

func TestAStrangerGetsNoMoreThanItSendsAndLeavesNoState(t *testing.T) {
	n := newNetwork(t)
	stranger, b := n.add("stranger", "guess"), n.add("b", "key")
	stranger.dial("b")
	for range 100 {
		n.run(10 * time.Millisecond)
		b.wantNoState()
	}
	for i := 0; i+1 < len(n.sent); i += 2 {
		if question, answer := n.sent[i], n.sent[i+1]; answer.to != question.from || len(answer.bytes) > len(question.bytes) {
			t.Errorf("%x was answered with %x", question.bytes, answer.bytes)
		}
	}
	stranger.wantProblem(OtherMeshKey)
	b.wantDropped(WrongMeshKey, 2)
}

func TestARecordedInitiationIsOfNoUseElsewhereOrLater(t *testing.T) {
	n := newNetwork(t)
	_, b := n.pair()
	recorded := ofKind(n.sent, kindInitiation)[0]
	moved := recorded
	moved.from = netip.MustParseAddrPort("192.0.2.66:1")
	n.land(moved)
	b.wantDropped(BadCookie, 1)

	knock := ofKind(n.sent, kindKnock)[0]
	knock.from = moved.from
	cookie := n.during(func() { n.land(knock) })[0].bytes[headerSize:]
	moved.bytes = append(append(moved.bytes[:headerSize:headerSize], cookie...), recorded.bytes[headerSize+cookieSize:]...)
	n.land(moved)
	b.wantDropped(WrongMeshKey, 1)

	n.run(2 * cookieEpoch)
	n.land(recorded)
	b.wantDropped(BadCookie, 2)
	if len(b.listener.halfOpen) > 0 {
		t.Error("a handshake was begun")
	}
}

func TestTheDiallingSocketAnswersNoStranger(t *testing.T) {
	n := newNetwork(t)
	a, _ := n.pair()
	for _, f := range n.sent {
		f.from, f.to = netip.MustParseAddrPort("192.0.2.66:1"), netip.AddrPortFrom(a.addr, a.port)
		if answers := n.during(func() { n.land(f) }); len(answers) > 0 {
			t.Errorf("%x was answered", f.bytes)
		}
	}
}

func TestNothingIsTakenThroughTheMesh(t *testing.T) {
	n := newNetwork(t)
	a, b := n.add("a", ""), n.add("b", "")
	a.addr = netip.MustParseAddr("10.77.0.1")
	a.dial("b")
	n.run(3900 * time.Millisecond)
	a.wantProblem(NoAnswer)
	if b.Dropped[ThroughMesh] != uint64(len(n.sent)) {
		t.Errorf("of %d datagrams it dropped %v", len(n.sent), b.Dropped)
	}
}

// crowd has many hosts dial the first one.
func (n *network) crowd(size int, address func(i int) string) (hosts []*host) {
	for i := range size {
		h := n.add(fmt.Sprint("host", i), "")
		h.addr = netip.MustParseAddr(address(i))
		h.dial(Peer(n.hosts[0].name))
		hosts = append(hosts, h)
	}
	return hosts
}

func ownSite(i int) string { return fmt.Sprint("198.51.100.", i) }

func TestOneSiteCannotFillTheTable(t *testing.T) {
	n := newNetwork(t)
	hub := n.add("hub", "")
	n.crowd(2*maxLinksPerSite, func(i int) string { return fmt.Sprint("2001:db8::", i+1) })
	n.run(100 * time.Millisecond)
	hub.wantDropped(RateLimited, maxLinksPerSite)
	if n.run(20 * time.Second); len(hub.links) != maxLinksPerSite {
		t.Errorf("the site has %d links", len(hub.links))
	}
	other := n.add("other", "")
	other.dial("hub")
	n.run(time.Second)
	n.wantLinked(other, hub)
}

func TestAFullTableKeepsRoomForThePeers(t *testing.T) {
	n := newNetwork(t)
	hub := n.add("hub", "")
	hub.dial("peer")
	hosts := n.crowd(maxLinks, ownSite)
	n.run(time.Second)
	hosts[maxLinks-1].wantProblem(Full)
	peer := n.add("peer", "")
	n.run(slowestRedial)
	if n.wantLinked(hub, peer); len(hub.links) != maxLinks {
		t.Errorf("there are %d links", len(hub.links))
	}
}

func TestHandshakesThatNeverEndAreCappedAndRationed(t *testing.T) {
	n := newNetwork(t)
	n.delay = func(f flight) time.Duration {
		if f.kind() == kindResponse {
			return -1
		}
		return time.Millisecond
	}
	hub := n.add("hub", "")
	n.crowd(200, ownSite)
	n.run(2 * time.Second)
	distinct := map[string]bool{}
	for _, f := range ofKind(n.sent, kindResponse) {
		distinct[string(f.bytes)] = true
	}
	if most := handshakesInAll.Burst + 2*int(handshakesInAll.PerSecond); len(distinct) > most || len(hub.listener.halfOpen) != maxHalfOpen {
		t.Errorf("it began %d handshakes, and keeps %d", len(distinct), len(hub.listener.halfOpen))
	}
}

// FuzzDatagram gives one datagram from a stranger to each socket of a node that has a link.
func FuzzDatagram(f *testing.F) {
	n := newNetwork(f)
	_, b := n.pair()
	for _, sent := range n.sent {
		f.Add(sent.bytes)
	}
	f.Add(build(kindRefusal, 1, []byte{byte(refusedKey)}))
	f.Add(build(kindReset, b.links[0].current.remote))
	stranger, endpoint, delivered := netip.MustParseAddrPort("192.0.2.66:1"), b.Links()[0].Endpoint, len(b.delivered)
	f.Fuzz(func(t *testing.T, datagram []byte) {
		n.t, n.sent, n.flying = t, nil, nil
		n.land(flight{from: stranger, to: b.endpoint(), bytes: datagram})
		n.land(flight{from: stranger, to: netip.AddrPortFrom(b.addr, b.port), bytes: datagram})
		answered := 0
		for _, answer := range n.sent {
			answered += len(answer.bytes)
		}
		if answered > len(datagram) {
			t.Errorf("%d bytes drew %d", len(datagram), answered)
		}
		if links := b.Links(); len(links) != 1 || links[0].Endpoint != endpoint || len(b.listener.halfOpen) > 0 || len(b.delivered) != delivered {
			t.Errorf("it has the links %v and %d handshakes, and delivered %d frames", links, len(b.listener.halfOpen), len(b.delivered)-delivered)
		}
	})
}
