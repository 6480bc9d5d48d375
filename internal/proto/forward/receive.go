package forward

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/witness"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	// Frames from an origin that is not known yet wait for its statement.
	maxUnclaimed  = 256
	unclaimedWait = time.Second
	unclaimedPoll = 10 * time.Millisecond
)

var (
	introductionRate = clock.Rate{PerSecond: 5, Burst: 1}
	newStreamRate    = clock.Rate{PerSecond: 200, Burst: 200}
	busyRate         = clock.Rate{PerSecond: 0.5, Burst: 1}
)

// Receiver handles the data frames that are sent to this node.
type Receiver struct {
	env       link.Env
	below     Layers
	forwarder *Forwarder
	accepts   *acceptCheck

	inboxes       map[*peers.Peer]*stream.Inbox
	unclaimed     []unclaimed
	introductions clock.Buckets[wire.NodeID]
	complaints    clock.Buckets[wire.StreamID]
	newStreams    clock.Buckets[*link.Link]
}

type unclaimed struct {
	from  output.Station
	frame []byte
	until time.Time
}

// NewReceiver returns a receiver, which may use the forwarder's routes to challenge an origin.
func NewReceiver(f *Forwarder) *Receiver {
	r := &Receiver{env: f.env, below: f.below, forwarder: f, accepts: newAcceptCheck(f), inboxes: map[*peers.Peer]*stream.Inbox{}}
	f.below.Port.Receiver = portEvents{r}
	return r
}

// Forget drops the streams from a peer.
func (r *Receiver) Forget(p *peers.Peer) {
	if inbox := r.inboxes[p]; inbox != nil {
		r.below.Port.Close(inbox)
		delete(r.inboxes, p)
	}
}

// Receipt answers a question about one of an origin's streams. It reports false if there is no such stream.
func (r *Receiver) Receipt(origin wire.NodeID, q wire.Question) (wire.ReceiptBitmap, bool) {
	return r.inboxes[r.below.Peers.ByID(origin)].Receipt(q)
}

// Frame relays or unwraps an opened frame of wire.KindData.
func (r *Receiver) Frame(station output.Station, frame []byte) {
	self, from := r.below.Self.ID(), r.below.Links.At(station)
	data, err := wire.ParseData(frame)
	switch {
	case from == nil:
		r.env.Out.Drop(output.Stranger)
		return
	case err != nil:
		r.env.Out.Drop(output.Malformed)
		return
	case data.Loops():
		r.env.Out.Drop(output.BadRoute)
		return
	}
	i := data.Index(self)
	if i < 1 || data.Node(i-1) != from.ID {
		r.env.Out.Drop(output.Misrouted)
		return
	}
	from.Use()
	if i < data.Hops() {
		r.relay(from, &data, i, frame)
		return
	}
	if data.Target != self { // a target answers only for the frames that it finds genuine
		r.below.Witness.Received(witness.Packet{Data: &data}, from)
	}
	if data.Pair != 0 {
		if refused := data.Target != self && r.below.Service.Refuses(from); refused || !r.below.Strategies.SegmentEnds(&data, frame) {
			// The manager before is told to repair the segment, and will find that it cannot.
			r.below.Routes.Onward(from, wire.NodeID{}, func() wire.Route { return data.Route(i) })
		}
	}
	if data.Target == self && !r.unwrap(from, &data) {
		r.awaitOrigin(from, &data, frame)
	}
}

// relay passes on a frame whose source route has reached this node after i hops.
func (r *Receiver) relay(from *link.Link, data *wire.Data, i int, frame []byte) {
	next := r.onward(from, data, i)
	if next != nil && len(frame) > next.MTU() {
		r.env.Out.Drop(output.Oversized)
		return
	}
	if r.below.Witness.Received(witness.Packet{Data: data}, from); next == nil {
		return
	}
	r.env.Out.SendCopy(next.Station, wire.EtherMesh, frame)
	r.env.Out.Count(output.WrappedRelayed)
	if data.Pair != 0 && next.ID != data.Target { // a segment's managers see no ratings, so they must be told of a busy relay
		if busy, _ := r.below.Service.Treatment(next.ID); busy && r.complaints.Allow(r.env.Clock.Now(), data.Stream, busyRate) {
			from.Deliver(&wire.Broken{Route: data.Route(i).Reversed(), Next: next.ID, Busy: true})
		}
	}
	r.below.Strategies.Relayed(data, from.ID, next.ID)
	r.below.Witness.Sent(witness.Packet{Data: data}, witness.Course{
		Via: next, Target: data.Target, Unwatched: next.Medium().SparseAcks && data.OnlyAcknowledges(),
	})
}

// onward returns the link on which a frame goes on, or nil. Its origin is told of a missing link,
// unless an update will bring it the repaired route, or the frame is only an acknowledgement.
func (r *Receiver) onward(from *link.Link, data *wire.Data, i int) *link.Link {
	m, next := from.Medium(), data.Node(i+1)
	kept := m.LocalRepair && data.Routed() && r.below.Routes.Follow(from, data, i)
	if l := r.below.Links.To(next); (l == nil || !l.Up()) && (kept || m.SparseAcks && data.OnlyAcknowledges()) {
		r.env.Out.Drop(output.NoRoute)
		return nil
	}
	return r.below.Routes.Onward(from, next, func() wire.Route { return data.Route(i) })
}

// unwrap handles a data frame at its target. It reports false if the origin is unknown.
func (r *Receiver) unwrap(from *link.Link, data *wire.Data) bool {
	origin, now := r.below.Peers.ByID(data.Origin), r.env.Clock.Now()
	if origin == nil {
		return false
	}
	inbox := r.inboxes[origin]
	if inbox == nil {
		inbox = new(stream.Inbox)
		r.inboxes[origin] = inbox
	}
	if !r.below.Port.Knows(inbox, data) && !r.newStreams.Allow(now, from, newStreamRate) {
		r.env.Out.Drop(output.RateLimited)
		return true
	}
	in, opened := r.below.Port.Accept(inbox, origin, from, data)
	if in == nil {
		return true
	}
	r.below.Witness.Received(witness.Packet{Data: data}, from)
	content, err := wire.ParseContent(opened.Content)
	if err != nil {
		r.env.Out.Drop(output.Unreadable(err))
		return true
	}
	origin.Use(now)
	r.env.Out.Count(output.WrappedDelivered)
	if opened.Encrypted || !content.Private() || r.takesUnencrypted(origin) {
		r.consume(origin, from, in, &content)
	}
	return true
}

// consume hands each part of a content to whoever it is for.
func (r *Receiver) consume(origin *peers.Peer, from *link.Link, in *stream.In, c *wire.Content) {
	r.below.Port.Handshake(in, origin, c)
	r.below.Strategies.Received(in, from.ID, c)
	if len(c.PathChange) > 0 {
		if change, err := wire.ParsePathChange(c.PathChange); err == nil {
			r.below.Routes.PathChanged(r.below.Routes.To(origin), change)
		} else {
			r.env.Out.Drop(output.Unreadable(err))
		}
	}
	if c.Unaccepted.IsValid() {
		r.accepts.notice(origin, c.Unaccepted)
	}
	if len(c.Datagram) > 0 {
		r.env.Out.Datagrams = append(r.env.Out.Datagrams, output.Datagram{From: origin.ID, Payload: slices.Clone(c.Datagram)})
	}
	if packet := r.below.Port.Join(in, c); len(packet) > 0 && r.admits(origin, packet) && r.below.Strategies.Deliver(in, c) {
		r.env.Out.Deliver(packet)
	}
}

// admits reports whether an unwrapped packet is for this node, a group that it has joined or
// a network behind it, and comes from where its origin is believed to be.
func (r *Receiver) admits(origin *peers.Peer, packet []byte) bool {
	p, ok := ip.Parse(packet)
	switch {
	case !ok || !p.Whole():
		r.env.Out.Drop(output.Malformed)
	case p.Dst.IsMulticast():
		if r.below.Multicast.Admits(origin, &p) {
			return true
		}
	case !r.below.Self.Reaches(p.Dst):
		r.env.Out.Drop(output.NotAccepted)
		r.below.Self.Defend(10 * time.Second) // the origin has missed a change
	case r.below.Self.Holds(p.Src) || !r.below.Peers.Reaches(origin, p.Src):
		r.env.Out.Drop(output.NotAccepted)
		r.accepts.dropped(origin, p.Src)
	case r.below.Plan.OffLimits(p.Dst) && r.forwarder.Returns.outside(p.Dst):
		r.env.Out.Drop(output.OffLimits)
		r.forwarder.refuseByMesh(&p, ip.Prohibited)
	default:
		r.accepts.admitted(origin, p.Dst)
		r.forwarder.Returns.left(origin, &p)
		return true
	}
	return false
}

// awaitOrigin keeps a frame while its origin's statement is fetched. That is
// needed when a relay answered the origin's request, or this node has restarted.
func (r *Receiver) awaitOrigin(from *link.Link, data *wire.Data, frame []byte) {
	if len(r.unclaimed) == maxUnclaimed {
		r.env.Out.Drop(output.HoldFull)
		return
	}
	now := r.env.Clock.Now()
	if data.Pair == 0 && r.introductions.Allow(now, data.Origin, introductionRate) && r.newStreams.Allow(now, from, newStreamRate) {
		r.below.Routes.Fetch(from, wire.Fetch{Route: data.Route(data.Hops()).Reversed()})
	}
	if len(r.unclaimed) == 0 {
		r.env.Clock.After(unclaimedPoll, r.retryUnclaimed)
	}
	r.unclaimed = append(r.unclaimed, unclaimed{from.Station, slices.Clone(frame), now.Add(unclaimedWait)})
}

func (r *Receiver) retryUnclaimed() {
	r.unclaimed = slices.DeleteFunc(r.unclaimed, func(u unclaimed) bool {
		from := r.below.Links.At(u.from)
		if data, err := wire.ParseData(u.frame); err == nil && from != nil && r.env.Clock.Now().Before(u.until) {
			return r.unwrap(from, &data)
		}
		r.env.Out.Drop(output.Stranger)
		return true
	})
	if len(r.unclaimed) > 0 {
		r.env.Clock.After(unclaimedPoll, r.retryUnclaimed)
	}
}
