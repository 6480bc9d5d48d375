package witness

import (
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

// flow is what the witness keeps about the packets of one wire.Flow.
type flow struct {
	adaptiveRule
	seen   time.Time
	tcp    bool // it has carried plain TCP
	lulled bool // its level has been lowered since
	// merged is when an offload last joined several of its datagrams into one,
	// which hides all but the first.
	merged time.Time
	// salt and keyed say which key the flow's two ends share, and since when
	// this node has sampled with it. keyed is zero while the key is its own.
	salt  uint32
	keyed time.Time
	// auditor is the source that asks this node for receipts.
	auditor wire.PublicKey

	// turns are where this node last sent a split flow. Its segments may cross, so it can pass twice.
	turns   []turn
	arrived *link.Link // of the last packet

	// The rest is set only if this node sends the flow to a relay.
	via    *link.Link
	route  wire.Route // from this node on, as far as it knows
	target wire.NodeID
	pinned bool // it is source-routed

	split    bool          // its relays may reroute it, so route is only a guess
	loss     float64       // what the links of the route may lose
	delay    time.Duration // their round trip, with nothing queued
	rerouted time.Time
	watch    *watch
	audit    *audit

	asking  bool // an inquiry is under way
	askedAt time.Time

	repeats int // inquiries that have blamed this route; it must be the only one, so they slow down

}

type turn struct {
	from, to    *link.Link
	since, last time.Time // since is zero unless the turn has changed
}

// turn notes where the packet that has just arrived goes on, and reports whether the flow passes only once.
func (f *flow) turn(now time.Time, to *link.Link) bool {
	f.turns = slices.DeleteFunc(f.turns, func(t turn) bool { return now.Sub(t.last) > logLifetime })
	i := slices.IndexFunc(f.turns, func(t turn) bool { return t.from == f.arrived })
	if i < 0 {
		i, f.turns = len(f.turns), append(f.turns, turn{from: f.arrived, to: to})
	}
	t := &f.turns[i]
	if t.last = now; t.to != to {
		t.to, t.since = to, now
	}
	return len(f.turns) == 1
}

// item is a sampled packet that this node sent.
type item struct {
	sample.Sample
	at      time.Time
	lost    bool
	altered bool
	// crossed is when the next hop had it, for all that is known. It is zero until a radio that reports has said so.
	crossed time.Time
}

// follow keeps the flow's course up to date. What was overheard of one next hop, or on one source route, says nothing of another.
func (w *Witness) follow(f *flow, p Packet, course Course) {
	var start, hops int
	node := func(i int) wire.NodeID { return course.Path.Node(i) }
	if course.Path != nil {
		hops = len(course.Path.Hops)
		f.loss = max(1-link.LeastDelivery(route.Cost(*course.Path), hops), course.Via.Medium().LeastLoss)
	} else {
		start = p.Data.Index(w.Keys.ID())
		hops, node = p.Data.Hops()-start, p.Data.Node
	}
	same := len(f.route) == hops+1
	for i := 0; same && i <= hops; i++ {
		same = f.route[i] == node(start+i)
	}
	f.target, f.split = course.Target, p.Data != nil && p.Data.Pair != 0

	f.pinned = p.Data != nil && !f.split
	if f.via != course.Via || p.Data != nil && !same {
		f.stopWatching()
	}
	f.via = course.Via
	if !same {
		f.rerouted, f.repeats, f.delay = w.Clock.Now(), 0, 0
		if course.Path != nil {
			f.delay = course.Path.RoundTrip()
		}
		f.route = make(wire.Route, hops+1)
		for i := range f.route {
			f.route[i] = node(start + i)
		}
	}
}

// stopWatching drops what the watchdog has gathered but not yet judged.
func (f *flow) stopWatching() {
	if f.watch != nil {
		f.watch.close()
	}
	f.watch = nil
}

// recent returns the items that other nodes' logs still hold, as many as one question takes.
func recent(now time.Time, items []item) []item {
	items = slices.DeleteFunc(items, func(i item) bool { return now.Sub(i.at) > questionReach })
	return items[max(0, len(items)-wire.MaxDigests):]
}

func (f *flow) question(now time.Time, items []item) wire.Question {
	q := wire.Question{Flow: f.Flow, Salt: f.salt, Window: now.Sub(items[0].at).Truncate(time.Millisecond) + time.Millisecond}
	for _, i := range items {
		q.Digests = append(q.Digests, i.Digest)
	}
	return q
}

// probeHeader addresses a question, which must then be sent to f.via.
func (w *Witness) probeHeader(f *flow) wire.ProbeHeader {
	c := wire.ProbeHeader{Asker: w.Keys.Public(), Target: f.target, Pinned: f.pinned, Route: f.route[:1]}
	if f.pinned {
		c.Route = f.route
	}
	if f.split {
		c.Trail, c.Hops = f.Flow, uint8(f.hops())
	}
	w.Fill(c.Token[:])
	return c
}

// hops returns how far away the flow's target may be.
func (f *flow) hops() int {
	const detours = 6
	if f.split {
		return 2*(len(f.route)-1) + detours
	}
	return len(f.route) - 1
}

// leg is this node's part in a probe.
type leg struct {
	arrived bool       // this node is the target
	next    *link.Link // nil if there is no way on
	hops    int        // still to go
	since   time.Time  // when a split flow began to go this way
}

// advanceProbe moves a probe on to this node. ok is false if it did not come along its own route.
func (w *Witness) advanceProbe(from *link.Link, c *wire.ProbeHeader) (l leg, ok bool) {
	self := w.Keys.ID()
	if !c.Pinned {
		if i := slices.Index(c.Route, self); i >= 0 && c.Trail != 0 && c.Route[len(c.Route)-1] == from.ID {
			c.Route = c.Route[:i+1] // the answer need not go round again
			return w.trail(from, c), true
		}
		if slices.Contains(c.Route, self) || len(c.Route) > wire.MaxHops {
			return l, false
		}
		c.Route = append(c.Route, self)
	}
	next, ok := c.Route.Step(from.ID, self)
	switch {
	case c.Target == self:
		l.arrived = true
	case c.Pinned:
		l.next, l.hops = w.links.To(next), len(c.Route)-1-slices.Index(c.Route, self)
	case c.Trail != 0:
		l = w.trail(from, c)
	default:
		l.next, l.hops = w.host.Onward(c.Target)
	}
	if l.next != nil && !l.next.Up() {
		l.next = nil
	}
	return l, ok
}

// trail follows a split flow as its last packet from that neighbour went.
func (w *Witness) trail(from *link.Link, c *wire.ProbeHeader) leg {
	if f := w.sampler.flows[c.Trail]; f != nil && c.Hops > 1 {
		c.Hops = min(c.Hops, 2*wire.MaxHops) - 1
		for _, t := range f.turns {
			if t.from == from && t.to.Up() {
				return leg{next: t.to, hops: int(c.Hops), since: t.since}
			}
		}
	}
	return leg{}
}

// patience is how long a question may take to come back from that many hops away.
func patience(via *link.Link, hops int) time.Duration {
	return time.Duration(1+2*hops) * via.Medium().HopPatience
}

// allowance is the time that the flow's questions get beyond patience: twice the round trip, as far as that is known.
// Patience covers a short one already, and among moving nodes a long one is over by the time that it is seen.
func (f *flow) allowance(now time.Time) time.Duration {
	rtt := max(f.delay, f.via.RoundTrip.Smoothed())
	if f.audit != nil {
		rtt = max(rtt, f.audit.slowest)
	}
	if rtt < f.via.Medium().HopPatience || f.via.Neighborhood().Churning(now) {
		return 0
	}
	return min(2*rtt, longestAllowance)
}
