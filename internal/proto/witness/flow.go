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
	dial
	seen time.Time
	// merged is when an offload last joined several of its datagrams into one,
	// which hides all but the first.
	merged time.Time
	// salt and keyed say which key the flow's two ends share, and since when
	// this node has sampled with it. keyed is zero while the key is its own.
	salt  uint32
	keyed time.Time
	// auditor is the source that asks this node for receipts.
	auditor wire.PublicKey

	// The rest is set only if this node sends the flow to a relay.
	via    *link.Link
	route  wire.Route // from this node on, as far as it knows
	pinned bool
	loss   float64 // what the links of the route may lose
	watch  *watch
	audit  *audit

	asking   bool // an inquiry is under way
	askedAt  time.Time
	unsolved int // inquiries in a row that could not place the loss
}

// item is a sampled packet that this node sent.
type item struct {
	sample.Sample
	at      time.Time
	lost    bool
	altered bool
}

func (f *flow) target() wire.NodeID { return f.route[len(f.route)-1] }

// follow keeps the flow's course up to date. Evidence about one next hop, or
// one source route, says nothing about another.
func (w *Witness) follow(f *flow, p Packet, course Course) {
	start := 0
	hops, node := 0, func(i int) wire.NodeID { return course.Path.Node(i) }
	if course.Path != nil {
		hops = len(course.Path.Hops)
		f.loss = 1 - link.LeastDelivery(route.Cost(*course.Path), hops)
	} else {
		start = p.Data.Index(w.Keys.ID())
		hops, node = p.Data.Hops()-start, p.Data.Node
	}
	same := len(f.route) == hops+1
	for i := 0; same && i <= hops; i++ {
		same = f.route[i] == node(start+i)
	}
	f.pinned = p.Data != nil
	if f.via != course.Via || f.pinned && !same {
		f.abandon()
	}
	f.via = course.Via
	if !same {
		f.route = make(wire.Route, hops+1)
		for i := range f.route {
			f.route[i] = node(start + i)
		}
	}
}

// abandon drops what has been gathered but not yet judged.
func (f *flow) abandon() {
	if f.watch != nil {
		f.watch.close()
	}
	if f.audit != nil {
		f.audit.close()
	}
	f.watch, f.audit, f.unsolved = nil, nil, 0
}

// recent returns the items that other nodes' logs still hold, as many as one question takes.
func (w *Witness) recent(items []item) []item {
	items = slices.DeleteFunc(items, func(i item) bool { return w.Clock.Since(i.at) > logLifetime-2*time.Second })
	return items[max(0, len(items)-wire.MaxPrints):]
}

func (w *Witness) question(f *flow, items []item) wire.Question {
	q := wire.Question{Flow: f.Flow, Salt: f.salt, Window: w.Clock.Since(items[0].at).Round(time.Millisecond)}
	for _, i := range items {
		q.Prints = append(q.Prints, i.Print)
	}
	return q
}

// chase addresses a question, which must then be sent to f.via.
func (w *Witness) chase(f *flow) wire.Chase {
	c := wire.Chase{Asker: w.Keys.Public(), Target: f.target(), Pinned: f.pinned, Route: f.route[:1]}
	if f.pinned {
		c.Route = f.route
	}
	w.Fill(c.Token[:])
	return c
}

// leg is this node's part in a chase.
type leg struct {
	arrived bool       // this node is the target
	next    *link.Link // nil if there is no way on
	hops    int        // still to go
	since   time.Time  // when packets began to go this way
}

// pursue moves a chase on to this node. ok is false if it did not come along its own route.
func (w *Witness) pursue(from *link.Link, c *wire.Chase) (l leg, ok bool) {
	self := w.Keys.ID()
	if !c.Pinned {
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
	default:
		l.next, l.hops, l.since = w.host.Onward(c.Target)
	}
	if l.next != nil && !l.next.Up() {
		l.next = nil
	}
	return l, ok
}

// patience is how long a question may take to come back from that many hops away.
func patience(hops int) time.Duration { return time.Duration(1+2*hops) * 60 * time.Millisecond }
