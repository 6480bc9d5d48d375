package multicast

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const (
	maxFlows          = 1024
	maxFlowsPerOrigin = 32
	// flowLife is how long a flow is kept without a packet. It spans more than two surveys.
	flowLife = 75 * time.Second
	// streamDrift is how far an origin's sequence number may pass a stream's. Each restart takes it farther.
	streamDrift = local.SeqPerSecond / 2
)

type flowKey struct {
	origin wire.NodeID
	group  netip.Addr
}

func keyOf(f wire.GroupFlow) flowKey { return flowKey{f.Origin, f.Group} }

// flow is what a node knows of one origin's packets to one group.
type flow struct {
	wire.GroupFlow
	r      *Router
	origin *peers.Peer // nil if that is this node
	source *source     // nil if it is not
	closed bool

	seen    identity.Window
	latest  uint32
	heard   time.Time     // when the latest packet came
	pace    time.Duration // how long after the one before
	packets map[uint32]*packet
	gaps    []gap
	tree

	queue                   []*packet // that wait for the relay timer, in the order that they came
	relay, interest, repeat *clock.Timer
	interests               clock.Bucket
}

// table is the open flows, their kept packets, and what is remembered of the closed ones.
type table struct {
	byKey     map[flowKey]*flow
	flows     []*flow   // oldest first
	kept      []*packet // oldest first
	histories map[wire.NodeID]*history
}

// history keeps one origin's closed flows from being played again. It lasts as long as the origin is known.
type history struct {
	ends  []flowEnd
	floor wire.SeqNo // of the streams that ends had no room for, the highest
}

type flowEnd struct {
	wire.GroupFlow
	next uint64
}

// firstFresh returns the lowest number that may be taken of a flow which is not open. It reports false if none may.
func (r *Router) firstFresh(id wire.GroupFlow, origin *peers.Peer) (uint64, bool) {
	open, h := r.byKey[keyOf(id)], r.histories[id.Origin]
	earlierRun := origin.Standing().Seq > id.Stream && origin.Standing().Seq-id.Stream > streamDrift
	if earlierRun || open != nil && open.Stream > id.Stream {
		return 0, false
	}
	if h == nil {
		return 0, true
	}
	i := slices.IndexFunc(h.ends, func(e flowEnd) bool { return e.Group == id.Group })
	switch {
	case i < 0:
		return 0, id.Stream > h.floor
	case h.ends[i].Stream == id.Stream:
		return h.ends[i].next, true
	}
	return 0, id.Stream > h.ends[i].Stream
}

// open starts a flow from a number on, in place of any earlier one from its origin to its group.
func (r *Router) open(id wire.GroupFlow, origin *peers.Peer, first uint64) *flow {
	if earlier := r.byKey[keyOf(id)]; earlier != nil {
		r.close(earlier)
	}
	r.makeRoom(id.Origin)
	f := &flow{GroupFlow: id, r: r, origin: origin, seen: identity.WindowFrom(first), packets: map[uint32]*packet{}}
	c := r.env.Clock
	f.relay, f.interest, f.repeat = c.NewTimer(f.relayQueued), c.NewTimer(f.sayInterest), c.NewTimer(f.repeatLatest)
	r.byKey[keyOf(id)], r.flows = f, append(r.flows, f)
	return f
}

// makeRoom closes the idlest flow of an origin that has its share, or else of a table that is full.
// There, flows that nobody here wants go first.
func (r *Router) makeRoom(origin wire.NodeID) {
	rivals := slices.DeleteFunc(slices.Clone(r.flows), func(f *flow) bool { return f.Origin != origin })
	if len(rivals) < maxFlowsPerOrigin {
		if len(r.flows) < maxFlows {
			return
		}
		r.env.Troubles.Report(trouble.Full{Table: trouble.MulticastFlows, Size: maxFlows}, trouble.Overflow)
		if rivals = slices.DeleteFunc(slices.Clone(r.flows), func(f *flow) bool { return f.wanted }); len(rivals) == 0 {
			rivals = r.flows
		}
	}
	r.env.Out.Drop(output.TableFull)
	r.close(slices.MinFunc(rivals, func(a, b *flow) int { return a.heard.Compare(b.heard) }))
}

func (r *Router) close(f *flow) {
	f.closed = true
	for _, timer := range []*clock.Timer{f.relay, f.interest, f.repeat} {
		timer.Stop()
	}
	for _, p := range f.packets {
		p.stop()
	}
	delete(r.byKey, keyOf(f.GroupFlow))
	r.flows = slices.DeleteFunc(r.flows, func(other *flow) bool { return other == f })
	if f.source != nil {
		f.source.call.Stop()
		return
	}
	if r.histories[f.Origin] == nil {
		r.histories[f.Origin] = new(history)
	}
	r.histories[f.Origin].add(flowEnd{f.GroupFlow, f.seen.Next()})
}

func (h *history) add(end flowEnd) {
	h.ends = append(slices.DeleteFunc(h.ends, func(e flowEnd) bool { return e.Group == end.Group }), end)
	if len(h.ends) > maxFlowsPerOrigin {
		h.floor, h.ends = max(h.floor, h.ends[0].Stream), slices.Delete(h.ends, 0, 1)
	}
}

func (r *Router) closeIf(gone func(*flow) bool) {
	for _, f := range slices.Clone(r.flows) {
		if gone(f) {
			r.close(f)
		}
	}
}

func (r *Router) expireFlows() {
	r.closeIf(func(f *flow) bool { return r.env.Clock.Since(f.heard) > flowLife })
}

// Forget drops all that is known of a peer's flows.
func (r *Router) Forget(p *peers.Peer) {
	r.closeIf(func(f *flow) bool { return f.origin == p })
	delete(r.histories, p.ID)
}
