package udplink

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

func TestFramesOfEverySizeCrossEncrypted(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	for _, size := range []int{60, maxWhole, maxWhole + 1, 1514, MaxFrame} {
		frame := a.frameTo(b.MAC(), size)
		sent := n.during(func() { a.Frame(n.now, frame) })
		if n.run(time.Second); !b.got(frame) || bytes.Contains(sent[0].bytes, frame[:20]) {
			t.Errorf("a frame of %d bytes was lost, or could be read", size)
		}
	}
	a.Frame(n.now, a.frameTo(b.MAC(), MaxFrame+1))
	a.wantDropped(TooBig, 1)
}

func TestHalvesAreJoinedOnlyToTheirOwn(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	random, lost, sent := rand.New(rand.NewPCG(1, 1)), false, [][]byte{}
	n.delay = func(flight) time.Duration {
		if random.IntN(10) == 0 {
			lost = true
			return -1
		}
		return time.Duration(random.IntN(20)) * time.Millisecond
	}
	for range 500 {
		frame := a.frameTo(b.MAC(), 1000+random.IntN(515))
		lost = false
		if a.Frame(n.now, frame); !lost {
			sent = append(sent, frame)
		}
		n.run(time.Millisecond)
	}
	n.run(time.Second)
	got := b.delivered[1:] // the first showed that they were linked
	slices.SortFunc(got, bytes.Compare)
	slices.SortFunc(sent, bytes.Compare)
	if !slices.EqualFunc(got, sent, bytes.Equal) || b.Dropped[HalfLost] == 0 {
		t.Errorf("%d frames came whole and %d were delivered; it dropped %v", len(sent), len(got), b.Dropped)
	}
}

func TestNothingPassesFromOneLinkToAnother(t *testing.T) {
	n := newNetwork(t)
	a, hub := n.pair()
	c := n.add("c", "key")
	c.dial("b")
	n.run(time.Second)
	toAll, toA, fromA := hub.frameTo(wire.Broadcast, 60), hub.frameTo(a.MAC(), 60), a.frameTo(wire.Broadcast, 60)
	hub.Frame(n.now, toAll)
	hub.Frame(n.now, toA)
	a.Frame(n.now, fromA)
	a.sendFrame(a.links[0].current, a.frameTo(c.MAC(), 60))
	n.run(time.Second)
	if !a.got(toAll) || !a.got(toA) || !hub.got(fromA) || !c.got(toAll) || len(c.delivered) != 1 {
		t.Errorf("a got %d frames, the hub %d and c %d", len(a.delivered), len(hub.delivered), len(c.delivered))
	}
	hub.wantDropped(NotMesh, 1)
	a.Frame(n.now, a.frameTo(c.MAC(), 60))
	a.wantDropped(NoSession, 1)
}

func TestALinkTakesOnlyTheMeshsFramesFromItsOwnEnd(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	packetFor := func(to string) []byte {
		return prototest.UDP(netip.MustParseAddr("10.77.0.1"), netip.MustParseAddr(to), 9)
	}
	plain := ethernet(b.MAC(), a.MAC(), wire.EtherIPv4, packetFor("10.77.0.2"))
	const arp = 0x0806
	b.delivered = nil
	for _, frame := range [][]byte{
		plain,
		ethernet(b.MAC(), wire.MAC{2, 0, 0, 0, 0, 1}, wire.EtherMesh, nil),
		ethernet(b.MAC(), a.MAC(), wire.EtherIPv4, packetFor("192.168.1.1")),
		ethernet(b.MAC(), a.MAC(), wire.EtherIPv6, packetFor("10.77.0.2")),
		ethernet(wire.Broadcast, a.MAC(), wire.EtherIPv4, packetFor("10.77.0.2")),
		ethernet(wire.Broadcast, a.MAC(), arp, make([]byte, 28)),
		plain[:ethernetHeader-1],
	} {
		a.sendFrame(a.links[0].current, frame)
	}
	if n.run(time.Second); len(b.delivered) != 1 || !b.got(plain) {
		t.Errorf("it delivered %x", b.delivered)
	}
	b.wantDropped(ForgedSender, 1)
	b.wantDropped(NotMesh, 5)
}

func TestOnlyTheLatestAuthenticDatagramMovesALink(t *testing.T) {
	n := newNetwork(t)
	a, b := n.pair()
	next := func() flight {
		f := n.during(func() { a.Frame(n.now, a.frameTo(b.MAC(), 60)) })[0]
		n.flying = nil
		return f
	}
	late, seen, altered := next(), next(), next()
	n.land(seen)
	home := seen.from
	altered.bytes[len(altered.bytes)-1] ^= 1
	for _, f := range []flight{late, seen, altered} {
		f.from = netip.MustParseAddrPort("192.0.2.66:1")
		if n.land(f); b.Links()[0].Endpoint != home {
			t.Fatalf("the link moved to %v", b.Links()[0].Endpoint)
		}
	}
	b.wantDropped(Replayed, 1)
	b.wantDropped(BadTag, 1)

	a.addr, a.port = netip.MustParseAddr("198.51.100.7"), 5
	if sent := n.during(func() { n.wantLinked(a, b) }); len(ofKind(sent, kindData)) != len(sent) {
		t.Error("moving took a handshake")
	}
}
