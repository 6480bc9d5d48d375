package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/witness"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	maxInbound = 32 // streams from one origin
	maxHalves  = 64
	// Frames from an origin that is not known yet wait for its statement.
	maxUnclaimed  = 256
	unclaimedWait = time.Second
	unclaimedPoll = 10 * time.Millisecond
)

var (
	introductionRate = clock.Rate{PerSecond: 5, Burst: 1}
	newStreamRate    = clock.Rate{PerSecond: 200, Burst: 200}
)

// inbound is the receiving end of a stream.
type inbound struct {
	sealer
	numbers identity.Window
	used    time.Time
}

type half struct {
	stream *inbound
	wire.Half
	packet []byte
}

type unclaimed struct {
	from  output.Station
	frame []byte
	until time.Time
}

type wrapping struct {
	content []byte // scratch
	halves  [maxHalves]half
	oldest  int // of halves

	unclaimed     []unclaimed
	introductions clock.Buckets[wire.NodeID]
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
	if i == data.Hops() {
		if !n.unwrap(from, &data) {
			n.awaitOrigin(from, &data, frame)
		}
		return
	}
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
	n.witness.Sent(witness.Packet{Data: &data}, witness.Course{Via: next, Target: data.Target})
}

// unwrap handles a data frame at its target. It reports false if the origin is unknown.
func (n *Node) unwrap(from *link.Link, data *wire.Data) bool {
	origin := n.byID[data.Origin]
	if origin == nil {
		return false
	}
	in := n.inboundFor(from, origin, data)
	if in == nil {
		return true
	}
	content, err := wire.ParseContent(data.Content)
	if err != nil {
		n.out.Drop(output.Unreadable(err))
		return true
	}
	in.used, origin.touched, n.addressUsed = n.clock.Now(), n.clock.Now(), n.clock.Now()
	n.out.Count(output.WrappedDelivered)
	if packet := n.join(in, &content); len(packet) > 0 {
		n.admitPacket(origin, packet)
	}
	return true
}

// inboundFor returns the stream of a frame that is genuine and fresh, or nil.
func (n *Node) inboundFor(from *link.Link, origin *destination, data *wire.Data) *inbound {
	var in *inbound
	i := slices.IndexFunc(origin.inbound, func(in *inbound) bool { return in.id == data.Stream })
	if i >= 0 {
		in = origin.inbound[i]
	} else if !n.newStreams.Allow(n.clock.Now(), from, newStreamRate) {
		n.out.Drop(output.RateLimited)
		return nil
	} else if sealer, err := n.newSealer(origin, origin.id, data.Stream); err == nil {
		in = &inbound{sealer: sealer}
	}
	switch {
	case in == nil || !in.genuine(data):
		n.out.Drop(output.Forged)
		return nil
	case !in.numbers.Accept(uint64(data.Number)):
		n.out.Drop(output.Replayed)
		return nil
	case i < 0:
		if len(origin.inbound) == maxInbound {
			idlest := slices.MinFunc(origin.inbound, func(a, b *inbound) int { return a.used.Compare(b.used) })
			origin.inbound = slices.DeleteFunc(origin.inbound, func(old *inbound) bool { return old == idlest })
		}
		origin.inbound = append(origin.inbound, in)
	}
	return in
}

// join returns the packet that a content completes, if any. It is valid until the next call.
func (n *Node) join(in *inbound, c *wire.Content) []byte {
	if c.Half.Part == 0 {
		return c.Packet
	}
	for i := range n.halves {
		h := &n.halves[i]
		if h.stream != in || h.ID != c.Half.ID || h.Part == c.Half.Part {
			continue
		}
		h.stream = nil
		at := 0
		if c.Half.Part == 2 {
			at = len(h.packet)
		}
		h.packet = slices.Insert(h.packet, at, c.Packet...)
		return h.packet
	}
	h := &n.halves[n.oldest]
	if h.stream != nil {
		n.out.Drop(output.HalfLost)
	}
	*h, n.oldest = half{in, c.Half, append(h.packet[:0], c.Packet...)}, (n.oldest+1)%maxHalves
	return nil
}

// admitPacket hands an unwrapped packet to the kernel, if it is for this node or
// a network behind it, and comes from where its origin is believed to be.
func (n *Node) admitPacket(origin *destination, packet []byte) {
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
		n.out.Deliver(p.Raw)
	}
}

// awaitOrigin keeps a frame while its origin's statement is fetched. That is
// needed when a relay answered the origin's request, or this node has restarted.
func (n *Node) awaitOrigin(from *link.Link, data *wire.Data, frame []byte) {
	if len(n.unclaimed) == maxUnclaimed {
		n.out.Drop(output.HoldFull)
		return
	}
	now := n.clock.Now()
	if n.introductions.Allow(now, data.Origin, introductionRate) && n.newStreams.Allow(now, from, newStreamRate) {
		n.sendFetch(from, data.Route(data.Hops()).Reversed(), nil)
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
