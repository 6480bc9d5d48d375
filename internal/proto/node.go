// Package proto is one mesh node as a pure state machine. A driver tells it
// what happened and when, and then carries out its Actions and calls Tick by its
// Deadline. It has no socket, goroutine or clock, and given the same seed and
// events it does the same things, in the daemon as in the simulator.
package proto

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/witness"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Config is what a node starts from.
type Config struct {
	Key      *identity.Key
	Settings Settings
	Saved    Saved
	// Seed makes all the node's nonces and choices. A real node needs a secret, fresh one.
	Seed [32]byte
}

// Node is a mesh node. Its methods must not be called concurrently, and keep
// none of the byte slices that they are given.
type Node struct {
	env      link.Env
	clock    *clock.Clock
	out      *output.Actions
	id       wire.NodeID
	settings Settings

	links   *link.Table
	trust   *trust.Table
	witness *witness.Witness
	policy  route.Policy // of the default class
	// firstLink is when the node first had a neighbour.
	firstLink time.Time

	self
	directory
	claims
	floods
	holding
	wrapping
	classes
	strategies
	cooperation
	salvaging
	atlas  atlas
	traces []*Trace
}

// New returns a node that has no interface yet.
func New(now time.Time, c Config) *Node {
	n := &Node{clock: clock.New(now), out: new(output.Actions), id: c.Key.ID(), settings: c.Settings}
	n.env = link.Env{
		Keys: identity.NewKeyring(c.Key, c.Settings.MeshKey), Clock: n.clock, Out: n.out,
		Rand: rand.New(rand.NewChaCha8(c.Seed)),
	}
	n.links = link.NewTable(n.env, handler{n})
	n.trust = trust.NewTable(c.Settings.Trust)
	n.trust.Restore(now, c.Saved.Trust)
	n.startCooperation()
	n.witness = witness.New(n.env, n.links, n.trust, handler{n})
	n.startStrategies()
	n.setClasses()
	n.startDirectory()
	n.startHolding()
	n.startSelf(c.Saved)
	n.refreshLeaf()
	return n
}

// Actions returns what the node wants done. The driver resets it.
func (n *Node) Actions() *output.Actions { return n.out }

// Deadline returns when Tick is next due, or the zero time if never.
func (n *Node) Deadline() time.Time { return n.clock.Deadline() }

// Tick runs the timers that are due. The driver should first pass on what it
// has received, or a late process will take its own delay for the neighbours'.
func (n *Node) Tick(now time.Time) {
	n.clock.Advance(now)
	n.clock.Fire()
}

// AddInterface starts using an interface, or starts afresh on one that has changed.
func (n *Node) AddInterface(now time.Time, i link.Interface) {
	n.clock.Advance(now)
	n.links.AddInterface(i)
}

// RemoveInterface stops using an interface.
func (n *Node) RemoveInterface(now time.Time, id output.InterfaceID) {
	n.clock.Advance(now)
	n.links.RemoveInterface(id)
}

// Receive handles a meshd frame that was broadcast or addressed to this node.
func (n *Node) Receive(now time.Time, from output.Station, payload []byte) {
	n.clock.Advance(now)
	kind, frame, err := wire.Open(payload)
	switch {
	case err != nil:
		n.out.Drop(output.Unreadable(err))
	case from.MAC.IsGroup():
		n.out.Drop(output.Malformed)
	case kind == wire.KindData:
		n.onData(from, frame)
	default:
		n.links.Receive(from, kind, frame)
	}
}

// Resume tells the node that it has been suspended. Its neighbours may have
// gone, and what it missed blames nobody.
func (n *Node) Resume(now time.Time) {
	n.clock.Advance(now)
	n.witness.Gap()
	n.links.Resume()
}

// Leave tells the neighbours that the node is stopping, so that they reroute at once.
func (n *Node) Leave(now time.Time) {
	n.clock.Advance(now)
	n.priced.Flush()
	n.links.Leave()
}

// SetRelaying says whether the host can forward packets. While it cannot, the
// node offers no routes; it still sends and receives its own traffic.
func (n *Node) SetRelaying(now time.Time, can bool) {
	n.clock.Advance(now)
	n.unable = !can
	n.refreshLeaf()
}

func (n *Node) refreshLeaf() {
	n.leaf = n.unable || n.settings.Leaf
	n.links.SetLeaf(n.leaf)
	n.reconsiderAll()
}

// Reconfigure changes the settings that can change while the node runs.
func (n *Node) Reconfigure(now time.Time, s Settings) {
	n.clock.Advance(now)
	old := n.settings
	s.Prefix4, s.Prefix6, s.MeshKey = old.Prefix4, old.Prefix6, old.MeshKey
	n.settings, n.trust.Settings, n.priced.Settings = s, s.Trust, s.Priced
	n.setClasses()
	if !slices.Equal(old.Accept, s.Accept) {
		for _, d := range n.destinations {
			n.updateClaims(d)
		}
		n.out.Changed |= output.TunPrefixes
	}
	n.community.Settings = s.Cooperation
	n.checkCertificate()
	n.judging.Within(0)
	n.refreshSelf()
	n.refreshLeaf()
	for _, d := range n.destinations {
		n.reconsider(d)
	}
}

// handler is the node as its links and its witness see it.
type handler struct{ *Node }

// foundingPeriod is how long after its first link a node takes new neighbours as having been there all along.
const foundingPeriod = 3 * time.Second

func (h handler) LinkUp(l *link.Link) {
	now := h.clock.Now()
	if h.firstLink.IsZero() {
		h.firstLink = now
		h.introduce()
	}
	h.trust.Meet(now, l.ID, l.MAC, now.Sub(h.firstLink) < foundingPeriod)
	h.out.Log(slog.LevelInfo, "neighbour found", linkAttrs(l)...)
	h.community.Arrive(now, l.ID)
	if h.untold = true; !h.links.OnAir() {
		h.hellos = 0
	}
	h.judging.Within(0)
	if h.state.Enforcing && len(h.state.Foes) > 0 || len(h.state.Relieved) > 0 {
		l.Deliver(h.state)
	}
	h.catchUp(l)
}

func (h handler) LinkChanged(l *link.Link) { h.reconsiderVia(l) }

func (h handler) LinkDown(l *link.Link) {
	h.out.Log(slog.LevelInfo, "neighbour lost", linkAttrs(l)...)
	h.witness.LinkDown(l)
	if h.links.To(l.ID) == nil {
		h.community.Depart(h.clock.Now(), l.ID)
		h.judging.Within(0)
	}
	h.reconsiderVia(l)
}

func linkAttrs(l *link.Link) []slog.Attr {
	return []slog.Attr{output.Node("id", l.ID), slog.String("mac", l.MAC.String()), slog.String("interface", l.InterfaceName())}
}

func (h handler) Message(from *link.Link, m wire.Message) {
	switch m := m.(type) {
	case *wire.Hello:
		h.onHello(from, m)
	case *wire.Request:
		h.onRequest(from, m)
	case *wire.Reply:
		h.onReply(from, m)
	case *wire.Fetch:
		h.onFetch(from, m)
	case *wire.Update:
		h.onUpdate(from, m)
	case *wire.Broken:
		h.onBroken(from, m)
	case *wire.SelfState:
		h.onSelfState(from, m)
	case *wire.Found:
		h.priced.Found(from, m)
	case *wire.Signal:
		h.split.Signal(from, m)
	default:
		h.witness.Handle(from, m)
	}
}

func (h handler) Cloned(s output.Station) { h.reportClone(slog.String("mac", s.MAC.String())) }

func (h handler) Onward(target wire.NodeID) (*link.Link, int) {
	if d := h.byID[target]; d != nil && d.Active != nil {
		return d.Active.Via, len(d.Active.Hops)
	}
	return nil, 0
}

func (h handler) Judged() {
	h.reconsiderAll()
	h.judging.Within(0)
}

func (h handler) Forwarded(from, to *link.Link, packets int) {
	if from != nil {
		h.community.Served(from.ID, packets)
	}
	if to != nil {
		h.community.ServedBy(to.ID, packets)
	}
	if !h.judging.Pending() {
		h.judging.Set(communityPeriod)
	}
}

func (h handler) Refuses(l *link.Link) bool { return h.leaf || h.community.Refuses(l.ID) }

func (h handler) Introduce(hello *wire.Hello) wire.Message {
	hello.Factor = h.trust.OwnFactor(h.clock.Now())
	h.noteRumours(hello) // its own suspicions outlast the window in this form
	return h.stateForHello()
}
