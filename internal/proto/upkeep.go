package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// This file is AOTDV's section 4.3: which path is used, and when more are sought.

const (
	// A destination is busy for busyFor after a packet, and is then looked at every reviewPeriod.
	busyFor      = 3 * time.Second
	reviewPeriod = 250 * time.Millisecond

	// fetchWait is how long a fetch gets for each hop, before other means are tried.
	fetchWait    = 30 * time.Millisecond
	slowestFetch = 30 * time.Second

	// Spares are checked while a route is in use, so that failing over needs no flood.
	// A slow flow is not worth it as often.
	packetsPerRefresh = 64
	firstRefresh      = 2 * time.Second
	slowestRefresh    = 20 * time.Second

	// A source floods again when its best path is not trusted enough, and now and
	// then in case a better path has appeared: sooner if the present one is lossy.
	firstRescue    = time.Second
	slowestRescue  = 30 * time.Second
	improveLossy   = 3 * time.Second
	improveClean   = 20 * time.Second
	improveCrowded = time.Minute
	slowestImprove = 2 * time.Minute
)

// upkeep is the state of the route to one destination.
type upkeep struct {
	installed []output.Route // one for each address that traffic has gone to
	upstreams []*upstream
	since     time.Time // when the active path last changed
	took      wire.Path // what it changed to
	// divert is set while this node's own packets must travel wrapped: by their
	// strategy, or because the next hop sees no fault in a link that we avoid.
	divert bool

	used    time.Time // by any packet
	plain   time.Time // by a plain packet
	own     time.Time // by a packet that entered the mesh here
	busy    bool
	packets int // own ones, since the spares were last refreshed

	fetched         time.Time // until when a fetch may be on its way
	rescue, improve clock.Backoff
	mending
}

// carry notes a plain packet for d.
func (n *Node) carry(d *destination, own bool) {
	d.plain = n.clock.Now()
	n.use(d, own)
}

// use notes a packet for d.
func (n *Node) use(d *destination, own bool) {
	now := n.clock.Now()
	d.used, d.touched = now, now
	if own {
		if now.Sub(d.own) > n.settings.RouteLifetime {
			d.improve = clock.Backoff{}
		}
		d.own, n.addressUsed, d.packets = now, now, min(d.packets+1, packetsPerRefresh)
	}
	if !d.busy {
		d.busy, n.busy = true, append(n.busy, d)
		n.reviewer.Within(reviewPeriod)
		n.renewPolicy()
		n.reconsider(d)
	}
}

func (n *Node) review() {
	n.reconsiderAll()
	for _, c := range n.networks {
		if c.prefix.Bits() == 0 {
			n.rankGateways(c)
		}
	}
	n.busy = slices.DeleteFunc(n.busy, func(d *destination) bool {
		d.busy = n.clock.Since(d.used) < busyFor
		return !d.busy
	})
	if len(n.busy) > 0 {
		n.reviewer.Set(reviewPeriod)
	}
}

func (n *Node) reconsiderAll() {
	n.renewPolicy()
	for _, d := range n.busy {
		n.reconsider(d)
	}
}

func (n *Node) reconsiderVia(l *link.Link) {
	for _, d := range n.destinations {
		if slices.ContainsFunc(d.Paths, func(p *route.Path) bool { return p.Via == l }) {
			n.reconsider(d)
		}
	}
	n.release()
}

// reconsider chooses among d's paths again, and acts on the choice.
func (n *Node) reconsider(d *destination) {
	if d.forgotten() {
		return
	}
	now := n.clock.Now()
	if d.Active != nil && d.plain.After(d.Active.Used) {
		d.Active.Used = d.plain
	}
	d.Remove(func(p *route.Path) bool { return p.Via.Closed() })
	for _, p := range d.Paths {
		p.Hops[0] = n.hopTo(p.Via, p.Hops[0].Back)
	}
	d.Select(n.policy)
	best := d.Best(n.policy, d.Active, nil)
	d.divert = d.Active != nil && best != d.Active && shunned(n.policy, d.Active)
	d.divert = d.divert || !n.fallback.Plain() || n.split.Returns(d.id)
	for _, s := range d.senders {
		n.steer(s)
	}
	d.Trim(now, n.policy, n.settings.Paths)
	if d.Active != nil && !d.Active.SameNodes(d.took) {
		d.since, d.took = now, d.Active.After(0)
	}
	switch {
	case now.Sub(d.plain) >= busyFor:
	case n.links.OnAir():
		n.mend(d)
	default:
		n.fetchBetter(d)
	}
	if now.Sub(d.own) < busyFor && best != nil {
		n.keepSpares(d)
		n.seekBetter(d, best)
	}
	n.syncKernel(d)
	n.updateUpstreams(d)
}

// shunned reports whether a path is too little trusted, or leads over a blamed link.
func shunned(policy route.Policy, p *route.Path) bool {
	return !policy.Trusted(p.Path) || policy.Trust(p.Path) < route.Policy{}.Trust(p.Path)
}

// promising reports whether a path is a candidate that would beat the active
// one. If its first hop has a route, that is not ours to move.
func (n *Node) promising(d *destination, p *route.Path) bool {
	return p.Usable() && !p.OneWay && !d.Routes(p.Via) && (d.Active == nil || n.policy.Better(p.Path, d.Active.Path))
}

// fetchBetter turns the candidates that beat the active path into offers.
func (n *Node) fetchBetter(d *destination) {
	now := n.clock.Now()
	for _, p := range d.Paths {
		if wait := fetchWait * time.Duration(1+len(p.Hops)); n.promising(d, p) && p.Fetch.Try(now, 2*wait, slowestFetch) {
			n.fetch(p.Via, wire.Fetch{Route: p.Route(), Beyond: d.renewal()})
			n.awaitFetch(d, wait)
		}
	}
	if d.Active != nil && now.Sub(d.since) > firstRefresh {
		d.Active.Fetch = clock.Backoff{}
	}
}

func (n *Node) awaitFetch(d *destination, wait time.Duration) {
	d.fetched = n.clock.Now().Add(wait)
	n.clock.After(wait, func() { n.reconsider(d) })
}

func (n *Node) fetching(d *destination) bool { return n.clock.Now().Before(d.fetched) }

func (n *Node) keepSpares(d *destination) {
	now := n.clock.Now()
	if d.packets < packetsPerRefresh || n.links.Crowded() && len(d.senders) == 0 { // there a bypass is cheaper
		return
	}
	for _, p := range d.Paths {
		// Updates keep the active path's ratings fresh, but only while plain packets flow.
		informed := p == d.Active && now.Sub(d.plain) < busyFor
		if !informed && !p.OneWay && p.Via.Up() && now.Sub(p.Learnt) >= firstRefresh && p.Refresh.Try(now, firstRefresh, slowestRefresh) {
			n.fetch(p.Via, wire.Fetch{Route: p.Route()})
			d.packets = 0
		}
	}
}

func (n *Node) seekBetter(d *destination, best *route.Path) {
	now := n.clock.Now()
	var seekers []*Class
	troubled := slices.ContainsFunc(best.Hops[:len(best.Hops)-1], func(h wire.Hop) bool { return h.Out.Busy })
	if now.Sub(d.plain) < busyFor && n.fallback.Plain() {
		seekers, troubled = append(seekers, n.fallback), troubled || shunned(n.policy, best)
	}
	for _, s := range d.senders {
		if kept, _ := s.Paths(); len(kept) > 0 && now.Sub(s.used) < busyFor && !slices.Contains(seekers, s.class) {
			seekers, troubled = append(seekers, s.class), troubled || shunned(n.policyOf(s.class), kept[0])
		}
	}
	var due bool
	if troubled {
		pause := firstRescue
		if n.links.OnAir() {
			pause *= 2
		}
		due = (!n.links.OnAir() || !n.fetching(d)) && (!n.crowdedAir() || n.policy.Trust(best.Path) <= n.policy.Blacklist) &&
			d.rescue.Try(now, pause, slowestRescue)
	} else {
		d.rescue = clock.Backoff{}
		pause := improveClean
		if n.links.Crowded() {
			pause = improveCrowded
		} else if route.Cost(best.Path) >= wire.OneHop*wire.Cost(len(best.Hops)+1) && !n.links.OnAir() {
			pause = improveLossy
		}
		fresh := d.improve == clock.Backoff{}
		unbeatable := n.policy.Score(best.Path) <= 2*wire.OneHop &&
			!slices.ContainsFunc(seekers, func(c *Class) bool { return c.Strategy == strategy.Priced || c.Spread })
		due = !unbeatable && (fresh || !n.crowdedAir()) && d.improve.Try(now, pause, slowestImprove) && !fresh
	}
	for i := 0; due && i < len(seekers); i++ {
		n.rediscover(d.id, seekers[i])
	}
}

// install gives one of d's addresses a kernel route, if it has none.
func (n *Node) install(d *destination, addr netip.Addr) {
	if !slices.ContainsFunc(d.installed, func(r output.Route) bool { return r.Destination == addr }) {
		d.installed = append(d.installed, output.Route{Destination: addr})
		n.syncKernel(d)
	}
}

func (n *Node) uninstall(d *destination, prefix netip.Prefix) {
	d.installed = slices.DeleteFunc(d.installed, func(r output.Route) bool {
		if host(r.Destination) == prefix {
			n.out.Routes = append(n.out.Routes, output.Route{Destination: r.Destination})
		}
		return host(r.Destination) == prefix
	})
}

// syncKernel makes d's kernel routes follow its active path.
func (n *Node) syncKernel(d *destination) {
	for i, old := range d.installed {
		want := output.Route{Destination: old.Destination}
		if d.Active != nil {
			want.Via, want.MTU, want.Divert = d.Active.Via.Station, d.Active.MTU(), d.divert
		}
		if want != old {
			d.installed[i], n.out.Routes = want, append(n.out.Routes, want)
		}
		if i == 0 && old.MTU != 0 && want.Via != old.Via && n.clock.Since(d.used) < busyFor {
			n.out.Count(output.RouteChanges)
		}
	}
	if d.Active == nil {
		d.installed = nil
	}
}
