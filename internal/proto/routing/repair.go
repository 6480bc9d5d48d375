package routing

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// This file is local repair. On a radio a flood costs everybody's airtime, and
// nodes move. Hellos say whom each neighbour has a link to, so a node can often
// guess a way round a broken link or a bad relay, or a shortcut, that rejoins a
// known path within two hops. A guess is only ever fetched: routes rest on the reply.

const (
	// rejoinWithin is how many hops along a known path a guess may rejoin it, besides at its end.
	rejoinWithin = 5
	// An unused path is rejoined for tailLifetime after it was learnt, and fetched whole for candidateLifetime.
	tailLifetime      = 10 * time.Second
	candidateLifetime = slowestRefresh + 5*time.Second

	// No guess is tried twice within guessMemory, and no more than mostGuesses.
	guessMemory = 6 * time.Second
	mostGuesses = 4

	// Fetches are ever further apart, from what the medium gives up to this.
	slowestRepair = 16 * time.Second
	// shortcutPause bounds the work of looking for a shortcut.
	shortcutPause = time.Second
	// repairWait is how long a repair's fetch gets for each hop.
	repairWait = 40 * time.Millisecond
)

// repair is the state of the search for a better way to one destination.
type repair struct {
	guesses  []guess
	attempts clock.Backoff
	searched time.Time
	troubled bool // the route was missing or shunned when last looked at
}

// guess is the start of a guessed path that has been fetched.
type guess struct {
	hops [2]wire.NodeID
	at   time.Time
}

func firstHops(path wire.Path) [2]wire.NodeID {
	return [2]wire.NodeID{path.Node(1), path.Node(min(2, len(path.Hops)))}
}

// repair fetches one path at a time, the most promising of the candidates and the guesses.
func (t *Table) repair(d *Destination) {
	if len(d.Paths) == 0 && len(d.took.Hops) == 0 { // a first route is flooded for, which finds spares and faster ways too
		return
	}
	now, policy, r := t.env.Clock.Now(), t.Policy(d), &d.repair
	troubled, pause := d.Active == nil || Shunned(policy, d.Active) || policy.Disreputable(d.Active.Path), t.Medium(d).FirstShortcut
	if troubled {
		pause = t.Medium(d).FirstEscape
	}
	if troubled != r.troubled {
		if r.troubled, r.attempts = troubled, (clock.Backoff{}); !troubled {
			r.attempts.Try(now, pause, slowestRepair)
		}
	}
	if d.Fetching(now) || d.Active != nil && !r.attempts.Due(now) {
		return
	}
	if !troubled && (now.Sub(r.searched) < shortcutPause || d.Active.Via.Neighborhood().Congested(now)) {
		return
	}
	r.searched = now
	path, via := t.guess(d)
	switch known := t.candidate(d); {
	case known != nil && (via == nil || policy.Score(known.Path) < policy.Score(path)):
		known.Fetch.Try(now, guessMemory, slowestFetch)
		path, via = known.Path, known.Via
	case via == nil:
		return
	default:
		r.guesses = append(r.guesses, guess{firstHops(path), now})
	}
	r.attempts.Try(now, pause, slowestRepair)
	t.fetchOffer(d, via, path, repairWait*time.Duration(1+len(path.Hops)))
}

// candidate returns the best known path that is worth a fetch, or nil.
func (t *Table) candidate(d *Destination) *route.Path {
	now, policy := t.env.Clock.Now(), t.Policy(d)
	return d.Best(policy, nil, func(p *route.Path) bool {
		stale := now.Sub(p.Learnt) > candidateLifetime || p.Via.Fading() || len(p.Hops) > 1 && p.Via.Hears(p.Node(2)) == 0
		wanted := (d.Active == nil || policy.Reputable(p.Path)) && t.promising(d, p)
		return wanted && !stale && p.Fetch.Due(now)
	})
}

// guess returns the best new guess that beats the active path, and the link that it starts on; or nil.
func (t *Table) guess(d *Destination) (best wire.Path, via *link.Link) {
	now, policy, r, rater := t.env.Clock.Now(), t.Policy(d), &d.repair, t.below.Rater
	r.guesses = slices.DeleteFunc(r.guesses, func(g guess) bool { return now.Sub(g.at) > guessMemory })
	if len(r.guesses) >= mostGuesses {
		return best, nil
	}
	worthTrying := func(path wire.Path) bool {
		better := d.Active == nil || policy.Better(path, d.Active.Path) && policy.Reputable(path)
		return better && !slices.ContainsFunc(r.guesses, func(g guess) bool { return g.hops == firstHops(path) })
	}
	lowest, tails := route.Unusable, d.tails(now)
	for _, l := range t.below.Links.All() {
		if leads := !l.Leaf || l.ID == d.ID; !l.Up() || l.Fading() || !leads || d.Routes(l) {
			continue
		}
		start := wire.Path{From: t.below.Self.ID()}.Then(rater.HopTo(l, rater.HopFrom(l, nil).Out))
		if d.Active != nil { // hellos give no speeds, so a guess is not supposed to be faster
			start.Hops[0].Speed = start.Hops[0].Speed.Slower(d.Active.Bottleneck())
		}
		for _, tail := range tails {
			if path, ok := t.join(start, l, tail); ok && worthTrying(path) && policy.Score(path) < lowest {
				best, via, lowest = path, l, policy.Score(path)
			}
		}
	}
	return best, via
}

// join continues a path that ends at a neighbour with a tail, if that starts at the neighbour or one hop from it.
func (t *Table) join(path wire.Path, l *link.Link, tail wire.Path) (wire.Path, bool) {
	if l.ID != tail.From {
		onward, ok := l.Onward(tail.From)
		if !ok {
			return path, false
		}
		onward.Rumoured = t.below.Rater.Rumoured(tail.From)
		path = path.Then(wire.Hop{To: tail.From, Out: onward})
	}
	path = path.Then(tail.Hops...)
	return path, path.Valid()
}

// tails returns the ends of d's paths that are thought to work.
func (d *Destination) tails(now time.Time) []wire.Path {
	tails := []wire.Path{{From: d.ID}}
	for _, p := range d.Paths {
		if stale := now.Sub(p.Learnt) > tailLifetime && now.Sub(p.Used) > FreshRoute; stale || p.Broken || p.OneWay {
			continue
		}
		for i := 1; i < len(p.Hops) && i <= rejoinWithin; i++ {
			if tail := (wire.Path{From: p.Node(i), Hops: p.Hops[i:]}); !slices.ContainsFunc(tails, tail.SameNodes) {
				tails = append(tails, tail)
			}
		}
	}
	return tails
}
