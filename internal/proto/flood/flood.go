// Package flood spreads requests (AOTDV, 4.4.1). It signs this node's own,
// admits and rations those of others, and chooses which copies to pass on and
// when. What a request means is for the layer above to say.
package flood

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/rating"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

const (
	maxFloods = 1024
	lifetime  = 5 * time.Second

	// manyFloods within loadPeriod keep the medium busy.
	manyFloods = 6
	loadPeriod = 2 * time.Second
)

var ownRate = clock.Rate{PerSecond: 20, Burst: 60}

// Events is the news that the flooder has for the layers above.
type Events struct {
	// Opened says that a flood has begun here or first arrived, and Closed that it is forgotten.
	Opened, Closed func(*Flood)
	// Copy hands over a usable copy of a request. It goes no further unless it is given to Relay.
	Copy func(*Flood, Copy)
	// Outdated says that a peer's request, which came back along that route, has a sequence number far below one that it used before.
	Outdated func(p *peers.Peer, via *link.Link, back wire.Route)
}

// Flooder is one node's part in all floods.
type Flooder struct {
	env    link.Env
	links  *link.Table
	self   *local.Self
	peers  *peers.Table
	rater  *rating.Rater
	events Events

	byKey   map[key]*Flood
	recent  []*Flood // oldest first
	origins map[*peers.Peer]*origin
	own     clock.Bucket
	rations clock.Buckets[relayOn]
}

type key struct {
	origin wire.NodeID
	seq    wire.SeqNo
}

// Flood is one request, as far as it has reached this node.
type Flood struct {
	strategy.Flood
	began time.Time

	copies  []Copy // the best from each neighbour
	waiting []Copy // to be passed on, if they are still worth it then
	passed  []Copy
	timer   *clock.Timer
	sent    *wire.Request // the best copy passed on
}

func (f *Flood) key() key { return key{f.Origin, f.Statement.Seq} }

// Copies returns the best copy from each neighbour, usable or not. The caller must not change the slice.
func (f *Flood) Copies() []Copy { return f.copies }

// Relayed reports whether any copy has been given to Relay and found worth it.
func (f *Flood) Relayed() bool { return len(f.passed)+len(f.waiting) > 0 }

// Copy is one copy of a request.
type Copy struct {
	strategy.Copy
	// Beyond, if not zero, asks for a reply with a higher sequence number.
	Beyond wire.SeqNo

	theirs wire.Cost // the score up to the neighbour
	due    time.Time
}

// New returns a flooder.
func New(links *link.Table, self *local.Self, known *peers.Table, rater *rating.Rater, events Events) *Flooder {
	return &Flooder{
		env: links.Env, links: links, self: self, peers: known, rater: rater, events: events,
		byKey: map[key]*Flood{}, origins: map[*peers.Peer]*origin{},
	}
}

// Originate floods the node's statement, with a request if ask is not nil. It returns nil if the node floods too much.
func (r *Flooder) Originate(ask *wire.Ask, beyond wire.SeqNo) *Flood {
	if !r.own.Allow(r.env.Clock.Now(), ownRate) {
		return nil
	}
	r.env.Out.Count(output.Floods)
	f := r.open(r.self.Restate(ask), r.links.ScarcestMedium())
	r.spread(f, Copy{Copy: strategy.Copy{Path: wire.Path{From: r.self.ID()}}, Beyond: beyond}, r.links.Neighborhoods())
	return f
}

// Find returns a flood that has lately passed this node, or nil.
func (r *Flooder) Find(origin wire.NodeID, seq wire.SeqNo) *Flood { return r.byKey[key{origin, seq}] }

func (r *Flooder) open(s *wire.Statement, on *medium.Profile) *Flood {
	r.Expire()
	f := &Flood{Flood: strategy.Flood{Origin: s.Key.ID(), Statement: s}, began: r.env.Clock.Now()}
	f.Policy.Blacklist, f.Policy.Medium, f.Policy.Fastest = r.rater.Policy().Blacklist, on, r.links.Fastest()
	if on.BlameRelays {
		f.Policy.Rumoured = r.rater.Rumoured
	}
	if s.Ask != nil {
		f.Policy.Required, f.Policy.Avoid, f.Policy.Choosy = s.Ask.Required, s.Ask.Avoid, s.Ask.Choosy
	}
	f.timer = r.env.Clock.NewTimer(func() { r.relayDue(f) })
	r.events.Opened(f)
	r.byKey[f.key()], r.recent = f, append(r.recent, f)
	return f
}

// Expire forgets old floods, and leaves room for a new one.
func (r *Flooder) Expire() {
	for len(r.recent) >= maxFloods || len(r.recent) > 0 && r.env.Clock.Since(r.recent[0].began) > lifetime {
		delete(r.byKey, r.recent[0].key())
		r.events.Closed(r.recent[0])
		r.recent[0], r.recent = nil, r.recent[1:]
	}
}

// Receive handles a copy of a request.
func (r *Flooder) Receive(from *link.Link, request *wire.Request) {
	if request.Path.End() != from.ID {
		r.env.Out.Drop(output.Misrouted)
		return
	}
	f := r.Find(request.Path.From, request.Origin.Seq)
	if f == nil {
		if f = r.admit(from, request); f == nil {
			return
		}
		r.rater.HearBlames(from, f.Statement)
	}
	c := Copy{
		Copy:   strategy.Copy{From: from, Request: request, Score: route.Unusable},
		Beyond: request.Beyond, theirs: f.Policy.ScoreSoFar(request.Path),
	}
	if request.Path.Index(r.self.ID()) < 0 && len(request.Path.Hops) < wire.MaxHops {
		c.Path = request.Path.Then(r.rater.HopFrom(from, request.Degraded))
		c.Score = f.Policy.ScoreSoFar(c.Path)
		if ask := f.Statement.Ask; ask != nil && r.self.Named(ask) { // this node is no relay, so its conduct as one does not count
			c.Score = f.Policy.Score(c.Path)
		}
		r.weighLoad(f, &c)
	}
	f.note(c)
	usable := c.Score != route.Unusable && r.peers.ByID(f.Origin) != nil
	if usable && (f.Discovery == nil || f.Discovery.Admit(&c.Copy)) {
		r.events.Copy(f, c)
	}
}

// weighLoad notes this node's load on a copy's last hop, and counts the path's load against the copy. A search for a way round a fault takes no notice of load.
func (r *Flooder) weighLoad(f *Flood, c *Copy) {
	ask := f.Statement.Ask
	if ask == nil || ask.Node.IsZero() || f.Discovery != nil || len(ask.Avoid) > 0 || c.Score == route.Unusable {
		return
	}
	c.theirs += f.Policy.LoadCost(c.Request.Path)
	if !r.self.Named(ask) {
		c.Path.Hops[len(c.Path.Hops)-1].Share = r.links.ShareBeyond(c.From, ask.Node)
	}
	c.Score += f.Policy.LoadCost(c.Path)
}

func (f *Flood) note(c Copy) {
	i := slices.IndexFunc(f.copies, func(old Copy) bool { return old.From == c.From })
	switch {
	case i < 0:
		f.copies = append(f.copies, c)
	case c.theirs < f.copies[i].theirs:
		f.copies[i] = c
	}
}

// Load returns how many floods have passed lately, and whether they are so many that one which can wait should.
func (r *Flooder) Load() (floods int, busy bool) {
	since := r.env.Clock.Now().Add(-loadPeriod)
	first, _ := slices.BinarySearchFunc(r.recent, since, func(f *Flood, t time.Time) int { return f.began.Compare(t) })
	floods = len(r.recent) - first
	return floods, floods >= manyFloods
}

// Quiet reports whether no flood has passed in the last few seconds.
func (r *Flooder) Quiet() bool {
	return len(r.recent) == 0 || r.env.Clock.Since(r.recent[len(r.recent)-1].began) > lifetime
}

// BusyWithOthers reports whether the medium is busy with floods, and not only with this node's own.
func (r *Flooder) BusyWithOthers() bool {
	_, busy := r.Load()
	return busy && slices.ContainsFunc(r.recent[len(r.recent)-manyFloods:], func(f *Flood) bool { return f.Origin != r.self.ID() })
}
