// Package rogue speaks meshd's protocol from a lab node that has no daemon, to
// load a daemon with what no honest neighbour would send.
package rogue

import (
	crand "crypto/rand"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/packet"

	"meshd/internal/identity"
	"meshd/internal/lab"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const (
	mtu = 1500
	// pulse is how late a timer may fire.
	pulse = 5 * time.Millisecond
)

// Rogue opens links as any node does, and forwards nothing.
type Rogue struct {
	radio   *lab.Radio
	conn    *packet.Conn
	running sync.WaitGroup

	mu    sync.Mutex
	links *link.Table
}

// Start starts a rogue on a node's first radio, which lasts until Stop. Asked
// for an address in claimed, it makes up a node behind itself that holds it.
func Start(node *lab.Node, claimed netip.Prefix) (*Rogue, error) {
	answers := &impersonator{claimed: claimed, madeUp: map[netip.Addr]*wire.Statement{}}
	r := &Rogue{radio: node.Radio(), links: newTable(node.MAC(), answers)}
	answers.self = r.links.Keys.ID()
	err := node.Do(func() error {
		iface, err := net.InterfaceByName(r.radio.Name)
		if err == nil {
			r.conn, err = packet.Listen(iface, packet.Datagram, int(wire.EtherMesh), nil)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%s: start a rogue: %w", node.Name, err)
	}
	r.running.Go(r.listen)
	return r, nil
}

// Stop silences the rogue.
func (r *Rogue) Stop() {
	r.conn.Close()
	r.running.Wait()
}

func newKey() *identity.Key {
	var seed identity.Seed
	crand.Read(seed[:])
	return identity.NewKey(seed)
}

func newTable(mac wire.MAC, handler link.Handler) *link.Table {
	env := link.Env{
		Keys: identity.NewKeyring(newKey(), nil), Clock: clock.New(time.Now()),
		Rand: rand.New(rand.NewPCG(rand.Uint64(), 0)), Out: new(output.Actions),
	}
	env.Troubles = trouble.NewBoard(env.Clock, env.Out)
	table := link.NewTable(env, handler)
	table.AddInterface(link.Interface{ID: 1, MAC: mac, MTU: mtu})
	return table
}

func (r *Rogue) listen() {
	buffer := make([]byte, mtu)
	for r.conn.SetReadDeadline(time.Now().Add(pulse)) == nil {
		n, from, err := r.conn.ReadFrom(buffer)
		r.act(func() {
			if kind, body, malformed := wire.Open(buffer[:max(n, 0)]); err == nil && malformed == nil && kind != wire.KindData {
				r.links.Receive(output.Station{Interface: 1, MAC: wire.MAC(from.(*packet.Addr).HardwareAddr)}, kind, body)
			}
			r.links.Clock.Fire()
		})
	}
}

func (r *Rogue) act(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.links.Clock.Advance(time.Now())
	f()
	for _, frame := range r.links.Out.Frames {
		_ = r.radio.Send(wire.Envelope{To: frame.To.MAC, Type: frame.Type, Payload: frame.Payload}) // a radio may lose any frame
	}
	r.links.Out.Reset()
}

// Linked reports whether a neighbour answers.
func (r *Rogue) Linked() (up bool) {
	r.act(func() { up = slices.ContainsFunc(r.links.All(), (*link.Link).Up) })
	return up
}

// Say broadcasts a message to the rogue's neighbours.
func (r *Rogue) Say(m wire.Message) { r.act(func() { r.links.Broadcast(m) }) }

// Request makes up a node behind the rogue, and returns its signed request for a route.
func (r *Rogue) Request(wanted netip.Addr) *wire.Request {
	origin := newKey()
	return &wire.Request{
		Origin: origin.State(wire.Statement{Seq: 1, Ask: &wire.Ask{Address: wanted}}),
		Path:   wire.Path{From: origin.ID()}.Then(hopTo(r.links.Keys.ID())),
	}
}

// Greeting returns the first frame of a made-up node, with a key and a MAC address of its own.
func Greeting() wire.Envelope {
	mac := wire.MAC{6}
	crand.Read(mac[1:])
	table := newTable(mac, new(impersonator))
	for len(table.Out.Frames) == 0 {
		table.Clock.Advance(table.Clock.Deadline())
		table.Clock.Fire()
	}
	frame := table.Out.Frames[0]
	return wire.Envelope{From: mac, To: frame.To.MAC, Type: frame.Type, Payload: slices.Clone(frame.Payload)}
}
