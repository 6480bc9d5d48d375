package routing

import (
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
)

// ReselectBusy chooses again for every destination that carries traffic, under the trust table's present view.
func (t *Table) ReselectBusy() {
	t.below.Rater.Renew()
	for _, d := range t.busy {
		t.Reselect(d)
	}
}

// ReselectVia chooses again for every destination that has a path over a link, or over another to the same neighbour.
func (t *Table) ReselectVia(l *link.Link) {
	t.below.Rater.Renew()
	for _, p := range t.below.Peers.All() {
		if d := t.To(p); slices.ContainsFunc(d.Paths, func(p *route.Path) bool { return p.Via.ID == l.ID }) {
			t.Reselect(d)
		}
	}
	t.events.Improved()
}

// Learnt is Reselect after a path was added, which held packets may be waiting for.
func (t *Table) Learnt(d *Destination) {
	t.Reselect(d)
	t.events.Improved()
}

// Reselect chooses among d's paths again, and acts on the choice.
func (t *Table) Reselect(d *Destination) {
	if d.Forgotten() {
		return
	}
	now := t.env.Clock.Now()
	if d.Active != nil && d.plain.After(d.Active.Used) {
		d.Active.Used = d.plain
	}
	d.Remove(func(p *route.Path) bool { return p.Via.Closed() })
	t.shareOffer(d)
	for _, p := range d.Paths {
		p.Hops[0] = t.below.Rater.HopTo(p.Via, p.Hops[0].Back)
		p.Hops[0].Share = p.Via.Share(d.ID)
	}
	d.history.Expire(now)
	policy := t.Policy(d)
	d.Select(policy)
	best := d.Best(policy, d.Active, nil)
	evading := t.evades(d, best, policy)
	senders, wrapDefault := t.events.Steer(d)
	d.divert = evading || wrapDefault || t.needsProof(d) || d.Active != nil && wrappedOnly(d.Active.Path)
	d.Trim(now, t.Policy(d), t.Settings.Paths)
	if d.Active != nil && !d.Active.SameNodes(d.took) {
		d.since, d.took = now, d.Active.After(0)
	}
	switch {
	case !d.CarriesPlain(now):
	case t.Medium(d).LocalRepair:
		t.repair(d)
	default:
		t.fetchBetter(d)
	}
	if now.Sub(d.own) < BusyFor && best != nil {
		if senders || t.Medium(d).RefreshSpares {
			t.refreshSpares(d)
		}
		if t.Churning(d) && !d.divert && d.Active != nil { // a better path that is not taken is too old to rely on
			best = d.Active
		}
		t.events.Sourcing(d, best)
	}
	t.syncKernel(d)
	t.updateUpstreams(d)
}

// shareOffer makes the active path's offer count on the best link to its next hop too, since a route is the neighbour's and not the link's.
func (t *Table) shareOffer(d *Destination) {
	if d.Active == nil || !d.Active.Offered || d.Active.Broken {
		return
	}
	if best := t.below.Links.To(d.Active.Via.ID); best != nil && best.Up() && !d.Routes(best) && best != d.Active.Via {
		d.Offer(d.Learn(d.Active.Learnt, best, d.Active.After(0)), d.Active.Distance, true)
	}
}

// evades reports whether this node's own packets should be wrapped to take the best path, rather than follow the active one.
func (t *Table) evades(d *Destination, best *route.Path, policy route.Policy) bool {
	if d.Active == nil || best == d.Active {
		return false
	}
	if d.history.Live() && d.history.Proven(best.Route()) {
		return true
	}
	// No relay can repair a source route, and among moving nodes an old one has probably broken.
	stale := t.Churning(d) && t.env.Clock.Since(best.Learnt) > FreshRoute
	return !stale && Shunned(policy, d.Active)
}

// Shunned reports whether a path is too little trusted, leads over a blamed link, or is in doubt after failures.
func Shunned(policy route.Policy, p *route.Path) bool {
	return !policy.Trusted(p.Path) || policy.Trust(p.Path) < route.Policy{}.Trust(p.Path) || policy.Doubts(p.Path)
}

// promising reports whether a path is a candidate that would beat the active
// one. If its first hop has a route of its own, that is not this node's to move.
func (t *Table) promising(d *Destination, p *route.Path) bool {
	fetchable := p.Usable() && !p.OneWay && !d.Routes(p.Via)
	return fetchable && (d.Active == nil || t.Policy(d).Prefers(p, d.Active))
}
