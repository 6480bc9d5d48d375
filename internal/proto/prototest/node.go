package prototest

import (
	"crypto/sha256"
	"math/rand/v2"
	"net/netip"
	"testing"

	"meshd/internal/identity"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/flood"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/inspect"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const mtu = 1500

// Node is the layers up to some Layer. Those above it are nil, and the news for them is recorded.
type Node struct {
	inspect.Layers
	Inspector *inspect.Inspector

	Name    string
	ID      wire.NodeID
	Station output.Station // as its neighbours see it
	Out     *output.Actions

	// What the node has done to its host, as of the last Run.
	Kernel map[netip.Addr]output.Route
	TUN    [][]byte

	// What has reached the node.
	Messages  []wire.Message
	Plain     [][]byte // IP packets, which a kernel would take
	LastFrame []byte   // the latest meshd frame

	// The news that its layers have sent up.
	Announcements    int          // statements that local wanted flooded
	Clones           int          // stations that proved to hold its key
	TreatmentChanges int          // by neighbours
	Copies           []flood.Copy // usable copies of requests
	Outdated         []wire.NodeID

	mesh      *Mesh
	top       Layer
	responder *discovery.Responder
	receiver  *forward.Receiver
}

// Node adds a node that has the layers up to top. It floods nothing unless the test causes that.
func (m *Mesh) Node(name string, top Layer) *Node {
	serial := byte(len(m.nodes) + 1)
	n := &Node{
		Name: name, ID: ID(name), Station: output.Station{Interface: Port, MAC: wire.MAC{2, 0, 0, 0, 0, serial}},
		Out: new(output.Actions), Kernel: map[netip.Addr]output.Route{}, mesh: m, top: top,
	}
	n.build(link.Env{
		Keys: identity.NewKeyring(Key(name), nil), Clock: m.Clock, Out: n.Out, Troubles: trouble.NewBoard(m.Clock, n.Out),
		Rand: rand.New(rand.NewChaCha8(sha256.Sum256([]byte{serial}))),
	})
	n.Links.AddInterface(link.Interface{ID: Port, Name: "eth0", MAC: n.Station.MAC, MTU: mtu})
	m.nodes = append(m.nodes, n)
	return n
}

// LinkTo returns the node's link to a neighbour, and fails the test if there is none.
func (n *Node) LinkTo(neighbor *Node) *link.Link {
	n.mesh.t.Helper()
	l := n.Links.At(neighbor.Station)
	if l == nil {
		n.mesh.t.Fatalf("%s has no link to %s", n.Name, neighbor.Name)
	}
	return l
}

// Tell delivers a message to a neighbour, and waits a Moment.
func (n *Node) Tell(neighbor *Node, m wire.Message) {
	n.mesh.t.Helper()
	n.LinkTo(neighbor).Deliver(m)
	n.mesh.Run(Moment)
}

// Addr returns the node's IPv4 address.
func (n *Node) Addr() netip.Addr { return n.Self.Addresses()[0] }

// Dropped returns how often the node has dropped something for a reason.
func (n *Node) Dropped(why output.Reason) int { return int(n.Out.Counters.Dropped[why]) }

// Counted returns how often an event has happened at the node.
func (n *Node) Counted(what output.Event) int { return int(n.Out.Counters.Events[what]) }

// Received returns the messages of one type that have reached a node, oldest first.
func Received[M wire.Message](n *Node) (list []M) {
	for _, m := range n.Messages {
		if m, ok := m.(M); ok {
			list = append(list, m)
		}
	}
	return list
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
