package proto

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// This file is AOTDV's section 4.4.2: who answers a request, and what the answer sets up.

const (
	// freshRoute is how lately a relay must have used or learnt a route to answer from it.
	freshRoute = 5 * time.Second
	// crowdedReplies is how many copies are answered in a crowd, where a bypass is usually at hand.
	crowdedReplies = 2
)

// answer is this node's part in answering a flood. It stays, since further
// copies of the request may deserve a reply too.
type answer struct {
	sent []requestCopy // the copies answered
	// fork is a reply that passed through this node, which may go back a second way too.
	fork *wire.Reply

	gathered []strategy.Copy
	timer    *clock.Timer
}

// wanted returns the node that a request asks for, if it is known here.
func (n *Node) wanted(ask *wire.Ask) *destination {
	switch {
	case ask == nil:
		return nil
	case !ask.Node.IsZero():
		return n.byID[ask.Node]
	case ask.Address.IsValid():
		return n.holder(ask.Address)
	}
	return nil
}

// answers reports whether a request is for this node, or for a network behind it.
func (n *Node) answers(ask *wire.Ask) bool {
	return ask.Node == n.id || n.holds(ask.Address) || n.announces(ask.Address)
}

// named reports whether a request is for this node and no other.
func (n *Node) named(ask *wire.Ask) bool {
	return ask.Node == n.id || ask.Node.IsZero() && n.holds(ask.Address)
}

// respond answers a copy of a request if this node can, and reports whether the request ends here.
func (n *Node) respond(f *flood, c requestCopy) bool {
	ask := f.Statement.Ask
	if ask == nil {
		return false
	}
	if ask.Node == n.id && len(ask.Carried) > 0 {
		if f.answer == nil {
			f.answer = new(answer)
			n.onDetour(f.Origin, c.From, ask.Carried)
		}
		return true
	}
	if n.answers(ask) {
		if c.Score = f.Policy.Score(c.Path); f.Discovery != nil {
			n.gather(f, c)
		} else {
			n.clock.After(f.wait(c), func() { n.answerAsTarget(f, c) })
		}
		return n.named(ask) // else others may announce the address too, or own it
	}
	if f.answer != nil && f.answer.fork != nil {
		n.fork(f, c)
		return false
	}
	return f.answer != nil || len(f.passed)+len(f.waiting) == 0 && n.answerAsRelay(f, c)
}

// gather collects copies for a strategy that compares them before it answers.
func (n *Node) gather(f *flood, c requestCopy) {
	if f.answer == nil {
		f.answer = new(answer)
		f.answer.timer = n.clock.NewTimer(func() { f.Discovery.Answer(slices.Clone(f.answer.gathered)) })
	}
	a := f.answer
	if len(a.gathered) == mostWaiting {
		return
	}
	best := !slices.ContainsFunc(a.gathered, func(old strategy.Copy) bool { return f.Discovery.Compare(&old, &c.Copy) <= 0 })
	if a.gathered = append(a.gathered, c.Copy); best {
		a.timer.Set(f.Discovery.Gather())
	} else {
		a.timer.Within(f.Discovery.Gather())
	}
}

// answerAsTarget replies to the first k copies, and after that to any that is clearly the best yet.
func (n *Node) answerAsTarget(f *flood, c requestCopy) {
	if f.answer == nil {
		f.answer = new(answer)
	}
	sent := f.answer.sent
	best := !slices.ContainsFunc(sent, func(old requestCopy) bool { return old.Score <= c.Score+wire.OneHop/2 })
	again := slices.ContainsFunc(sent, func(old requestCopy) bool { return old.From == c.From && old.Path.SameNodes(c.Path) })
	paths := n.settings.Paths
	if f.crowded {
		paths = min(paths, crowdedReplies)
	}
	if again || len(sent) >= paths && !best || len(sent) >= 2*n.settings.Paths+2 {
		return
	}
	f.answer.sent = append(f.answer.sent, c)
	if c.beyond != 0 {
		n.renewBeyond(c.beyond)
	}
	n.replyAsTarget(c.From, &wire.Reply{Answers: f.Statement.Seq, Path: c.Path, Renew: c.beyond != 0, Fork: len(sent) == 0 && !f.crowded})
}

func (n *Node) replyAsTarget(to *link.Link, r *wire.Reply) {
	r.Token, r.Target, r.Distance, r.Taken = n.env.Rand.Uint32(), n.statement, wire.Distance{Seq: n.seq}, true
	n.sendReply(to, r)
}

// answerAsRelay replies from the routing table, with the shortest path and the
// most trusted. The reply carries the destination's own statement, so a relay
// cannot make its route look fresher than it is.
func (n *Node) answerAsRelay(f *flood, c requestCopy) bool {
	ask, d := f.Statement.Ask, n.wanted(f.Statement.Ask)
	if ask.Direct || n.leaf || n.community.Refuses(c.From.ID) || d == nil || d.Active == nil || c.beyond >= d.Active.Distance.Seq ||
		min(n.clock.Since(d.Active.Used), n.clock.Since(d.Active.Learnt)) > freshRoute {
		return false
	}
	good := func(p *route.Path) bool {
		whole := c.Path.Then(p.Hops...)
		if _, lowest := reliable.Reliability(p.Path); ask.Reliable != nil && lowest < ask.Reliable.MinFactor {
			return false
		}
		return d.Feasible(p) && whole.Valid() && n.policy.Trusted(p.Path) && f.Policy.Score(whole) == route.Cost(whole)
	}
	if !good(d.Active) {
		return false
	}
	f.answer = new(answer)
	safest := d.Best(route.Policy{Required: wire.FullTrust}, d.Active, good)
	for _, p := range slices.Compact([]*route.Path{d.Active, safest}) {
		n.passReply(d, p, c.From, &wire.Reply{
			Token: n.env.Rand.Uint32(), Answers: f.Statement.Seq, Path: c.Path.Then(p.Hops...), Renew: c.beyond != 0, Taken: true,
		})
	}
	return true
}

func (n *Node) onReply(from *link.Link, r *wire.Reply) {
	i := r.Path.Index(n.id)
	if i < 0 || i == len(r.Path.Hops) || r.Path.Node(i+1) != from.ID {
		n.out.Drop(output.Misrouted)
		return
	}
	introduction := i == 0 && r.Answers == 0 && n.byID[r.Path.End()] == nil
	d := n.learn(from, r.Target)
	if d == nil {
		return
	}
	if introduction { // it was fetched for its statement, and no route is wanted
		n.chart(r.Path)
		n.traced(r)
		return
	}
	if from.ID == d.id && r.Target.Seq+seqPerSecond < d.statement.Seq {
		n.remind(d, from, wire.Route{n.id, d.id})
	}
	r.Path.Hops[i] = n.hopTo(from, r.Path.Hops[i].Back)
	p := d.Learn(n.clock.Now(), from, r.Path.After(i))
	offer := d.Offer(p, r.Distance, r.Taken)
	if f := n.byKey[floodKey{r.Path.From, r.Answers}]; f != nil {
		n.showReply(f, r, p)
	}
	if n.chart(p.Path); i > 0 {
		n.relayReply(d, p, offer, r)
	} else {
		n.traced(r)
	}
	n.reconsider(d)
	n.release()
}

func (n *Node) relayReply(d *destination, p, offer *route.Path, r *wire.Reply) {
	i := r.Path.Index(n.id)
	back := n.links.To(r.Path.Node(i - 1))
	switch {
	case !n.serves(p.Via):
		return
	case back == nil:
		n.out.Drop(output.NoRoute)
		return
	}
	// A renewal must not move the traffic of others, unless that goes to the asker's side anyway.
	behind := func(h wire.Hop) bool { return slices.Contains(r.Path.Route()[:i], h.To) }
	if !d.Advertised || r.Renew && (d.Active == nil || d.Active == offer || slices.ContainsFunc(d.Active.Hops, behind)) {
		d.Advertise(offer)
	}
	d.Select(n.policy)
	if f := n.byKey[floodKey{r.Path.From, r.Answers}]; f != nil && f.Discovery == nil && r.Fork && f.answer == nil && i > 1 {
		original := *r
		f.answer = &answer{fork: &original}
		for _, c := range f.copies {
			n.fork(f, c)
		}
		r.Fork = len(f.answer.sent) == 0
	}
	n.passReply(d, p, back, r)
	for _, prefix := range d.claimed {
		if c := n.byPrefix[prefix]; c != nil && c.owners[0] != d && n.heldBy(d, prefix.Addr()) {
			n.challenge(c) // packets for the newcomer may follow, and would go to the old owner
		}
	}
}

// fork sends a reply back along a second path, if a copy of the request came by
// one that shares no relay with the first. Two paths that merge before the
// destination would otherwise give the source only one.
func (n *Node) fork(f *flood, c requestCopy) {
	r := *f.answer.fork
	d := n.byID[r.Path.End()]
	if len(f.answer.sent) > 0 || c.Score == route.Unusable || d == nil || d.Active == nil || n.settings.Paths < 2 ||
		slices.ContainsFunc(c.Path.Hops[:len(c.Path.Hops)-1], func(h wire.Hop) bool { return r.Path.Index(h.To) >= 0 }) {
		return
	}
	r.Token, r.Fork, r.Taken, r.Path = n.env.Rand.Uint32(), false, true, c.Path.Then(d.Active.Hops...)
	if r.Path.Valid() && f.Policy.Trusted(r.Path) {
		f.answer.sent = append(f.answer.sent, c)
		n.passReply(d, d.Active, c.From, &r)
	}
}

// passReply sends a reply whose path goes on from this node as p does.
func (n *Node) passReply(d *destination, p *route.Path, to *link.Link, r *wire.Reply) {
	if !d.Advertised {
		d.Advertise(d.Active)
	}
	r.Target, r.Distance, r.Taken = d.statement, d.Distance, r.Taken && p == d.Active
	if u := d.upstream(to, n.clock.Now()); r.Taken {
		u.remember(p)
	} else {
		u.known = false
	}
	n.sendReply(to, r)
}

func (n *Node) sendReply(to *link.Link, r *wire.Reply) {
	switch _, refuses := n.community.Treatment(to.ID); {
	case to.ID == r.Path.From:
		to.Deliver(r)
	case refuses:
		n.detour(r)
	default:
		n.witness.Forward(to, r)
	}
}
