// Package proto is one mesh node as a pure state machine. A driver tells it
// what happened and when, and then carries out its Actions and calls Tick by its
// Deadline. It has no socket, goroutine or clock, and given the same seed and
// events it does the same things, in the daemon as in the simulator.
//
// The node itself only joins its layers, which are the packages below this one.
package proto

import (
	"io"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/directory"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/inspect"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/stream"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Config is what a node starts from.
type Config struct {
	Key      *identity.Key
	Settings Settings
	Saved    Saved
	// Version is the program's, for other nodes to list.
	Version string
	// Seed makes all the node's nonces and choices. A real node needs a secret, fresh one.
	Seed [32]byte
	// Entropy gives the ephemeral keys of sessions. They do not come from Seed, since whoever
	// read that from a real node's memory could make all the past ones again.
	Entropy io.Reader
	// Disclose, if set, is shown the content of each frame that the node encrypts. It lets a simulator follow its packets.
	Disclose stream.Discloser
	// Genuine, if set, stands in for identity.Genuine. It lets a simulator check each signature once for all its nodes.
	Genuine func(*wire.Statement) bool
	// NoDirectory has neighbours take the node for one of the first release, which exchanges no records.
	// It lets a simulator hold a mesh for whose copies of the directory it has no room.
	NoDirectory bool
}

// Saved is what a node wants back after a restart. It works without.
type Saved struct {
	// Seq is above every sequence number that the node has used.
	Seq wire.SeqNo
	// Choice is which of its derived IPv4 addresses it holds, and Settled whether it has for a while.
	Choice  uint32
	Settled bool
	Trust   []trust.Saved
	// Names says which key held each name.
	Names []directory.HeldName
}

// Node is a mesh node. Its methods must not be called concurrently, and keep
// none of the byte slices that they are given.
type Node struct {
	clock *clock.Clock
	out   *output.Actions

	layers    inspect.Layers
	responder *discovery.Responder
	receiver  *forward.Receiver
	observer  *forward.Observer
	salvager  *forward.Salvager
	inspector *inspect.Inspector
	prefixes  routing.PrefixCheck

	version wire.Release
	sweeper *clock.Timer
	// A node relays for nobody if it is told not to, or if its host cannot forward.
	leaf, unable bool
	noDirectory  bool
}

// Actions returns what the node wants done. The driver resets it.
func (n *Node) Actions() *output.Actions { return n.out }

// Glossary returns what the node's abridged frames cite. The caller must not change it.
func (n *Node) Glossary() *wire.Glossary { return &n.layers.Links.Glossary }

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
	n.layers.Links.AddInterface(i)
}

// SetSpeed takes a change of an interface's speed. See link.Interface.
func (n *Node) SetSpeed(now time.Time, id output.InterfaceID, speed wire.Speed, fixed bool) {
	n.clock.Advance(now)
	n.layers.Links.SetSpeed(id, speed, fixed)
}

// RemoveInterface stops using an interface.
func (n *Node) RemoveInterface(now time.Time, id output.InterfaceID) {
	n.clock.Advance(now)
	n.layers.Links.RemoveInterface(id)
}

// Resume tells the node that it has been suspended. Its neighbours may have
// gone, and what it missed blames nobody.
func (n *Node) Resume(now time.Time) {
	n.clock.Advance(now)
	n.layers.Witness.Gap()
	n.layers.Port.Resume()
	n.layers.Sessions.Resume()
	n.layers.Links.Resume()
}

// Leave tells the neighbours that the node is stopping, so that they reroute at once.
func (n *Node) Leave(now time.Time) {
	n.clock.Advance(now)
	n.layers.Strategies.Flush()
	n.layers.Self.Leave()
	n.layers.Directory.Leave()
	n.layers.Links.Leave()
}

// Save returns what should survive a restart.
func (n *Node) Save(now time.Time) Saved {
	n.clock.Advance(now)
	own := n.layers.Self.Save()
	return Saved{Seq: own.Seq, Choice: own.Choice, Settled: own.Settled, Trust: n.layers.Trust.Save(now), Names: n.layers.Directory.Save()}
}

// Uplink says what the host reaches outside the mesh.
type Uplink = local.Uplink

// SetUplink tells the node which of its prefixes it may announce.
func (n *Node) SetUplink(now time.Time, u Uplink) {
	n.clock.Advance(now)
	if plan := n.layers.Plan; !slices.Equal(plan.Local, u.Local) {
		plan.Local = u.Local
		n.layers.Peers.PlanChanged()
	}
	n.layers.Self.SetUplink(u)
	n.layers.Seeker.ReviewUplink()
}

// SetUpstream tells a gateway of addresses beyond its uplink that should answer a ping. The node keeps the slice.
func (n *Node) SetUpstream(addresses []netip.Addr) { n.layers.Forwarder.Returns.Upstream = addresses }

// SetGroups tells the node which multicast groups the host has joined on the mesh.
func (n *Node) SetGroups(now time.Time, groups []netip.Addr) {
	n.clock.Advance(now)
	n.layers.Multicast.SetGroups(groups)
}

// SetLowBattery makes the node ask its neighbours to go round it where they can.
func (n *Node) SetLowBattery(now time.Time, low bool) {
	n.clock.Advance(now)
	n.layers.Service.SetLowBattery(low)
}

// Relaying is how the host treats other nodes' plain packets. The zero value says that its kernel forwards them.
type Relaying struct {
	// Bypass4 and Bypass6 say that a family's packets reach the TUN straight from the links, for the node to forward.
	Bypass4, Bypass6 bool
	// Unable says that they are lost. The node then offers no routes, but still sends and receives its own traffic.
	Unable bool
}

// SetRelaying tells the node what the host does.
func (n *Node) SetRelaying(now time.Time, r Relaying) {
	n.clock.Advance(now)
	n.layers.Forwarder.SetBypass(r.Bypass4, r.Bypass6)
	n.layers.Witness.Gap() // what the kernel dropped until now blames nobody
	n.unable = r.Unable
	n.refreshLeaf()
}

// SetTapped says whether the taps work. While they do not, the node wraps its own
// packets, since nothing could prove that plain ones arrive.
func (n *Node) SetTapped(now time.Time, tapped bool) {
	n.clock.Advance(now)
	n.layers.Routes.SetTapped(tapped)
}

func (n *Node) refreshLeaf() {
	n.layers.Self.SetLeaf(n.leaf || n.unable)
	n.layers.Links.SetLeaf(n.leaf || n.unable)
	n.layers.Routes.ReselectBusy()
	n.layers.Multicast.Review()
}

// Reconfigure changes the settings that can change while the node runs.
func (n *Node) Reconfigure(now time.Time, s Settings) {
	n.clock.Advance(now)
	l := &n.layers
	n.leaf, l.Trust.Settings, l.Rater.Required, l.Routes.Settings, l.Seeker.Retries = s.Leaf, s.Trust, s.RequiredTrust, s.routing(), s.Retries
	l.Strategies.Configure(s.Priced)
	l.Classes.Configure(s.Classes, s.Default)
	if !slices.Equal(l.Plan.Accept, s.Accept) || l.Plan.SharesUplink != s.ShareUplink {
		l.Plan.Accept, l.Plan.SharesUplink = s.Accept, s.ShareUplink
		l.Peers.PlanChanged()
	}
	l.Service.Configure(s.Cooperation)
	l.Self.Configure(s.local(n.version))
	l.Seeker.ReviewUplink()
	n.refreshLeaf()
	for _, p := range l.Peers.All() {
		l.Routes.Reselect(l.Routes.To(p))
	}
}
