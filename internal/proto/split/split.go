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

// Terms completes a request, and returns how long to wait for its reply if it is an inner ring's.
func (p Params) Terms(ask *wire.Ask, attempt int) time.Duration {
	ask.Direct, ask.Split = true, &wire.SplitTerms{Interval: uint8(p.Interval)}
	if attempt >= len(rings) {
		return 0
	}
	ask.Radius = rings[attempt]
	return patience(int(ask.Radius))
}

// patience is how long a request of that radius and its answer may take.
func patience(radius int) time.Duration { return gather + time.Duration(2+radius)*20*time.Millisecond }

const (
	maxLoops     = 256
	loopLifetime = 30 * time.Second
	tick         = 250 * time.Millisecond
	// busy is how long a segment counts as in use after a packet.
	busy = 3 * time.Second
)

// Strategy is one node's part in all split paths.
type Strategy struct {
	strategy.Env
	loops []*loop // oldest first
	byID  map[wire.LoopID]*loop
	ends  map[wire.NodeID]*loop // the one loop that this node uses with each peer
}

// New returns the strategy.
func New(env strategy.Env) *Strategy {
	return &Strategy{Env: env, byID: map[wire.LoopID]*loop{}, ends: map[wire.NodeID]*loop{}}
}

// loop is a split path, at one of its managers.
type loop struct {
	*Strategy
	id                 wire.LoopID
	found              wire.Path // from the source to the target, as the reply came
	reversed           wire.Path
	interval           int
	required           wire.Percent
	avoid              []wire.Avoid
	opened, complained time.Time

	// up leads to the source and down to the target. Each end of the path lacks one.
	up, down *segment
	outline  wire.Outline // of all that lies beyond down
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

	sent, heard time.Time // data; and for down, heard is any sign of life on the return path
	busySince   time.Time
	signalled   time.Time // when a KeepAlive or a ReturnError was last sent

	// A manager mends the direction in which it sends: forward for down, and return for up.
	searching bool
	broken    bool // frames are held meanwhile
	tries     int
	retry     *clock.Timer
	again     clock.Backoff // for a return path that could not be found
	forgiven  time.Time     // when a failed return repair was last put down to the forward path
	held      [][]byte
}

func relays(p wire.Path) []wire.Hop { return p.Hops[:len(p.Hops)-1] }

func overlap(a, b wire.Path) bool {
	return slices.ContainsFunc(relays(a), func(h wire.Hop) bool { return b.Index(h.To) >= 0 })
}

func (g *segment) disjoint() bool { return !overlap(g.forward, g.back) }

// setForward takes a new forward path. A return path that was only the old one reversed follows it.
func (g *segment) setForward(p wire.Path) {
	if g.back.Hops == nil || !g.disjoint() || overlap(p, g.back) {
		g.back = p.Reversed()
	}
	g.forward = p
}

// manages reports whether the node i hops along a path is a manager. They are counted from the target.
func manages(hops, i, interval int) bool { return i == 0 || (hops-i)%interval == 0 }

// open makes this node a manager of the path that a reply takes.
func (s *Strategy) open(f *strategy.Flood, path wire.Path) *loop {
	l := &loop{
		Strategy: s, id: wire.LoopID{Source: f.Origin, Seq: f.Statement.Seq}, found: path.After(0), reversed: path.Reversed(),
		interval: int(f.Statement.Ask.Split.Interval), avoid: f.Statement.Ask.Avoid, required: f.Statement.Ask.Required,
		used: s.Clock.Now(), opened: s.Clock.Now(),
	}
	i, hops := path.Index(s.Keys.ID()), len(path.Hops)
	if s.byID[l.id] != nil || !manages(hops, i, l.interval) {
		return nil
	}
	if len(s.loops) == maxLoops {
		s.Out.Drop(output.TableFull)
		slices.MinFunc(s.loops, func(a, b *loop) int { return a.used.Compare(b.used) }).close()
	}
	part := func(from, to, peer int) *segment {
		g := &segment{peer: path.Node(peer)}
		g.setForward(wire.Path{From: path.Node(from), Hops: slices.Clone(path.Hops[from:to])})
		g.retry = s.Clock.NewTimer(func() { l.search(g) })
		return g
	}
	if i > 0 {
		l.up = part(max(0, i-l.interval), i, max(0, i-l.interval))
	}
	if i < hops {
		next := i + 1 + (hops-i-1)%l.interval
		l.down = part(i, next, next)
		l.outline = wire.Outline{Forward: path.Route()[next+1:], Return: l.reversed.Route()[:hops-next], Disjoint: next == hops}
	}
	l.timer = s.Clock.After(tick, l.tick)
	s.byID[l.id], s.loops = l, append(s.loops, l)
	return l
}

// peer returns the node at the other end of a loop that ends here.
func (l *loop) peer() wire.NodeID {
	if l.up == nil {
		return l.found.End()
	}
	return l.id.Source
}

func (l *loop) close() {
	l.timer.Stop()
	for _, g := range [...]*segment{l.up, l.down} {
		if g != nil {
			g.retry.Stop()
			l.Out.Counters.Dropped[output.NoRoute] += uint64(len(g.held))
		}
	}
	delete(l.byID, l.id)
	l.loops = slices.DeleteFunc(slices.Clone(l.loops), func(other *loop) bool { return other == l })
	if l.ends[l.peer()] == l {
		delete(l.ends, l.peer())
		l.Changed(l.peer())
	}
}

// adopt makes a loop that ends here the one to send on. When both ends have
// opened one, both keep the one that asks for more trust, or else the one
// whose source has the lower id.
func (l *loop) adopt() {
	old := l.ends[l.peer()]
	switch {
	case old == l:
		return
	case old == nil || l.Clock.Since(old.used) > busy:
	case old.id.Source == l.id.Source && old.id.Seq > l.id.Seq, old.id.Source != l.id.Source && cmp.Or(int(l.required)-int(old.required), old.id.Source.Compare(l.id.Source)) < 0:
		return
	}
	l.ends[l.peer()] = l
	l.Changed(l.peer())
}

// longest is the most hops that a segment may grow to. The ends leave room in each frame for that many.
func (l *loop) longest() int { return min(2*l.interval+4, wire.MaxHops) }

func (l *loop) fits(p wire.Path) bool {
	return len(p.Hops) > 0 && len(p.Hops) <= l.longest() && p.MTU() >= l.found.MTU()
}
