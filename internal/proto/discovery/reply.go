package discovery

import (
	"slices"

	"meshd/internal/proto/flood"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/wire"
)

// Answer completes and sends this node's reply to a request for it.
func (r *Responder) Answer(to *link.Link, reply *wire.Reply) {
	own := r.below.Self.Statement()
	reply.Token, reply.Target, reply.Distance, reply.Taken = r.env.Rand.Uint32(), own, wire.Distance{Seq: own.Seq}, true
	r.send(to, reply)
}

// Reply learns the rest of a reply's path, and passes the reply on towards whoever asked.
func (r *Responder) Reply(from *link.Link, reply *wire.Reply) {
	now, self := r.env.Clock.Now(), r.below.Self.ID()
	i := reply.Path.Index(self)
	if i < 0 || i == len(reply.Path.Hops) || reply.Path.Node(i+1) != from.ID {
		r.env.Out.Drop(output.Misrouted)
		return
	}
	if reply.Unasked && !r.fetches.Allow(now, from, fetchRate) {
		r.env.Out.Drop(output.RateLimited)
		return
	}
	introduction := i == 0 && !reply.Unasked && reply.Answers == 0 && r.below.Peers.ByID(reply.Path.End()) == nil
	d := r.below.Routes.To(r.below.Peers.Learn(from, reply.Target))
	if d == nil {
		return
	}
	if introduction { // it was fetched for its statement, and no route is wanted
		r.below.Topology.Record(now, reply.Path)
		r.fetched(reply)
		return
	}
	if from.ID == d.ID && reply.Target.Seq+local.SeqPerSecond < d.Statement.Seq {
		r.below.Routes.Remind(d.Peer, from, wire.Route{self, d.ID})
	}
	if reply.Unasked {
		reply.Path.Hops[i].Back = r.below.Rater.HopFrom(from, nil).Out
	}
	reply.Path.Hops[i] = r.below.Rater.HopTo(from, reply.Path.Hops[i].Back)
	reply.Path.Hops[i].Share = from.Share(d.ID)
	p := d.Learn(now, from, reply.Path.After(i))
	p.Replied = now
	offer := d.Offer(p, reply.Distance, reply.Taken)
	if f := r.below.Floods.Find(reply.Path.From, reply.Answers); f != nil {
		r.below.Strategies.Replied(&f.Flood, reply, p)
	}
	switch r.below.Topology.Record(now, p.Path); {
	case i > 0:
		r.relay(d, p, offer, reply)
	case reply.Unasked:
		d.Offered(now)
		r.below.Self.RenewBeyond(r.below.Self.Statement().Seq)
		r.Answer(from, &wire.Reply{Path: reply.Path.Reversed(), Renew: true})
	default:
		d.Guessed()
		r.fetched(reply)
	}
	r.below.Routes.Learnt(d)
}

func (r *Responder) relay(d *routing.Destination, p, offer *route.Path, reply *wire.Reply) {
	i := reply.Path.Index(r.below.Self.ID())
	back := r.below.Links.To(reply.Path.Node(i - 1))
	switch {
	case reply.Unasked && r.below.Routes.Onward(p.Via, reply.Path.Node(i-1), p.Route().Reversed) == nil:
		return
	case !r.below.Service.Serves(p.Via):
		return
	case back == nil:
		r.env.Out.Drop(output.NoRoute)
		return
	}
	// A renewal must not move the traffic of others, unless that goes to the asker's side anyway.
	behind := func(h wire.Hop) bool { return slices.Contains(reply.Path.Route()[:i], h.To) }
	harmless := d.Active == nil || !d.Busy() || d.Active == offer || slices.ContainsFunc(d.Active.Hops, behind)
	if !d.Advertised || reply.Renew && harmless {
		d.Advertise(offer)
	}
	if !d.Busy() && offer == p && p.Via.Medium().WeighLoad {
		d.Supersede(r.below.Routes.Policy(d), offer)
	}
	d.Select(r.below.Routes.Policy(d))
	f := r.below.Floods.Find(reply.Path.From, reply.Answers)
	if forkable := reply.Fork && i > 1 && f != nil; forkable && f.Discovery == nil && !r.answers[f].begun {
		a, original := r.answers[f], *reply
		a.begun, a.fork = true, &original
		for _, c := range f.Copies() {
			r.fork(f, a, c)
		}
		reply.Fork = len(a.sent) == 0
	}
	r.pass(d, p, back, reply)
	for _, prefix := range d.Claimed {
		if c := r.below.Peers.Claim(prefix); c != nil && c.Owner() != d.Peer && r.below.Peers.Holds(d.Peer, prefix.Addr()) {
			r.seeker.Challenge(c) // packets for the newcomer may follow, and would go to the old owner
		}
	}
}

// fork sends a reply back along a second path, if a copy of the request came by
// one that shares no relay with the first. Two paths that merge before the
// destination would otherwise give the source only one.
func (r *Responder) fork(f *flood.Flood, a *answer, c flood.Copy) {
	reply := *a.fork
	d := r.below.Routes.ToNode(reply.Path.End())
	wanted := len(a.sent) == 0 && r.below.Routes.Settings.Paths > 1
	possible := c.Score != route.Unusable && d != nil && d.Active != nil
	shared := func(h wire.Hop) bool { return reply.Path.Index(h.To) >= 0 }
	if !wanted || !possible || slices.ContainsFunc(c.Path.Hops[:len(c.Path.Hops)-1], shared) {
		return
	}
	reply.Token, reply.Fork, reply.Taken, reply.Path = r.env.Rand.Uint32(), false, true, c.Path.Then(d.Active.Hops...)
	if reply.Path.Valid() && f.Policy.Trusted(reply.Path) {
		a.sent = append(a.sent, c)
		r.pass(d, d.Active, c.From, &reply)
	}
}

// pass sends a reply whose path goes on from this node as p does.
func (r *Responder) pass(d *routing.Destination, p *route.Path, to *link.Link, reply *wire.Reply) {
	if !d.Advertised {
		d.Advertise(d.Active)
	}
	reply.Target, reply.Distance, reply.Taken = d.Statement, d.Distance, reply.Taken && p == d.Active
	if !reply.Taken {
		p = nil
	}
	d.Replied(r.env.Clock.Now(), to, p)
	r.send(to, reply)
}

func (r *Responder) send(to *link.Link, reply *wire.Reply) {
	switch _, refuses := r.below.Service.Treatment(to.ID); {
	case reply.Unasked: // the next relay may lack the link after it, so it is not watched
		to.Offer(reply)
	case to.ID == reply.Path.From:
		to.Deliver(reply)
	case refuses:
		r.detour(reply)
	default:
		r.below.Witness.Forward(to, reply)
	}
}

// detour floods a reply to its asker, because the node before this one on its
// path would refuse it. The path still works the other way.
func (r *Responder) detour(reply *wire.Reply) {
	if record := wire.AppendMessage(nil, reply); reply.Answers != 0 && len(record) <= wire.MaxCarried {
		r.below.Floods.Originate(&wire.Ask{Node: reply.Path.From, Direct: true, Carried: record}, 0)
	} else {
		r.env.Out.Drop(output.Foe)
	}
}

// takeDetour takes such a reply. No relay before its sender has seen it, so the path only serves wrapped packets.
func (r *Responder) takeDetour(sender wire.NodeID, from *link.Link, record []byte) {
	messages, err := wire.ParseMessages(record)
	if err != nil || len(messages) != 1 {
		r.env.Out.Drop(output.Unreadable(err))
		return
	}
	reply, ok := messages[0].(*wire.Reply)
	asked := ok && reply.Path.From == r.below.Self.ID() && r.below.Floods.Find(reply.Path.From, reply.Answers) != nil
	if !asked || reply.Path.Index(sender) < 2 {
		r.env.Out.Drop(output.Misrouted)
		return
	}
	via, d := r.below.Links.To(reply.Path.Node(1)), r.below.Routes.To(r.below.Peers.Learn(from, reply.Target))
	if via != nil && d != nil {
		d.Learn(r.env.Clock.Now(), via, reply.Path).OneWay = true
		r.below.Routes.Learnt(d)
	}
}
