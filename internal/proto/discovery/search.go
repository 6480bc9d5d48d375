package discovery

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/traffic"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

const (
	// maxSearches leaves room for one for each held packet.
	maxSearches = 4096
	maxLANs     = 512

	// RetryStep is how long the first request of a search is given. Request n gets n times that.
	RetryStep = 300 * time.Millisecond
	// SlowRetry is how often a destination that is still wanted is asked for after the last.
	SlowRetry = 2 * time.Second
	// While many floods pass, replies are slow, and another flood would make them slower.
	leastYield   = 40 * time.Millisecond
	longestYield = 4 * time.Second

	// searchMemory is how long a search is kept after a packet last waited for it.
	searchMemory = 5 * time.Second
	// lanMemory is how long it is believed that nobody announces a private network.
	lanMemory = time.Minute
	// unansweredFloods is after how many floods that brought no route the target is asked to flood back.
	unansweredFloods = 2
	// widest asks a class for the request of its last attempt.
	widest = 1 << 8
)

// Seeker decides when this node floods: for packets that lack a route, for
// better paths, and to learn whether an address's owner is still there.
type Seeker struct {
	// Retries is how many floods follow the first, before a search fails.
	Retries int

	env   link.Env
	below Layers

	searches   map[searchKey]*Search
	opened     uint64    // searches so far
	swept      time.Time // when the searches that nobody wants were last dropped
	queue      queue
	lans       map[netip.Prefix]time.Time // when each was first asked for: see MayHaveLAN
	challenged map[*peers.Claim]time.Time
	improving  map[*peers.Peer]*improvement
	lapses     []*lapse
	recalls    clock.Bucket
	networks   networkCaller
}

// NewSeeker returns a seeker.
func NewSeeker(below Layers, retries int) *Seeker {
	k := &Seeker{
		Retries: retries, env: below.Links.Env, below: below, searches: map[searchKey]*Search{},
		lans: map[netip.Prefix]time.Time{}, challenged: map[*peers.Claim]time.Time{}, improving: map[*peers.Peer]*improvement{},
	}
	k.queue.timer, k.networks.timer = k.env.Clock.NewTimer(k.serve), k.env.Clock.NewTimer(k.callNetworks)
	return k
}

type searchKey struct {
	scope netip.Prefix
	class *traffic.Class
}

// Search is one route discovery, with its retries. Its methods may be called on nil.
type Search struct {
	searchKey
	serial        uint64
	need          Need // as it was last stated
	attempts      int
	rings         int           // how many of them went only part of the way
	next          time.Time     // of the next attempt
	yield         time.Duration // how much later that is for each flood that has passed lately
	began, wanted time.Time
	queued        bool // it waits for its turn to flood
	rationed      bool // one of its floods came out of the ration
	done, failed  bool
}

// Succeed ends a search, since a packet that waited for it has gone.
func (k *Seeker) Succeed(s *Search) {
	if s == nil || s.done {
		return
	}
	s.done = true
	if c := k.below.Peers.Lookup(s.need.Address); c != nil && c.Prefix.Bits() >= min(s.scope.Bits(), 1) {
		k.queue.found(s) // otherwise the packet only stopped waiting for a LAN, and went to a gateway
	}
}

// Thorough reports whether a search has flooded the whole mesh, and has had time for the replies.
func (s *Search) Thorough() bool { return s != nil && s.attempts-s.rings > 2 }

// Fail counts a search as failed, once, since a packet that waited for it was given up.
func (k *Seeker) Fail(s *Search) {
	if s != nil && !s.failed {
		s.failed = true
		k.queue.notFound(s, k.env.Clock.Now())
		k.env.Out.Count(output.FailedDiscoveries)
	}
}

// Patience is how long all the requests of a search take.
func (k *Seeker) Patience() time.Duration {
	return RetryStep * time.Duration((k.Retries+1)*(k.Retries+2)/2)
}

// Delayed reports whether the floods of others are slowing a search down.
func (k *Seeker) Delayed(s *Search) bool { return s != nil && k.below.Floods.BusyWithOthers() }

// Need is a route that is lacking.
type Need struct {
	Source      netip.Addr // of the packet; not valid for the daemon's own needs
	Address     netip.Addr
	Class       *traffic.Class
	Claim       *peers.Claim         // nil if nobody is known to have the address
	Destination *routing.Destination // the claim's owner
}

// Seek floods for a need if that is due, and returns the search that serves it; or nil if there
// are too many. s is what Seek last returned for the need, if anything. It must be called again and again.
func (k *Seeker) Seek(s *Search, need Need) *Search {
	d, now := need.Destination, k.env.Clock.Now()
	if d != nil && d.Fetching(now) {
		return s
	}
	if s == nil || s.done {
		if s = k.searchFor(k.scope(need), need.Class); s == nil {
			return nil
		}
	}
	s.need, s.wanted = need, now
	k.doubt(s, need.Claim)
	if k.guess(s) {
		return s
	}
	if !s.queued && !now.Before(s.next) && !k.yields(s) {
		k.enqueue(s)
	}
	return s
}

// guess tries a path from the map in place of a search's first flood, and reports whether it did. Only a flood
// can choose among gateways or rival owners, or serve a strategy that has terms of its own.
func (k *Seeker) guess(s *Search) bool {
	need := s.need
	oneOwner := need.Claim != nil && !need.Claim.DefaultRoute() && len(need.Claim.Claimants()) == 1
	if s.attempts > 0 || s.queued || !oneOwner || !need.Class.SharesRoute(k.below.Routes.Medium(need.Destination)) {
		return false
	}
	return k.below.Routes.Guess(need.Destination)
}

// attempt floods for a search, and reports whether it could. rollCall asks all nodes to answer.
func (k *Seeker) attempt(s *Search, rollCall bool) bool {
	need, d := s.need, s.need.Destination
	policy := k.below.Rater.Renew()
	if d != nil {
		k.chargeWithheld(s, d)
		policy = k.below.Routes.Policy(d)
	}
	ask, ring := need.Class.Ask(policy, s.attempts)
	tooNear := func() bool { return d != nil && len(d.Paths) > 0 && int(ask.Radius) < len(d.Paths[0].Hops) }
	for ring > 0 && tooNear() {
		s.attempts, s.rings = s.attempts+1, s.rings+1
		ask, ring = need.Class.Ask(policy, s.attempts)
	}
	ask.Address, ask.FloodBack = need.Address, k.unanswered(s)
	var beyond wire.SeqNo
	if d != nil {
		d.Flooded()
		ask.Node = d.ID
		ask.Direct = ask.Direct || len(d.Paths) > 0 // the relays' routes may have failed as this node's did
		if d.Advertised {
			beyond = d.Distance.Seq
		}
	}
	if rollCall {
		ask.CallNodes, ask.Radius, ring = true, 0, 0
	}
	if k.below.Floods.Originate(ask, beyond) == nil {
		return false
	}
	k.attempted(s, ring)
	return true
}

// unanswered reports whether a search has gone on so long that a relay may be holding back its replies.
// Among moving nodes it is more often that there is no path, or no airtime.
func (k *Seeker) unanswered(s *Search) bool {
	floods := s.attempts - s.rings
	churning := slices.ContainsFunc(k.below.Links.Neighborhoods(), func(on *link.Neighborhood) bool { return on.Churning(k.env.Clock.Now()) })
	return floods >= unansweredFloods && !churning || floods >= unansweredFloods+churnRescues && !k.below.Floods.BusyWithOthers()
}

// chargeWithheld charges the best path that a flood back has shown, if the search still has no reply. A strategy that
// needs replies can then only get one by steering its flood round that path's relays.
func (k *Seeker) chargeWithheld(s *Search, d *routing.Destination) {
	now := k.env.Clock.Now()
	shown := func(p *route.Path) bool { return p.OneWay && len(p.Hops) > 1 && now.Sub(p.Learnt) <= SlowRetry }
	if best := d.Best(k.below.Routes.Policy(d), nil, shown); best != nil && k.unanswered(s) {
		k.below.Routes.Failed(d, route.Failure{Route: best.Route(), Sent: now}, true)
	}
}

// yields reports whether an attempt that is due should wait for the floods that are passing.
func (k *Seeker) yields(s *Search) bool {
	floods, busy := k.below.Floods.Load()
	return busy && k.env.Clock.Since(s.next) < min(s.yield*time.Duration(floods), longestYield)
}

func (k *Seeker) attempted(s *Search, ring time.Duration) {
	if s.attempts++; s.next.IsZero() {
		k.env.Out.Count(output.Discoveries)
	}
	wait := RetryStep * time.Duration(s.attempts-s.rings)
	if ring > 0 {
		wait = ring
		s.rings++
	} else if s.attempts-s.rings > k.Retries+1 {
		wait = SlowRetry
	}
	s.next = k.env.Clock.Now().Add(wait)
	s.yield = leastYield + k.env.Jitter(2*leastYield)
}

func (k *Seeker) searchFor(scope netip.Prefix, class *traffic.Class) *Search {
	key, now := searchKey{scope, class}, k.env.Clock.Now()
	if s := k.searches[key]; s != nil && !s.done && now.Sub(s.wanted) <= searchMemory {
		return s
	}
	if k.sweep(); len(k.searches) >= maxSearches {
		k.env.Troubles.Report(trouble.Full{Table: trouble.Discoveries, Size: maxSearches}, trouble.Overflow)
		return nil
	}
	k.opened++
	k.searches[key] = &Search{searchKey: key, serial: k.opened, began: now}
	return k.searches[key]
}

// sweep drops the searches that are over. In a full table, that is each one that no packet waits for.
func (k *Seeker) sweep() {
	memory, period := searchMemory, searchMemory
	if len(k.searches) >= maxSearches {
		memory, period = turnPeriod, turnPeriod
	}
	if k.env.Clock.Since(k.swept) >= period {
		k.swept = k.env.Clock.Now()
		maps.DeleteFunc(k.searches, func(_ searchKey, s *Search) bool { return s.done || k.env.Clock.Since(s.wanted) > memory })
	}
}

// scope returns the addresses that one search is expected to settle along with the one needed.
func (k *Seeker) scope(need Need) netip.Prefix {
	switch {
	case need.Claim != nil:
		return need.Claim.Prefix
	case k.below.Plan.InMesh(need.Address):
		return address.Host(need.Address)
	case k.below.Plan.MayBeLAN(need.Address):
		return address.Subnet(need.Address)
	}
	return netip.PrefixFrom(need.Address, 0).Masked()
}

// MayHaveLAN reports whether a packet that a gateway would take should wait a moment, in case some node announces its network.
func (k *Seeker) MayHaveLAN(addr netip.Addr) bool {
	if !k.below.Plan.MayBeLAN(addr) {
		return false
	}
	lan := address.Subnet(addr)
	if asked, ok := k.lans[lan]; ok {
		return k.env.Clock.Since(asked) < RetryStep
	}
	if len(k.lans) >= maxLANs {
		return false
	}
	k.lans[lan] = k.env.Clock.Now()
	k.env.Clock.After(lanMemory, func() { delete(k.lans, lan) })
	return true
}
