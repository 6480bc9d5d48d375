package proto

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// This file is AOTDV's section 4.4.1: how a request spreads.

const (
	maxFloods     = 1024
	floodLifetime = 5 * time.Second
	// mostForwards is how often a node passes on one request, as better copies arrive.
	mostForwards = 4
	// mostBids is the same for a priced request, whose result must be exact.
	mostBids    = 32
	mostWaiting = 2 * wire.MaxNeighbors

	// A copy waits in proportion to what its last hop cost beyond a clean one,
	// so the best copy tends to come first and the rest die early.
	waitPerCost        = time.Millisecond
	longestWait        = 120 * time.Millisecond
	longestCrowdedWait = 200 * time.Millisecond
	// followUp is how long neighbours get to repeat a broadcast, before those
	// on weak links are sent a copy that they must acknowledge.
	followUp = 25 * time.Millisecond
	// catchUpWindow is how old a flood may be for a new neighbour to be sent it.
	catchUpWindow = time.Second

	// nearestRelays is how many hops back floods are rationed.
	nearestRelays = 4
)

var (
	ownFloodRate    = clock.Rate{PerSecond: 20, Burst: 60}
	originFloodRate = clock.Rate{PerSecond: 25, Burst: 80}
)

type floodKey struct {
	origin wire.NodeID
	seq    wire.SeqNo
}

// flood is one request, as far as it has reached this node.
type flood struct {
	strategy.Flood
	crowded bool // this node has many neighbours, on a radio
	began   time.Time

	copies  []requestCopy // the best from each neighbour
	waiting []requestCopy // to be passed on, if they are still worth it then
	passed  []requestCopy
	timer   *clock.Timer
	sent    *wire.Request // the best copy passed on
	answer  *answer
}

func (f *flood) key() floodKey { return floodKey{f.Origin, f.Statement.Seq} }

type requestCopy struct {
	strategy.Copy
	beyond wire.SeqNo
	theirs wire.Cost // the score up to the neighbour
	due    time.Time
}

type relayOn struct {
	via   *link.Link
	relay wire.NodeID
}

type floods struct {
	byKey     map[floodKey]*flood
	recent    []*flood // oldest first
	ownFloods clock.Bucket
	rations   clock.Buckets[relayOn]
}

// flood starts a flood, and reports whether the node's own rate limit let it.
func (n *Node) flood(ask *wire.Ask, beyond wire.SeqNo) bool {
	if !n.ownFloods.Allow(n.clock.Now(), ownFloodRate) {
		return false
	}
	n.out.Count(output.Floods)
	n.restate(ask)
	n.spread(n.openFlood(n.statement), requestCopy{Copy: strategy.Copy{Path: wire.Path{From: n.id}}, beyond: beyond})
	return true
}

func (n *Node) openFlood(s *wire.Statement) *flood {
	n.expireFloods()
	f := &flood{Flood: strategy.Flood{Origin: s.Key.ID(), Statement: s}, began: n.clock.Now()}
	f.Policy.Blacklist, f.Policy.Medium = n.policy.Blacklist, n.links.Medium()
	if s.Ask != nil {
		f.Policy.Required, f.Policy.Avoid = s.Ask.Required, s.Ask.Avoid
	}
	f.crowded = n.links.Crowded()
	f.timer = n.clock.NewTimer(func() { n.relayDue(f) })
	f.Discovery = n.discoveryFor(&f.Flood)
	n.byKey[f.key()], n.recent = f, append(n.recent, f)
	return f
}

func (n *Node) expireFloods() {
	for len(n.recent) >= maxFloods || len(n.recent) > 0 && n.clock.Since(n.recent[0].began) > floodLifetime {
		delete(n.byKey, n.recent[0].key())
		n.recent[0], n.recent = nil, n.recent[1:]
	}
}

func (n *Node) onRequest(from *link.Link, r *wire.Request) {
	if r.Path.End() != from.ID {
		n.out.Drop(output.Misrouted)
		return
	}
	f := n.byKey[floodKey{r.Path.From, r.Origin.Seq}]
	if f == nil {
		if f = n.admitFlood(from, r); f == nil {
			return
		}
	}
	c := requestCopy{Copy: strategy.Copy{From: from, Request: r, Score: route.Unusable}, beyond: r.Beyond, theirs: f.Policy.ScoreSoFar(r.Path)}
	if r.Path.Index(n.id) < 0 && len(r.Path.Hops) < wire.MaxHops {
		c.Path = r.Path.Then(n.hopFrom(from, r.Degraded))
		c.Score = f.Policy.ScoreSoFar(c.Path)
		if ask := f.Statement.Ask; ask != nil && n.named(ask) { // how it would treat packets in transit does not matter
			c.Score = f.Policy.Score(c.Path)
		}
	}
	f.note(c)
	origin := n.byID[f.Origin]
	if c.Score == route.Unusable || origin == nil || f.Discovery != nil && !f.Discovery.Admit(&c.Copy) {
		return
	}
	if len(f.copies) <= n.settings.Paths {
		n.chart(c.Path)
	}
	// The way back is only a candidate: a flood moves nobody's kernel routes.
	origin.Learn(n.clock.Now(), from, c.Path.Reversed())
	n.reconsider(origin)
	n.release()
	if !n.respond(f, c) && n.mayRelay(f.Statement.Ask, c) && n.serves(from) {
		n.relay(f, c)
	}
}

func (f *flood) note(c requestCopy) {
	i := slices.IndexFunc(f.copies, func(old requestCopy) bool { return old.From == c.From })
	switch {
	case i < 0:
		f.copies = append(f.copies, c)
	case c.theirs < f.copies[i].theirs:
		f.copies[i] = c
	}
}

// admitFlood checks the first copy of a request.
func (n *Node) admitFlood(from *link.Link, r *wire.Request) *flood {
	s, known := r.Origin, n.byID[r.Path.From]
	if known != nil && (!known.requests.Fresh(uint64(s.Seq)) || s.Seq+identity.WindowSize < known.statement.Seq) {
		n.out.Drop(output.Replayed)
		if r.Path.Index(n.id) < 0 && s.Seq+identity.WindowSize < known.statement.Seq {
			n.remind(known, from, append(wire.Route{n.id}, r.Path.Route().Reversed()...))
		}
		return nil
	}
	if !n.rationed(from, r.Path) {
		n.out.Drop(output.RateLimited)
		return nil
	}
	origin := n.learn(from, s)
	if origin == nil {
		return nil
	}
	if !bytes.Equal(s.Body, origin.statement.Body) && (!n.mayCheck(from) || !n.genuine(s)) {
		return nil // it was overtaken by a newer statement, so learn did not check it
	}
	if s.Seq == origin.statement.Seq {
		s = origin.statement // the signature in this copy may not have been checked
	}
	origin.requests.Accept(uint64(s.Seq))
	if !origin.flooding.Allow(n.clock.Now(), originFloodRate) {
		n.out.Drop(output.RateLimited)
		return nil
	}
	return n.openFlood(s)
}

// rationed charges a new flood to the last few nodes that it came through.
// Identities are free, so a limit for each origin is not enough. The farther
// back a node is, the smaller its ration, so that whatever one node lets
// through leaves room on every link after it.
func (n *Node) rationed(from *link.Link, path wire.Path) bool {
	for back := min(nearestRelays, len(path.Hops)+1); back >= 1; back-- {
		rate := clock.Rate{PerSecond: 120 / float64(back), Burst: 480 / back}
		if !n.rations.Allow(n.clock.Now(), relayOn{from, path.Node(len(path.Hops) + 1 - back)}, rate) {
			return false
		}
	}
	return true
}

func (n *Node) mayRelay(ask *wire.Ask, c requestCopy) bool {
	return ask == nil || (ask.Radius == 0 || len(c.Path.Hops) < int(ask.Radius)) && !slices.Contains(ask.Exclude, n.id.Short())
}

// relay queues a copy to be passed on.
func (n *Node) relay(f *flood, c requestCopy) {
	if !f.worth(c) || len(f.waiting) == mostWaiting {
		return
	}
	if d := n.wanted(f.Statement.Ask); d != nil && d.Advertised && d.Active == nil {
		c.beyond = max(c.beyond, d.Distance.Seq)
	}
	// Jitter keeps the neighbours' broadcasts from colliding.
	wait := f.wait(c) + n.env.Jitter(n.jitter())
	c.due = n.clock.Now().Add(wait)
	f.waiting = append(f.waiting, c)
	f.timer.Within(wait)
}

func (f *flood) wait(c requestCopy) time.Duration {
	wait := time.Duration(c.Score-c.theirs-wire.OneHop) * waitPerCost
	if f.crowded { // the order must survive more jitter
		return min(4*wait, longestCrowdedWait)
	}
	return min(wait, longestWait)
}

// worth reports whether a copy is better than each that has been passed on. For
// AOTDV that means shorter or more trusted.
func (f *flood) worth(c requestCopy) bool {
	clearly := wire.OneHop / 2
	if f.crowded { // a somewhat better copy is not worth the airtime
		clearly = 6 * wire.OneHop
	}
	limit := mostForwards
	if f.Statement.Ask != nil && f.Statement.Ask.Priced != nil {
		limit = mostBids
	}
	return len(f.passed) < limit && !slices.ContainsFunc(f.passed, func(old requestCopy) bool {
		if order := f.compare(c, old); order != 0 {
			return order > 0
		}
		return c.Score >= old.Score-clearly && route.Cost(c.Path) >= route.Cost(old.Path)-clearly && (f.crowded || c.trust() <= old.trust())
	})
}

// compare is the strategy's order of copies, if it has one.
func (f *flood) compare(a, b requestCopy) int {
	if f.Discovery == nil {
		return 0
	}
	return f.Discovery.Compare(&a.Copy, &b.Copy)
}

// relayDue passes on the best of the copies that wait, now that one of them is due.
func (n *Node) relayDue(f *flood) {
	best := slices.MinFunc(f.waiting, func(a, b requestCopy) int {
		return cmp.Or(f.compare(a, b), int(a.Score-b.Score), int(b.trust())-int(a.trust()))
	})
	if n.redundant(f, best) {
		f.passed = append(f.passed, best)
	} else {
		n.spread(f, best)
	}
	f.waiting = slices.DeleteFunc(f.waiting, func(c requestCopy) bool { return !f.worth(c) })
	for _, c := range f.waiting {
		f.timer.Within(c.due.Sub(n.clock.Now()))
	}
}

// trust is the paper's ActualTrust, in steps coarse enough to ignore noise.
func (c requestCopy) trust() wire.Percent {
	trust := wire.FullTrust
	for _, hop := range c.Path.Hops {
		trust = min(trust, hop.Out.Trust)
	}
	return (trust + 4) / 5
}

func (n *Node) spread(f *flood, c requestCopy) {
	request, score := &wire.Request{Origin: f.Statement, Path: c.Path, Beyond: c.beyond, Degraded: n.doubts()}, c.Score
	best := !slices.ContainsFunc(f.passed, func(old requestCopy) bool { return cmp.Or(f.compare(old, c), int(old.Score-score)) <= 0 })
	if f.passed = append(f.passed, c); f.Discovery != nil && !f.Discovery.Extend(&c.Copy, request) {
		return
	}
	if best {
		f.sent = request
	}
	n.links.Broadcast(request)
	n.clock.After(followUp+2*n.jitter(), func() {
		for _, l := range n.links.All() {
			if f.sent == request && n.mustInsist(f, c, l) {
				l.Deliver(request)
			}
		}
	})
}

// catchUp sends a new neighbour the floods that it has just missed.
func (n *Node) catchUp(l *link.Link) {
	const most = 16
	if len(n.links.All()) > crowd {
		return // it has had them from others
	}
	for _, f := range n.recent[max(0, len(n.recent)-most):] {
		if f.sent != nil && n.clock.Since(f.began) < catchUpWindow && f.sent.Path.Index(l.ID) < 0 {
			request := *f.sent
			request.Degraded = n.doubts()
			l.Deliver(&request)
		}
	}
}
