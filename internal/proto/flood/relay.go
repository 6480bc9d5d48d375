package flood

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

const (
	// mostCopies is how often a node passes on one request as better copies arrive, unless its strategy says otherwise.
	mostCopies = 4
	// MostWaiting is how many copies of one request are kept for later.
	MostWaiting = 2 * wire.MaxNeighbors

	// followUp is how long neighbours get to repeat a broadcast, before those
	// on weak links are sent a copy that they must acknowledge.
	followUp = 25 * time.Millisecond
	// A new neighbour is sent up to mostCaughtUp floods that are younger than catchUpWindow.
	catchUpWindow = time.Second
	mostCaughtUp  = 16
)

// MayRelay reports whether a request's own terms let this node pass a copy on.
func (r *Flooder) MayRelay(f *Flood, c Copy) bool {
	ask := f.Statement.Ask
	if ask == nil {
		return true
	}
	inRadius := ask.Radius == 0 || len(c.Path.Hops) < int(ask.Radius)
	return inRadius && !slices.Contains(ask.Exclude, r.self.ID().Short())
}

// Relay queues a copy to be passed on, if it is better than those before it.
func (r *Flooder) Relay(f *Flood, c Copy) {
	if !f.worth(c) || len(f.waiting) == MostWaiting {
		return
	}
	wait := f.Wait(c) + r.env.Jitter(jitter(c.From.Neighborhood()))
	c.due = r.env.Clock.Now().Add(wait)
	f.waiting = append(f.waiting, c)
	f.timer.Within(wait)
}

func jitter(on *link.Neighborhood) time.Duration { return medium.Jitter(len(on.Links())) }

// Wait returns how long a copy is held back, so that a better one can overtake it.
func (f *Flood) Wait(c Copy) time.Duration {
	m := f.Policy.Medium
	return min(time.Duration(c.Score-c.theirs-wire.OneHop)*m.WaitPerCost, m.LongestWait)
}

// worth reports whether a copy is better than each that has been passed on. For
// AOTDV that means shorter or more trusted.
func (f *Flood) worth(c Copy) bool {
	m := f.Policy.Medium
	return len(f.passed) < cmp.Or(f.MostCopies, mostCopies) && !slices.ContainsFunc(f.passed, func(old Copy) bool {
		if order := f.compare(c, old); order != 0 {
			return order > 0
		}
		shorter := c.Score < old.Score-m.RelayMargin || route.Cost(c.Path) < route.Cost(old.Path)-m.RelayMargin
		safer := m.RelayMoreTrusted && c.trust() > old.trust()
		return !shorter && !safer
	})
}

// compare is the strategy's order of copies, if it has one.
func (f *Flood) compare(a, b Copy) int {
	if f.Discovery == nil {
		return 0
	}
	return f.Discovery.Compare(&a.Copy, &b.Copy)
}

// trust is the paper's ActualTrust, in steps coarse enough to ignore noise.
func (c Copy) trust() wire.Percent {
	lowest := wire.FullTrust
	for _, hop := range c.Path.Hops {
		lowest = min(lowest, hop.Out.Trust)
	}
	return (lowest + 4) / 5
}

// relayDue passes on the best of the copies that wait, now that one of them is due.
func (r *Flooder) relayDue(f *Flood) {
	best := slices.MinFunc(f.waiting, func(a, b Copy) int {
		return cmp.Or(f.compare(a, b), int(a.Score-b.Score), int(b.trust())-int(a.trust()))
	})
	needed := slices.DeleteFunc(slices.Clone(r.links.Neighborhoods()), func(on *link.Neighborhood) bool { return r.redundant(f, best, on) })
	if len(needed) == 0 {
		f.passed = append(f.passed, best)
	} else {
		r.spread(f, best, needed)
	}
	f.waiting = slices.DeleteFunc(f.waiting, func(c Copy) bool { return !f.worth(c) })
	for _, c := range f.waiting {
		f.timer.Within(c.due.Sub(r.env.Clock.Now()))
	}
}

// spread passes a copy on, on those interfaces.
func (r *Flooder) spread(f *Flood, c Copy, interfaces []*link.Neighborhood) {
	request := &wire.Request{Origin: f.Statement, Path: c.Path, Beyond: c.Beyond, Degraded: r.rater.Degraded()}
	best := !slices.ContainsFunc(f.passed, func(old Copy) bool { return cmp.Or(f.compare(old, c), int(old.Score-c.Score)) <= 0 })
	if f.passed = append(f.passed, c); f.Discovery != nil && !f.Discovery.Extend(&c.Copy, request) {
		return
	}
	if best {
		f.sent = request
	}
	for _, on := range interfaces {
		if len(on.Links()) > 0 {
			r.links.BroadcastOn(on, request)
		}
		r.env.Clock.After(followUp+2*jitter(on), func() {
			for _, l := range on.Links() {
				if f.sent == request && r.needsUnicast(f, c, l) {
					l.Deliver(request)
				}
			}
		})
	}
}

// CatchUp sends a new neighbour the floods that it has just missed, unless it has probably had them from others.
func (r *Flooder) CatchUp(l *link.Link) {
	if l.Medium().SuppressFloods {
		return
	}
	for _, f := range r.recent[max(0, len(r.recent)-mostCaughtUp):] {
		if f.sent != nil && r.env.Clock.Since(f.began) < catchUpWindow && f.sent.Path.Index(l.ID) < 0 {
			request := *f.sent
			request.Degraded = r.rater.Degraded()
			l.Deliver(&request)
		}
	}
}
