package discovery

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/flood"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// This file is AOTDV's section 4.4.2: who answers a request.

var (
	fetchRate = clock.Rate{PerSecond: 500, Burst: 500}
	// Floods back must leave the node most of its own ration.
	floodBackRate     = clock.Rate{PerSecond: 1, Burst: 3}
	allFloodsBackRate = clock.Rate{PerSecond: 5, Burst: 15}
)

// floodBackWait lets the flood that asked die down first.
const floodBackWait = 100 * time.Millisecond

// Responder is a node's part in the discoveries of all nodes, itself included.
type Responder struct {
	// Sought is called when another node has had to flood for its first route to this one.
	Sought func()

	env     link.Env
	below   Layers
	seeker  *Seeker
	fetched func(*wire.Reply)

	answers    map[*flood.Flood]*answer
	fetches    clock.Buckets[*link.Link]
	floodsBack clock.Buckets[wire.NodeID] // for each asker, and under the zero id for all
	callers    clock.Buckets[caller]
	allCallers clock.Bucket
}

// answer is this node's part in answering one flood. It lasts as long as the
// flood, since further copies of the request may deserve a reply too.
type answer struct {
	begun, floodedBack, called bool
	sent                       []flood.Copy // the copies answered
	// fork is a reply that passed through this node, which may go back a second way too.
	fork *wire.Reply

	gathered []strategy.Copy
	timer    *clock.Timer
}

// NewResponder returns a responder. It shows fetched every reply that ends at this node.
func NewResponder(below Layers, seeker *Seeker, fetched func(*wire.Reply)) *Responder {
	return &Responder{Sought: func() {}, env: below.Links.Env, below: below, seeker: seeker, fetched: fetched, answers: map[*flood.Flood]*answer{}}
}

// Opened takes a new flood.
func (r *Responder) Opened(f *flood.Flood) {
	r.answers[f] = new(answer)
	if ask := f.Statement.Ask; ask != nil {
		r.below.Strategies.Join(&f.Flood, r.below.Self.Answers(ask))
	}
}

// Closed forgets a flood.
func (r *Responder) Closed(f *flood.Flood) { delete(r.answers, f) }

// Request learns the way back from a copy of a request, and answers the copy or has it passed on.
func (r *Responder) Request(f *flood.Flood, c flood.Copy) {
	now, routes, a := r.env.Clock.Now(), r.below.Routes, r.answers[f]
	if len(f.Copies()) <= routes.Settings.Paths {
		r.below.Topology.Record(now, c.Path)
	}
	// The way back is only a candidate: a flood moves nobody's kernel routes.
	origin := routes.ToNode(f.Origin)
	back, ask := origin.LearnBack(now, c.From, c.Path.Reversed()), f.Statement.Ask
	switch {
	case ask == nil || !r.below.Self.Named(ask):
	case ask.Address.IsValid() && !ask.Direct && !a.begun: // a first search
		r.Sought()
	case ask.FloodedBack: // replies have not come, so wrapped packets take the path without waiting for one
		back.OneWay = !back.Offered
	case ask.FloodBack && !a.floodedBack:
		a.floodedBack = true
		r.floodBack(f)
	}
	routes.Learnt(origin)
	r.answerRollCall(f, a, c)
	if r.respond(f, a, c) || !r.below.Floods.MayRelay(f, c) || !r.below.Service.Serves(c.From) {
		return
	}
	if d := routes.To(r.below.Peers.Wanted(f.Statement.Ask)); d != nil && d.Advertised && d.Active == nil {
		c.Beyond = max(c.Beyond, d.Distance.Seq) // or this node could not use the reply
	}
	r.below.Floods.Relay(f, c)
}

// floodBack floods a request for a flood's origin, steered as the origin steered its own.
func (r *Responder) floodBack(f *flood.Flood) {
	now, asked := r.env.Clock.Now(), f.Statement.Ask
	if !r.floodsBack.Allow(now, f.Origin, floodBackRate) || !r.floodsBack.Allow(now, wire.NodeID{}, allFloodsBackRate) {
		r.env.Out.Drop(output.RateLimited)
		return
	}
	ask := &wire.Ask{Node: f.Origin, Direct: true, FloodedBack: true, Required: asked.Required}
	for _, avoid := range asked.Avoid {
		if !avoid.To.IsZero() {
			avoid.From, avoid.To = avoid.To, avoid.From
		}
		ask.Avoid = append(ask.Avoid, avoid)
	}
	r.env.Clock.After(floodBackWait, func() { r.below.Floods.Originate(ask, 0) })
}

// respond answers a copy of a request if this node can, and reports whether the request ends here.
func (r *Responder) respond(f *flood.Flood, a *answer, c flood.Copy) bool {
	switch ask := f.Statement.Ask; {
	case ask == nil:
		return false
	case ask.Node == r.below.Self.ID() && len(ask.Carried) > 0:
		if !a.begun {
			a.begun = true
			r.takeDetour(f.Origin, c.From, ask.Carried)
		}
		return true
	case r.below.Self.Answers(ask):
		if c.Score = f.Policy.Score(c.Path); f.Discovery != nil {
			r.gather(f, a, c)
		} else {
			r.env.Clock.After(f.Wait(c), func() { r.answerAsTarget(f, a, c) })
		}
		return r.below.Self.Named(ask) // else others may announce the address too, or own it
	case a.fork != nil:
		r.fork(f, a, c)
		return false
	}
	return a.begun || !f.Relayed() && r.answerAsRelay(f, a, c)
}

// gather collects copies for a strategy that compares them before it answers.
func (r *Responder) gather(f *flood.Flood, a *answer, c flood.Copy) {
	if a.timer == nil {
		a.begun, a.timer = true, r.env.Clock.NewTimer(func() { f.Discovery.Answer(slices.Clone(a.gathered)) })
	}
	if len(a.gathered) == flood.MostWaiting {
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
func (r *Responder) answerAsTarget(f *flood.Flood, a *answer, c flood.Copy) {
	a.begun = true
	k, m, first := r.below.Routes.Settings.Paths, f.Policy.Medium, len(a.sent) == 0
	best := !slices.ContainsFunc(a.sent, func(old flood.Copy) bool { return old.Score <= c.Score+wire.OneHop/2 })
	again := slices.ContainsFunc(a.sent, func(old flood.Copy) bool { return old.From == c.From && old.Path.SameNodes(c.Path) })
	most := min(k, m.MostReplies)
	if best {
		most = 2*k + 2
	}
	if again || len(a.sent) >= most {
		return
	}
	a.sent = append(a.sent, c)
	if c.Beyond != 0 {
		r.below.Self.RenewBeyond(c.Beyond)
	}
	r.Answer(c.From, &wire.Reply{Answers: f.Statement.Seq, Path: c.Path, Renew: c.Beyond != 0, Fork: first && m.ForkReplies})
}

// answerAsRelay replies from the routing table, with the shortest path and the
// most trusted. The reply carries the destination's own statement, so a relay
// cannot make its route look fresher than it is.
func (r *Responder) answerAsRelay(f *flood.Flood, a *answer, c flood.Copy) bool {
	ask := f.Statement.Ask
	d := r.below.Routes.To(r.below.Peers.Wanted(ask))
	if routed := d != nil && d.Active != nil; !routed || ask.Direct || r.below.Service.Refuses(c.From) {
		return false
	}
	idle := min(r.env.Clock.Since(d.Active.Used), r.env.Clock.Since(d.Active.Learnt))
	if c.Beyond >= d.Active.Distance.Seq || idle > routing.FreshRoute {
		return false
	}
	good := func(p *route.Path) bool {
		whole := c.Path.Then(p.Hops...)
		suitsAsker := whole.Valid() && strategies.Meets(ask, p.Path) && f.Policy.Score(whole) == route.Cost(whole)
		return suitsAsker && d.Feasible(p) && r.below.Routes.Policy(d).Trusted(p.Path)
	}
	if !good(d.Active) {
		return false
	}
	a.begun = true
	safest := d.Best(route.Policy{Required: wire.FullTrust}, d.Active, good)
	for _, p := range slices.Compact([]*route.Path{d.Active, safest}) {
		r.pass(d, p, c.From, &wire.Reply{
			Token: r.env.Rand.Uint32(), Answers: f.Statement.Seq, Path: c.Path.Then(p.Hops...), Renew: c.Beyond != 0, Taken: true,
		})
	}
	return true
}

// Fetch answers a request that was sent along one route, or passes it on.
func (r *Responder) Fetch(from *link.Link, f *wire.Fetch) {
	self := r.below.Self
	next, ok := f.Route.Step(from.ID, self.ID())
	if !ok || !slices.Equal(f.Path.Route(), f.Route[:slices.Index(f.Route, self.ID())]) {
		r.env.Out.Drop(output.Misrouted)
		return
	}
	if !r.fetches.Allow(r.env.Clock.Now(), from, fetchRate) {
		r.env.Out.Drop(output.RateLimited)
		return
	}
	f.Path = f.Path.Then(r.below.Rater.HopFrom(from, nil))
	if next.IsZero() {
		if own := self.Statement(); f.Known != nil && f.Known.Key == own.Key && f.Known.Seq > own.Seq {
			r.below.Peers.Learn(from, f.Known)
		}
		self.RenewBeyond(f.Beyond)
		r.Answer(from, &wire.Reply{Path: f.Path, Renew: f.Beyond != 0})
		return
	}
	switch d := r.below.Routes.ToNode(f.Route[len(f.Route)-1]); {
	case d == nil:
	case d.Active == nil && f.Beyond == 0:
		f.Beyond = d.Renewal() // or the reply might be of no use here
	case d.Active != nil && (f.Beyond != 0 || f.Follow):
		// A renewal leaves only its own path feasible, so it takes the way that
		// this node's traffic goes. That is what the asker will be offered anyway.
		if own := f.Path.Then(d.Active.Hops...); own.Valid() {
			f.Route, next = own.Route(), d.Active.Via.ID
		}
	}
	if onward := r.below.Routes.Onward(from, next, f.Path.Route); onward != nil {
		onward.Deliver(f)
	}
}
