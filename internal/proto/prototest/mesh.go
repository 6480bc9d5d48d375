// Package prototest lets a test build one layer of the core with those below
// it, and give it neighbours: link tables joined by an in-memory wire, in
// virtual time. Only tests import it.
package prototest

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	// Latency is how long a frame takes over the wire.
	Latency = time.Millisecond
	// Moment is long enough for a message and its acknowledgement to cross a few hops.
	Moment = 10 * Latency
	// Port is every node's only interface.
	Port output.InterfaceID = 1

	// settle is long enough for a new link to come up and be measured as clean.
	settle = 10 * time.Second
)

// Epoch is when every mesh starts.
var Epoch = time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC)

// Mesh is some nodes on one clock, and which of them hear each other.
type Mesh struct {
	Clock *clock.Clock

	t       testing.TB
	nodes   []*Node
	audible map[direction]bool
}

type direction struct{ from, to *Node }

// NewMesh returns a mesh with no nodes.
func NewMesh(t testing.TB) *Mesh {
	return &Mesh{Clock: clock.New(Epoch), t: t, audible: map[direction]bool{}}
}

// SetAudible says whether one node's frames reach another.
func (m *Mesh) SetAudible(from, to *Node, audible bool) { m.audible[direction{from, to}] = audible }

// Join wires each node to the next, and waits for the links to settle.
func (m *Mesh) Join(chain ...*Node) {
	m.t.Helper()
	for i, n := range chain[1:] {
		m.SetAudible(chain[i], n, true)
		m.SetAudible(n, chain[i], true)
	}
	m.Run(settle)
	for i, n := range chain[1:] {
		chain[i].LinkTo(n)
		n.LinkTo(chain[i])
	}
}

// Cut stops the frames between two nodes, without telling either.
func (m *Mesh) Cut(a, b *Node) {
	m.SetAudible(a, b, false)
	m.SetAudible(b, a, false)
}

// Run lets time pass.
func (m *Mesh) Run(d time.Duration) {
	end := m.Clock.Now().Add(d)
	for {
		for _, n := range m.nodes {
			m.carryOut(n)
		}
		next := m.Clock.Deadline()
		if next.IsZero() || next.After(end) {
			m.Clock.Advance(end)
			return
		}
		m.Clock.Advance(next)
		m.Clock.Fire()
	}
}

// carryOut does a driver's work on a node's actions.
func (m *Mesh) carryOut(n *Node) {
	for _, r := range n.Out.Routes {
		if n.Kernel[r.Destination] = r; r.Via == (output.Station{}) {
			delete(n.Kernel, r.Destination)
		}
	}
	for _, p := range n.Out.Packets {
		n.TUN = append(n.TUN, slices.Clone(p))
	}
	for _, f := range n.Out.Frames {
		for _, to := range m.nodes {
			if addressed := f.To.MAC.IsGroup() || f.To.MAC == to.Station.MAC; addressed && m.audible[direction{n, to}] {
				payload := slices.Clone(f.Payload)
				m.Clock.After(Latency, func() { to.Receive(n, f.Type, payload) })
			}
		}
	}
	n.Out.Reset()
}

// Receive hands the node a frame, as if a neighbour had sent it.
func (n *Node) Receive(from *Node, etherType wire.EtherType, payload []byte) {
	if etherType != wire.EtherMesh {
		n.Plain = append(n.Plain, payload)
		return
	}
	n.LastFrame = slices.Clone(payload)
	switch kind, frame, err := wire.Open(payload); {
	case err != nil:
		n.mesh.t.Errorf("%s was sent an unreadable frame: %v", n.Name, err)
	case kind != wire.KindData:
		n.Links.Receive(from.Station, kind, frame)
	case n.top >= Forward:
		n.receiver.Frame(from.Station, frame)
	}
}
