// Package multicast carries IP multicast to the nodes that have joined its group.
//
// The first packet of a flow is flooded as in RFC 6621, with duplicate detection and a reduced
// set of relays (flood.go). Each node takes a neighbour that it heard as its parent, and later
// packets go only down the branches of that tree that lead to a listener (tree.go). A node asks
// its parent for what it missed (repair.go). Now and then the origin floods a packet again, as a
// survey: a node that its parent has failed then takes another.
//
// Only packets cause frames, so a mesh in which nobody sends is silent.
package multicast

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	// joinWait is how long a packet waits for a listener whose join is still on its way.
	joinWait = 500 * time.Millisecond
	// largestPacket is mesh0's MTU.
	largestPacket = 1500
)

// Host is what the layer asks of the rest of the node.
type Host struct {
	// Listeners returns the other nodes that have joined a group.
	Listeners func(group netip.Addr) []*peers.Peer
	// Copy sends a packet to one listener, encrypted from end to end.
	Copy func(packet []byte, to *peers.Peer)
}

// Router sends, relays and delivers one node's multicast.
type Router struct {
	env   link.Env
	links *link.Table
	self  *local.Self
	peers *peers.Table
	host  Host

	groups []netip.Addr // that the host has joined, in order
	table
	sender
	rations rations
	parts   reassembly
	serial  uint16 // of the last record that was sent in parts
	sweeper *clock.Timer
	offerer *clock.Timer
}

// New returns a router that has joined no group.
func New(links *link.Table, self *local.Self, known *peers.Table, host Host) *Router {
	r := &Router{
		env: links.Env, links: links, self: self, peers: known, host: host,
		table: table{byKey: map[flowKey]*flow{}, histories: map[wire.NodeID]*history{}}, parts: reassembly{},
	}
	r.sweeper, r.offerer = r.env.Clock.NewTimer(r.sweep), r.env.Clock.NewTimer(r.offerHeld)
	return r
}

// SetGroups takes the groups that the host has joined. It ignores those that a kernel joins by itself.
func (r *Router) SetGroups(groups []netip.Addr) {
	groups = slices.DeleteFunc(slices.Clone(groups), func(g netip.Addr) bool { return !ip.ProgramGroup(g) })
	slices.SortFunc(groups, netip.Addr.Compare)
	if groups = slices.Compact(groups); slices.Equal(groups, r.groups) {
		return
	}
	r.groups = groups
	r.self.SetGroups(groups)
	for _, p := range r.kept { // the program may have joined a moment before they came
		if r.env.Clock.Since(p.came) < joinWait {
			r.deliver(p)
		}
	}
	r.Review()
}

// Groups returns the groups that the host has joined, in order. The caller must not change the slice.
func (r *Router) Groups() []netip.Addr { return r.groups }

// Flows returns how many flows the node takes part in.
func (r *Router) Flows() int { return len(r.flows) }

// Admits reports whether the host is to have a packet: it has joined the group, and the packet comes from where its origin is believed to be.
func (r *Router) Admits(origin *peers.Peer, p *ip.Packet) bool {
	if !carried(p) || !r.joined(p.Dst) || r.self.Holds(p.Src) || !r.peers.Reaches(origin, p.Src) {
		r.env.Out.Drop(output.NotAccepted)
		return false
	}
	r.env.Out.Count(output.MulticastDelivered)
	return true
}

func carried(p *ip.Packet) bool { return ip.ProgramGroup(p.Dst) && !p.ManagesLink() }

func (r *Router) joined(group netip.Addr) bool {
	_, ok := slices.BinarySearchFunc(r.groups, group, netip.Addr.Compare)
	return ok
}

// listens reports whether the host takes a group's packets from the tree. One that wants encryption is sent copies instead.
func (r *Router) listens(group netip.Addr) bool {
	return r.joined(group) && !r.self.Statement().Abilities.Has(wire.WantsEncryption)
}

// deliver gives the host a packet that it listens for, once.
func (r *Router) deliver(p *packet) {
	f := p.flow
	if p.delivered || f.closed || f.source != nil || len(p.Payload) == 0 || !r.listens(f.Group) {
		return
	}
	p.delivered = true
	if inner, _ := ip.Parse(p.Payload); r.Admits(f.origin, &inner) {
		r.env.Out.Deliver(inner.Raw)
	}
}

// Review has each flow follow a change of the node's settings.
func (r *Router) Review() {
	for _, f := range r.flows {
		f.review()
	}
}

// LinkChanged takes the news that a link has stalled, recovered or gone.
func (r *Router) LinkChanged(l *link.Link) {
	if l.Closed() {
		delete(r.parts, l)
	}
	if best := r.links.To(l.ID); best == nil || !best.Up() {
		for _, f := range r.flows {
			f.lose(l.ID, best == nil)
		}
	}
}

// Handle takes a message from a neighbour.
func (r *Router) Handle(from *link.Link, m wire.Message) {
	switch m := m.(type) {
	case *wire.Multicast:
		r.receive(from, m)
	case *wire.Part:
		if whole := r.parts.add(from, m, r.env.Out); whole != nil {
			r.receive(from, whole)
		}
	case *wire.Interest:
		if f := r.byKey[keyOf(m.GroupFlow)]; f != nil && f.Stream == m.Stream {
			f.hearInterest(from, m.Branch)
		}
	}
}

// sweep drops the packets and flows that are too old. Its timer runs only while there are any.
func (r *Router) sweep() {
	r.expireHeld()
	r.expireKept()
	r.expireFlows()
	switch {
	case len(r.held)+len(r.kept) > 0:
		r.sweeper.Set(joinWait)
	case len(r.flows) > 0:
		r.sweeper.Set(flowLife / 4)
	}
}
