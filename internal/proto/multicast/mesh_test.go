package multicast_test

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

var (
	group  = netip.MustParseAddr("239.2.3.1")
	group6 = netip.MustParseAddr("ff05::4242")
)

const (
	port = 6969
	// numberAt is where a test's UDP datagram has its number.
	numberAt = 8
)

type edge [2]int

// mesh is a world in which numbered datagrams are sent to a group.
type mesh struct {
	*sim.World
	t         testing.TB
	listeners []int
	size      int // of a datagram, with its UDP header

	sent   int
	got    []map[int]int // for each node, how often it was given each datagram
	frames []int         // that each node has sent because of multicast
}

func newMesh(t testing.TB, config sim.Config, edges []edge, loss float64) *mesh {
	nodes := 0
	for _, e := range edges {
		nodes = max(nodes, e[0]+1, e[1]+1)
	}
	m := &mesh{World: sim.New(nodes, config), t: t, size: 100, frames: make([]int, nodes)}
	for _, e := range edges {
		m.SetLoss(e[0], e[1], loss)
	}
	for n, h := range m.Hosts {
		m.got = append(m.got, map[int]int{})
		h.Exit = func(p ip.Packet) {
			if !p.Dst.IsMulticast() {
				t.Errorf("node %d is given a packet for %v", n, p.Dst)
			}
			m.got[n][int(binary.BigEndian.Uint32(p.Transport[numberAt:]))]++
		}
	}
	m.Trace = m.count
	m.Run(5 * time.Second)
	return m
}

// count charges multicast with its own frames, and with the acknowledgements that they ask for.
func (m *mesh) count(from *sim.Host, frame wire.Envelope) {
	if messages := m.Messages(frame); from != nil && len(messages) > 0 {
		switch messages[0].(type) {
		case *wire.Multicast, *wire.Part, *wire.Interest:
			m.frames[from.Index] += len(messages)
		}
	}
}

// join has nodes join both groups, and lets that become known.
func (m *mesh) join(nodes ...int) {
	m.joinNow(nodes...)
	m.Run(5 * time.Second)
}

func (m *mesh) joinNow(nodes ...int) {
	for _, n := range nodes {
		m.Hosts[n].SetGroups(group, group6)
	}
	m.listeners = append(m.listeners, nodes...)
}

func (m *mesh) joinAllBut(origin int) {
	m.join(slices.DeleteFunc(span(len(m.Hosts)), func(n int) bool { return n == origin })...)
}

// datagram returns the next one.
func (m *mesh) datagram(src, dst netip.Addr) []byte {
	udp := make([]byte, m.size)
	binary.BigEndian.PutUint16(udp[2:], port)
	binary.BigEndian.PutUint16(udp[4:], uint16(m.size))
	binary.BigEndian.PutUint32(udp[numberAt:], uint32(m.sent))
	m.sent++
	return ip.Build(src, dst, ip.UDP, udp)
}

func (m *mesh) sendOne(from int, to netip.Addr) {
	src := m.Hosts[from].IPv4()
	if to.Is6() {
		src = m.Hosts[from].IPv6()
	}
	m.Hosts[from].Send(m.datagram(src, to), 0)
}

// stream sends datagrams to the IPv4 group at a rate.
func (m *mesh) stream(from, count int, perSecond float64) {
	for range count {
		m.sendOne(from, group)
		m.Run(time.Duration(float64(time.Second) / perSecond))
	}
}

// outcome is what became of some datagrams.
type outcome struct {
	frames      float64 // for each datagram
	mean, worst float64 // the share that arrived, over the listeners
}

// measure returns what becomes of the datagrams that send sends. The test fails if any node gets one twice, or without having joined.
func (m *mesh) measure(send func()) outcome {
	m.t.Helper()
	first := m.sent
	clear(m.frames)
	send()
	m.Run(time.Second)
	o, count := outcome{worst: 1}, float64(m.sent-first)
	for n, got := range m.got {
		o.frames += float64(m.frames[n]) / count
		arrived, listens := 0, slices.Contains(m.listeners, n)
		for number := first; number < m.sent; number++ {
			if arrived += got[number]; got[number] > 1 || got[number] > 0 && !listens {
				m.t.Fatalf("node %d is given datagram %d %d times; the listeners are %v", n, number, got[number], m.listeners)
			}
		}
		if share := float64(arrived) / count; listens {
			o.mean, o.worst = o.mean+share/float64(len(m.listeners)), min(o.worst, share)
		}
	}
	return o
}

func (m *mesh) flow(from, count int, perSecond float64) outcome {
	m.t.Helper()
	return m.measure(func() { m.stream(from, count, perSecond) })
}

func (m *mesh) want(o outcome, arrive, frames float64) {
	m.t.Helper()
	if o.worst < arrive || o.frames > frames {
		m.t.Errorf("the worst served listener gets %.1f%%, at %.2f frames a datagram; want at least %.0f%% at no more than %v",
			100*o.worst, o.frames, 100*arrive, frames)
	}
}

func (m *mesh) wantAll(o outcome) {
	m.t.Helper()
	m.want(o, 1, math.Inf(1))
}

func (m *mesh) wantDropped(node int, why output.Reason, want int) {
	m.t.Helper()
	if got := m.Hosts[node].Dropped(why); got != want {
		m.t.Errorf("node %d counts %d drops as %v; want %d", node, got, why, want)
	}
}

func span(nodes int) (all []int) {
	for n := range nodes {
		all = append(all, n)
	}
	return all
}

func path(nodes ...int) (edges []edge) {
	for i := 1; i < len(nodes); i++ {
		edges = append(edges, edge{nodes[i-1], nodes[i]})
	}
	return edges
}

func line(nodes int) []edge { return path(span(nodes)...) }

// ring has a short way from node 0 to node 3, and a long one.
func ring() []edge { return append(path(0, 1, 2, 3), path(0, 4, 5, 6, 7, 3)...) }

func grid(side int) (edges []edge) {
	for n := range side * side {
		if (n+1)%side != 0 {
			edges = append(edges, edge{n, n + 1})
		}
		if n+side < side*side {
			edges = append(edges, edge{n, n + side})
		}
	}
	return edges
}

func clique(nodes int) (edges []edge) {
	for a := range nodes {
		for b := range a {
			edges = append(edges, edge{a, b})
		}
	}
	return edges
}

// scatter puts nodes at random in a unit square, each within reach of an earlier one.
func scatter(seed uint64, nodes int, reach float64) (edges []edge) {
	r := rand.New(rand.NewPCG(seed, 0))
	var places [][2]float64
	for len(places) < nodes {
		place, before := [2]float64{r.Float64(), r.Float64()}, len(edges)
		for n, other := range places {
			if math.Hypot(place[0]-other[0], place[1]-other[1]) < reach {
				edges = append(edges, edge{n, len(places)})
			}
		}
		if len(places) == 0 || len(edges) > before {
			places = append(places, place)
		}
	}
	return edges
}
