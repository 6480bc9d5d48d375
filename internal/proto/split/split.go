// Package split is Takeuchi, Kohno, Ohta and Kakuda's routing with disjoint
// forward and return paths. Managers cut a path into segments; each segment has
// a return path that shares no relay with its forward path, and is repaired by
// its own two managers. Only managers keep state: between them, frames are
// source-routed.
package split

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

// Params are what a class chooses.
type Params struct {
	Interval int // hops between managers
}

// DefaultParams have the interval that the paper found cheapest.
func DefaultParams() Params { return Params{Interval: 5} }

// rings are the radii of the first requests. Later ones go everywhere.
var rings = [...]uint8{2, 5, 11}

// Terms completes a request, as one step of an expanding ring search. It returns
// how long to wait for the reply, or zero if the request has no radius.
func (path Params) Terms(ask *wire.Ask, attempt int) time.Duration {
	ask.Direct, ask.Split = true, &wire.SplitTerms{Interval: uint8(path.Interval)}
	if attempt >= len(rings) {
		return 0
	}
	ask.Radius = rings[attempt]
	return replyTimeout(int(ask.Radius))
}

// replyTimeout is how long a request of that radius and its answer may take.
func replyTimeout(radius int) time.Duration {
	return gather + time.Duration(2+radius)*20*time.Millisecond
}

const (
	maxPairs     = 256
	pairLifetime = 30 * time.Second
	tick         = 250 * time.Millisecond
	// busy is how long a segment counts as in use after a packet.
	busy = 3 * time.Second
)

// Strategy is one node's part in all split paths.
type Strategy struct {
	strategy.Env
	pairs []*pathPair // oldest first
	byID  map[wire.PairID]*pathPair
	ends  map[wire.NodeID]*pathPair // the one path pair that this node uses with each peer
}

// New returns the strategy.
func New(env strategy.Env) *Strategy {
	return &Strategy{Env: env, byID: map[wire.PairID]*pathPair{}, ends: map[wire.NodeID]*pathPair{}}
}

// pathPair is a forward path and its return path, as one of their managers knows them.
type pathPair struct {
	*Strategy
	id                 wire.PairID
	found              wire.Path // from the source to the target, as the reply came
	reversed           wire.Path
	interval           int
	required           wire.Percent
	avoid              []wire.Avoid
	opened, complained time.Time

	// up leads to the source and down to the target. Each end of the path lacks one.
	up, down *segment
	outline  wire.Outline // the segments between the next manager and the target
	serial   uint32
	used     time.Time
	timer    *clock.Timer
}

// segment lies between this manager and a neighbouring one.
type segment struct {
	peer          wire.NodeID
	key           wire.PublicKey // zero until the peer has shown it
	forward, back wire.Path
	serials       identity.Window

	sent, heard time.Time // when data last left and arrived; on down, signals on the return path also count as heard
	busySince   time.Time
	signalled   time.Time // when a KeepAlive or a ReturnError was last sent

	// A manager repairs the direction in which it sends: forward for down, and return for up.
	searching    bool
	broken       bool // frames are held meanwhile
	tries        int
	retry        *clock.Timer
	returnSearch clock.Backoff // spaces out searches for a disjoint return path after one has failed
	forgiven     time.Time     // when a failed return repair was last put down to the forward path
	held         [][]byte
}

func relays(path wire.Path) []wire.Hop { return path.Hops[:len(path.Hops)-1] }

func overlap(a, b wire.Path) bool {
	return slices.ContainsFunc(relays(a), func(h wire.Hop) bool { return b.Index(h.To) >= 0 })
}

func (g *segment) disjoint() bool { return !overlap(g.forward, g.back) }

// setForward takes a new forward path. A return path that was only the old one reversed follows it.
func (g *segment) setForward(path wire.Path) {
	if g.back.Hops == nil || !g.disjoint() || overlap(path, g.back) {
		g.back = path.Reversed()
	}
	g.forward = path
}

// manages reports whether the node i hops along a path is a manager. They are counted from the target.
func manages(hops, i, interval int) bool { return i == 0 || (hops-i)%interval == 0 }

// open makes this node a manager of the path that a reply takes.
func (s *Strategy) open(f *strategy.Flood, path wire.Path) *pathPair {
	p := &pathPair{
		Strategy: s, id: wire.PairID{Source: f.Origin, Seq: f.Statement.Seq}, found: path.After(0), reversed: path.Reversed(),
		interval: int(f.Statement.Ask.Split.Interval), avoid: f.Statement.Ask.Avoid, required: f.Statement.Ask.Required,
		used: s.Clock.Now(), opened: s.Clock.Now(),
	}
	i, hops := path.Index(s.Keys.ID()), len(path.Hops)
	if s.byID[p.id] != nil || !manages(hops, i, p.interval) {
		return nil
	}
	if len(s.pairs) == maxPairs {
		s.Out.Drop(output.TableFull)
		s.Troubles.Report(trouble.Full{Table: trouble.SplitPaths, Size: maxPairs}, trouble.Overflow)
		slices.MinFunc(s.pairs, func(a, b *pathPair) int { return a.used.Compare(b.used) }).close()
	}
	part := func(from, to, peer int) *segment {
		g := &segment{peer: path.Node(peer)}
		g.setForward(wire.Path{From: path.Node(from), Hops: slices.Clone(path.Hops[from:to])})
		g.retry = s.Clock.NewTimer(func() { p.search(g) })
		return g
	}
	if i > 0 {
		p.up = part(max(0, i-p.interval), i, max(0, i-p.interval))
	}
	if i < hops {
		next := i + 1 + (hops-i-1)%p.interval
		p.down = part(i, next, next)
		p.outline = wire.Outline{Forward: path.Route()[next+1:], Return: p.reversed.Route()[:hops-next], Disjoint: next == hops}
	}
	p.timer = s.Clock.After(tick, p.tick)
	s.byID[p.id], s.pairs = p, append(s.pairs, p)
	return p
}

// peer returns the node at the other end of a path pair that ends here.
func (p *pathPair) peer() wire.NodeID {
	if p.up == nil {
		return p.found.End()
	}
	return p.id.Source
}

func (p *pathPair) close() {
	p.timer.Stop()
	for _, g := range [...]*segment{p.up, p.down} {
		if g != nil {
			g.retry.Stop()
			p.Out.Counters.Dropped[output.NoRoute] += uint64(len(g.held))
		}
	}
	delete(p.byID, p.id)
	p.pairs = slices.DeleteFunc(slices.Clone(p.pairs), func(other *pathPair) bool { return other == p })
	if p.ends[p.peer()] == p {
		delete(p.ends, p.peer())
		p.Changed(p.peer())
	}
}

// adopt makes a path pair that ends here the one to send on. When both ends have
// opened one, both keep the one that asks for more trust, or else the one
// whose source has the lower id.
func (p *pathPair) adopt() {
	old := p.ends[p.peer()]
	switch {
	case old == p:
		return
	case old == nil || p.Clock.Since(old.used) > busy:
	case old.outranks(p):
		return
	}
	p.ends[p.peer()] = p
	p.Changed(p.peer())
}

// outranks reports whether p is to be kept rather than another pair between the same ends.
func (p *pathPair) outranks(other *pathPair) bool {
	if p.id.Source == other.id.Source {
		return p.id.Seq > other.id.Seq
	}
	return cmp.Or(int(other.required)-int(p.required), p.id.Source.Compare(other.id.Source)) < 0
}

// longest is the most hops that a segment may grow to. The ends leave room in each frame for that many.
func (p *pathPair) longest() int { return min(2*p.interval+4, wire.MaxHops) }

func (p *pathPair) fits(path wire.Path) bool {
	return len(path.Hops) > 0 && len(path.Hops) <= p.longest() && path.MTU() >= p.found.MTU()
}
