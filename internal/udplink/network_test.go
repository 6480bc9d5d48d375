package udplink

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

const listenPort = 7447

// network carries datagrams between hosts, in virtual time.
type network struct {
	t      testing.TB
	now    time.Time
	hosts  []*host
	names  map[Peer][]netip.AddrPort
	flying []flight // in order of arrival
	sent   []flight // all that ever set out
	// delay returns how long a datagram takes, or a negative time if it is lost.
	delay func(flight) time.Duration
}

type flight struct {
	from, to netip.AddrPort
	bytes    []byte
	arrives  time.Time
}

func (f flight) kind() kind { return kind(f.bytes[0]) }

// host is a Switch and its Driver. It listens on listenPort, and dials from port.
type host struct {
	*Switch
	net       *network
	name, key string
	addr      netip.Addr
	port      uint16
	starts    int
	lookups   []Peer
	delivered [][]byte
}

func newNetwork(t testing.TB) *network {
	return &network{t: t, now: time.Unix(1e9, 0), names: map[Peer][]netip.AddrPort{}, delay: func(flight) time.Duration { return 10 * time.Millisecond }}
}

func (n *network) add(name, meshKey string) *host {
	h := &host{net: n, name: name, key: meshKey, addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + len(n.hosts))}), port: 40000}
	n.hosts, n.names[Peer(name)] = append(n.hosts, h), []netip.AddrPort{h.endpoint()}
	h.restart()
	return h
}

// pair returns a dialler and a listener that are linked.
func (n *network) pair() (a, b *host) {
	a, b = n.add("a", "key"), n.add("b", "key")
	a.dial("b")
	n.run(time.Second)
	n.wantLinked(a, b)
	return a, b
}

// restart is kill -9 and a new start, with the same key and no peers.
func (h *host) restart() {
	h.starts++
	h.port++
	plan := prototest.Plan()
	h.Switch = New(Config{
		Keys: identity.NewKeyring(prototest.Key(h.name), []byte(h.key)), Prefixes: []netip.Prefix{plan.Prefix4, plan.Prefix6},
		Seed: sha256.Sum256(fmt.Append(nil, h.name, h.starts)),
	}, h)
}

func (h *host) endpoint() netip.AddrPort { return netip.AddrPortFrom(h.addr, listenPort) }

func (h *host) dial(peers ...Peer) { h.SetPeers(h.net.now, peers) }

func (h *host) Send(to Path, datagram []byte) {
	from := netip.AddrPortFrom(h.addr, h.port)
	if to.Listening {
		from = netip.AddrPortFrom(to.Local, listenPort)
	}
	if len(datagram) > MaxDatagram {
		h.net.t.Errorf("%s sent %d bytes", h.name, len(datagram))
	}
	h.net.launch(flight{from: from, to: to.Remote, bytes: datagram})
}

func (h *host) Deliver(frame []byte) { h.delivered = append(h.delivered, slices.Clone(frame)) }
func (h *host) Resolve(peer Peer)    { h.lookups = append(h.lookups, peer) }
func (h *host) Changed()             {}

func (n *network) launch(f flight) {
	f.bytes = slices.Clone(f.bytes)
	n.sent = append(n.sent, f)
	if delay := n.delay(f); delay >= 0 {
		f.arrives = n.now.Add(delay)
		n.flying = append(n.flying, f)
		slices.SortStableFunc(n.flying, func(a, b flight) int { return a.arrives.Compare(b.arrives) })
	}
}

func (n *network) land(f flight) {
	for _, h := range n.hosts {
		if listening := f.to == h.endpoint(); listening || f.to == netip.AddrPortFrom(h.addr, h.port) {
			h.Receive(n.now, Path{Remote: f.from, Local: h.addr, Listening: listening}, slices.Clone(f.bytes))
		}
	}
}

func (n *network) run(d time.Duration) {
	for end := n.now.Add(d); ; {
		for len(n.flying) > 0 && !n.flying[0].arrives.After(n.now) {
			f := n.flying[0]
			n.flying = n.flying[1:]
			n.land(f)
		}
		moments := []time.Time{end}
		for _, h := range n.hosts {
			h.Tick(n.now)
			for _, peer := range h.lookups {
				h.Resolved(n.now, peer, n.names[peer])
			}
			if h.lookups = nil; !h.Deadline().IsZero() {
				moments = append(moments, h.Deadline())
			}
		}
		if !n.now.Before(end) {
			return
		}
		if len(n.flying) > 0 {
			moments = append(moments, n.flying[0].arrives)
		}
		n.now = slices.MinFunc(moments, time.Time.Compare)
	}
}

// during returns the datagrams that set out while f ran.
func (n *network) during(f func()) []flight {
	before := len(n.sent)
	f()
	return n.sent[before:]
}

func ofKind(flights []flight, k kind) []flight {
	return slices.DeleteFunc(slices.Clone(flights), func(f flight) bool { return f.kind() != k })
}

func ethernet(to, from wire.MAC, etherType wire.EtherType, payload []byte) []byte {
	return append(binary.BigEndian.AppendUint16(slices.Concat(to[:], from[:]), uint16(etherType)), payload...)
}

// frameTo returns one of meshd's frames, of that size and unlike any before it.
func (h *host) frameTo(to wire.MAC, size int) []byte {
	payload := make([]byte, size-ethernetHeader)
	_, _ = h.random.Read(payload)
	return ethernet(to, h.MAC(), wire.EtherMesh, payload)
}

func (h *host) got(frame []byte) bool {
	return slices.ContainsFunc(h.delivered, func(f []byte) bool { return bytes.Equal(f, frame) })
}

func (n *network) crosses(from, to *host) bool {
	frame := from.frameTo(to.MAC(), 1514)
	from.Frame(n.now, frame)
	n.run(400 * time.Millisecond)
	return to.got(frame)
}

func (n *network) wantLinked(a, b *host) {
	n.t.Helper()
	if there, back := n.crosses(a, b), n.crosses(b, a); !there || !back {
		n.t.Fatalf("a frame from %s arrives: %v, and one from %s: %v; they dropped %v and %v", a.name, there, b.name, back, a.Dropped, b.Dropped)
	}
}

func (h *host) wantDropped(reason Reason, want uint64) {
	h.net.t.Helper()
	if h.Dropped[reason] != want {
		h.net.t.Errorf("%s dropped %v, want %d as %s", h.name, h.Dropped, want, reason)
	}
}

func (h *host) wantProblem(want Problem) {
	h.net.t.Helper()
	if got := h.Peers()[0]; got.Problem != want || got.Endpoint.IsValid() {
		h.net.t.Errorf("%s has %+v, want problem %d and no link", h.name, got, want)
	}
}

func (h *host) wantNoState() {
	h.net.t.Helper()
	if len(h.links)+len(h.sessions)+len(h.listener.halfOpen) > 0 {
		h.net.t.Errorf("%s keeps %d links, %d sessions and %d handshakes", h.name, len(h.links), len(h.sessions), len(h.listener.halfOpen))
	}
}
