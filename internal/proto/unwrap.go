package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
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
)

type unclaimed struct {
	from  output.Station
	frame []byte
	until time.Time
}

type wrapping struct {
	unclaimed     []unclaimed
	introductions clock.Buckets[wire.NodeID]
	complaints    clock.Buckets[wire.StreamID]
	newStreams    clock.Buckets[*link.Link]
}

func (n *Node) onData(station output.Station, frame []byte) {
	from := n.links.At(station)
	data, err := wire.ParseData(frame)
	switch {
	case from == nil:
		n.out.Drop(output.Stranger)
		return
	case err != nil:
		n.out.Drop(output.Malformed)
		return
	case data.Loops():
		n.out.Drop(output.BadRoute)
		return
	}
	i := data.Index(n.id)
	if i < 1 || data.Node(i-1) != from.ID {
		n.out.Drop(output.Misrouted)
		return
	}
	n.witness.Received(witness.Packet{Data: &data}, from)
	switch {
	case i < data.Hops():
		n.relayData(from, &data, i, frame)
		return
	case data.Pair != 0 && (data.Target != n.id && handler{n}.Refuses(from) || !n.split.Arrived(&data, frame)):
		// The manager before must repair the segment, and will find that it cannot.
		n.onward(from, wire.NodeID{}, func() wire.Route { return data.Route(i) })
	}
	if data.Target == n.id && !n.unwrap(from, &data) {
		n.awaitOrigin(from, &data, frame)
	}
}

// relayData passes on a frame whose source route has reached this node after i hops.
func (n *Node) relayData(from *link.Link, data *wire.Data, i int, frame []byte) {
	next := n.onward(from, data.Node(i+1), func() wire.Route { return data.Route(i) })
	if next == nil {
		return
	}
	if len(frame) > next.MTU() {
		n.out.Drop(output.Oversized)
		return
	}
	n.out.SendCopy(next.Station, wire.EtherMesh, frame)
	n.out.Count(output.WrappedRelayed)
	if data.Pair != 0 && next.ID != data.Target && (handler{n}).Busy(next.ID) && n.complaints.Allow(n.clock.Now(), data.Stream, busyRate) {
		from.Deliver(&wire.Broken{Route: data.Route(i).Reversed(), Next: next.ID, Busy: true}) // its managers see no ratings
	}
	n.reliable.Relayed(data, from.ID, next.ID)
	n.witness.Sent(witness.Packet{Data: data}, witness.Course{Via: next, Target: data.Target})
}

// unwrap handles a data frame at its target. It reports false if the origin is unknown.
func (n *Node) unwrap(from *link.Link, data *wire.Data) bool {
	origin, now := n.byID[data.Origin], n.clock.Now()
	if origin == nil {
		return false
	}
	if !origin.inbox.Has(data.Stream) && !n.newStreams.Allow(now, from, newStreamRate) {
		n.out.Drop(output.RateLimited)
		return true
	}
	in := n.port.Accept(&origin.inbox, &origin.statement.Key, from, data)
	if in == nil {
		return true
	}
	content, err := wire.ParseContent(data.Content)
	if err != nil {
		n.out.Drop(output.Unreadable(err))
		return true
	}
	origin.touched, origin.used, n.addressUsed = now, now, now
	n.out.Count(output.WrappedDelivered)
	n.consume(origin, from, in, &content)
	return true
}

// consume hands each part of a content to whoever it is for.
func (n *Node) consume(origin *destination, from *link.Link, in *stream.In, c *wire.Content) {
	if c.Progress.Next != 0 {
		n.reliable.Acknowledged(origin.id, from.ID, c.Progress)
	}
	if len(c.Consent) > 0 {
		n.priced.Confirmed(in, c.Consent)
	}
	if c.Accepted.Consent != 0 {
		n.priced.Accepted(origin.id, c.Accepted)
	}
	if len(c.Datagram) > 0 {
		n.out.Datagrams = append(n.out.Datagrams, output.Datagram{From: origin.id, Payload: slices.Clone(c.Datagram)})
	}
	packet := n.port.Join(in, c)
	if len(packet) == 0 || !n.admits(origin, packet) || c.Sequence.Number != 0 && !n.reliable.Arrived(in, c.Sequence) {
		return
	}
	if n.out.Deliver(packet); c.Coin.Index != 0 {
		n.priced.Delivered(in, c.Coin)
	}
}

// admits reports whether an unwrapped packet is for this node or
// a network behind it, and comes from where its origin is believed to be.
func (n *Node) admits(origin *destination, packet []byte) bool {
	p, ok := ip.Parse(packet)
	switch {
	case !ok || !p.Whole():
		n.out.Drop(output.Malformed)
	case !n.holds(p.Dst) && !n.announces(p.Dst):
		n.out.Drop(output.NotAccepted)
		if n.defence.Try(n.clock.Now(), time.Second, 10*time.Second) {
			n.announce() // the origin has missed a change
		}
	case n.holds(p.Src) || !n.heldBy(origin, p.Src) &&
		!slices.ContainsFunc(origin.claimed, func(c netip.Prefix) bool { return n.settings.covers(c, p.Src) }):
		n.out.Drop(output.NotAccepted)
	default:
		return true
	}
	return false
}

// awaitOrigin keeps a frame while its origin's statement is fetched. That is
// needed when a relay answered the origin's request, or this node has restarted.
func (n *Node) awaitOrigin(from *link.Link, data *wire.Data, frame []byte) {
	if len(n.unclaimed) == maxUnclaimed {
		n.out.Drop(output.HoldFull)
		return
	}
	now := n.clock.Now()
	if data.Pair == 0 && n.introductions.Allow(now, data.Origin, introductionRate) && n.newStreams.Allow(now, from, newStreamRate) {
		n.fetch(from, wire.Fetch{Route: data.Route(data.Hops()).Reversed()})
	}
	if len(n.unclaimed) == 0 {
		n.clock.After(unclaimedPoll, n.retryUnclaimed)
	}
	n.unclaimed = append(n.unclaimed, unclaimed{from.Station, slices.Clone(frame), now.Add(unclaimedWait)})
}

func (n *Node) retryUnclaimed() {
	n.unclaimed = slices.DeleteFunc(n.unclaimed, func(u unclaimed) bool {
		from := n.links.At(u.from)
		if data, err := wire.ParseData(u.frame); err == nil && from != nil && n.clock.Now().Before(u.until) {
			return n.unwrap(from, &data)
		}
		n.out.Drop(output.Stranger)
		return true
	})
	if len(n.unclaimed) > 0 {
		n.clock.After(unclaimedPoll, n.retryUnclaimed)
	}
}
