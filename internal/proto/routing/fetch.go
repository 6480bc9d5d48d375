package routing

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

// A fetch is a request sent along one known path instead of to everyone. Its
// reply shows that the path works, renews its ratings, and makes it an offer.

const (
	// fetchWait is how long a fetch gets for each hop, before other means are tried.
	fetchWait    = 30 * time.Millisecond
	slowestFetch = 30 * time.Second

	// Spares are checked while a route is in use, so that failing over needs no flood.
	// A slow flow is not worth it as often.
	packetsPerRefresh = 64
	firstRefresh      = 2 * time.Second
	slowestRefresh    = 20 * time.Second
)

var reminderRate = clock.Rate{PerSecond: 1, Burst: 1}

// Renewal returns what a fetch must ask for, if its path is to be feasible
// whatever its length: a sequence number above this one.
func (d *Destination) Renewal() wire.SeqNo {
	if d.Advertised {
		return d.Statement.Seq
	}
	return 0
}

// Fetching reports whether the reply to a fetch for a better path may still come.
func (d *Destination) Fetching(now time.Time) bool { return now.Before(d.fetched) }

// Fetch asks for a reply along a route that starts here.
func (t *Table) Fetch(via *link.Link, f wire.Fetch) {
	if f.Path.From = t.below.Self.ID(); len(f.Route) <= wire.MaxHops+1 {
		t.env.Out.Count(output.Fetches)
		via.Deliver(&f)
	}
}

// Remind shows a node that seems to have lost its sequence number the highest that it signed.
func (t *Table) Remind(p *peers.Peer, via *link.Link, along wire.Route) {
	if t.To(p).reminder.Allow(t.env.Clock.Now(), reminderRate) {
		t.Fetch(via, wire.Fetch{Route: along, Beyond: p.Statement.Seq, Known: p.Statement})
	}
}

// fetchOffer asks for a path to be made an offer, and looks at d again after the wait.
func (t *Table) fetchOffer(d *Destination, via *link.Link, path wire.Path, wait time.Duration) {
	t.Fetch(via, wire.Fetch{Route: path.Route(), Beyond: d.Renewal()})
	d.fetched = t.env.Clock.Now().Add(wait)
	t.env.Clock.After(wait, func() { t.Reselect(d) })
}

// fetchBetter turns the candidates that beat the active path into offers.
func (t *Table) fetchBetter(d *Destination) {
	now := t.env.Clock.Now()
	for _, p := range d.Paths {
		if wait := fetchWait*time.Duration(1+len(p.Hops)) + p.RoundTrip(); t.promising(d, p) && p.Fetch.Try(now, 2*wait, slowestFetch) {
			t.fetchOffer(d, p.Via, p.Path, wait)
		}
	}
	if d.Active != nil && now.Sub(d.since) > firstRefresh {
		d.Active.Fetch = clock.Backoff{}
	}
}

func (t *Table) refreshSpares(d *Destination) {
	if d.packets < packetsPerRefresh {
		return
	}
	now := t.env.Clock.Now()
	for _, p := range d.Paths {
		// Updates keep the active path's ratings fresh, but only while plain packets flow.
		fresh := p == d.Active && d.CarriesPlain(now) || now.Sub(p.Learnt) < firstRefresh
		if fetchable := !p.OneWay && p.Via.Up(); !fresh && fetchable && p.Refresh.Try(now, firstRefresh, slowestRefresh) {
			t.Fetch(p.Via, wire.Fetch{Route: p.Route()})
			d.packets = 0
		}
	}
}
