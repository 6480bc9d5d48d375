package proto

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// On a radio a flood costs everybody's airtime, and nodes move. Hellos say whom
// each neighbour has a link to, so a node can often guess a way round a broken
// link or a bad relay, or a shortcut, that rejoins a known path within two
// hops. A guess is only ever fetched: routes rest on the reply.

const (
	// rejoinWithin is how many hops along a known path a bypass may rejoin it, besides at its end.
	rejoinWithin = 5
	// An unused path is rejoined for tailLifetime after it was learnt, and fetched whole for candidateLifetime.
	tailLifetime      = 10 * time.Second
	candidateLifetime = slowestRefresh + 5*time.Second

	// No guess is tried twice within guessMemory, and no more than mostGuesses.
	guessMemory = 6 * time.Second
	mostGuesses = 4

	// Fetches are ever further apart, up to slowestMend. They start from
	// firstEscape while the route is shunned, and from firstShortcut while it works.
	firstEscape   = 300 * time.Millisecond
	firstShortcut = 2 * time.Second
	slowestMend   = 16 * time.Second
	// ponderPause bounds the work of looking for a shortcut.
	ponderPause = time.Second
	// airFetchWait replaces fetchWait.
	airFetchWait = 40 * time.Millisecond
)

// mending is the state of the search for a better way to one destination.
type mending struct {
	guesses  []guess
	attempts clock.Backoff
	pondered time.Time
	troubled bool // the route was missing or shunned when last looked at
}

// guess is a bypass that has been fetched.
type guess struct {
	hops [2]wire.NodeID
	at   time.Time
}

func firstHops(path wire.Path) [2]wire.NodeID {
	return [2]wire.NodeID{path.Node(1), path.Node(min(2, len(path.Hops)))}
}

// mend fetches one path at a time, the most promising of the candidates and the guesses.
func (n *Node) mend(d *destination) {
	now, troubled := n.clock.Now(), d.Active == nil || shunned(n.policy, d.Active)
	pause := firstShortcut
	if troubled {
		pause = firstEscape
	}
	if troubled != d.troubled {
		if d.troubled, d.attempts = troubled, (clock.Backoff{}); !troubled {
			d.attempts.Try(now, pause, slowestMend)
		}
	}
	if n.fetching(d) || d.Active != nil && !d.attempts.Due(now) ||
		!troubled && (now.Sub(d.pondered) < ponderPause || n.witness.IsCongested(d.Active.Via.Interface)) {
		return
	}
	d.pondered = now
	path, via := n.bypass(d)
	switch known := n.candidate(d); {
	case known != nil && (via == nil || n.policy.Score(known.Path) < n.policy.Score(path)):
		known.Fetch.Try(now, guessMemory, slowestFetch)
		path, via = known.Path, known.Via
	case via == nil:
		return
	default:
		d.guesses = append(d.guesses, guess{firstHops(path), now})
	}
	d.attempts.Try(now, pause, slowestMend)
	n.fetch(via, wire.Fetch{Route: path.Route(), Beyond: d.renewal()})
	n.awaitFetch(d, airFetchWait*time.Duration(1+len(path.Hops)))
}

// candidate returns the best known path that is worth a fetch, or nil.
func (n *Node) candidate(d *destination) *route.Path {
	return d.Best(n.policy, nil, func(p *route.Path) bool {
		stale := n.clock.Since(p.Learnt) > candidateLifetime || len(p.Hops) > 1 && p.Via.Hears(p.Node(2)) == 0
		return !stale && (d.Active == nil || n.policy.Trusted(p.Path)) && n.promising(d, p) && p.Fetch.Due(n.clock.Now())
	})
}

// bypass returns the best new guess that beats the active path, and the link that it starts on; or nil.
func (n *Node) bypass(d *destination) (best wire.Path, via *link.Link) {
	now := n.clock.Now()
	if d.guesses = slices.DeleteFunc(d.guesses, func(g guess) bool { return now.Sub(g.at) > guessMemory }); len(d.guesses) >= mostGuesses {
		return best, nil
	}
	lowest, tails := route.Unusable, n.tails(d)
	for _, l := range n.links.All() {
		if !l.Up() || l.Leaf && l.ID != d.id || d.Routes(l) {
			continue
		}
		start := wire.Path{From: n.id}.Then(n.hopTo(l, n.hopFrom(l, nil).Out))
		for _, tail := range tails {
			path, ok := n.join(start, l, tail)
			if !ok || d.Active != nil && (!n.policy.Better(path, d.Active.Path) || !n.policy.Trusted(path)) ||
				slices.ContainsFunc(d.guesses, func(g guess) bool { return g.hops == firstHops(path) }) {
				continue
			}
			if score := n.policy.Score(path); score < lowest {
				best, via, lowest = path, l, score
			}
		}
	}
	return best, via
}

// join continues a path that ends at a neighbour with a tail, if that starts at the neighbour or one hop from it.
func (n *Node) join(path wire.Path, l *link.Link, tail wire.Path) (wire.Path, bool) {
	if l.ID != tail.From {
		rating, ok := l.Onward(tail.From)
		if !ok {
			return path, false
		}
		rating.Rumoured = n.trust.Rumoured(n.clock.Now(), tail.From)
		path = path.Then(wire.Hop{To: tail.From, Out: rating})
	}
	path = path.Then(tail.Hops...)
	return path, path.Valid()
}

// tails returns the ends of d's paths that are thought to work.
func (n *Node) tails(d *destination) []wire.Path {
	tails := []wire.Path{{From: d.id}}
	for _, p := range d.Paths {
		if p.Broken || p.OneWay || n.clock.Since(p.Learnt) > tailLifetime && n.clock.Since(p.Used) > freshRoute {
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
