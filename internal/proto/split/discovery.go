package split

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// gather is how long a request's target waits for a better copy. It answers only one.
const gather = 25 * time.Millisecond

type discovery struct {
	*Strategy
	flood    *strategy.Flood
	answered bool
}

// Discovery returns the strategy's part in a flood.
func (s *Strategy) Discovery(f *strategy.Flood) strategy.Discovery {
	return &discovery{Strategy: s, flood: f}
}

func (*discovery) Admit(*strategy.Copy) bool                 { return true }
func (*discovery) Compare(_, _ *strategy.Copy) int           { return 0 }
func (*discovery) Extend(*strategy.Copy, *wire.Request) bool { return true }
func (*discovery) Gather() time.Duration                     { return gather }

func (d *discovery) Answer(copies []strategy.Copy) {
	if d.answered {
		return
	}
	f := d.flood
	terms := f.Statement.Ask.Split
	best := slices.MinFunc(copies, func(a, b strategy.Copy) int { return cmp.Compare(a.Score, b.Score) })
	if terms.Loop == (wire.LoopID{}) {
		d.answered = true
		if l := d.open(f, best.Path); l != nil && d.ends[f.Origin] == nil {
			l.adopt()
		}
		d.Reply(best.From, f.Answer(best))
		return
	}
	l := d.byID[terms.Loop]
	var g *segment
	if l != nil {
		if g = l.up; terms.Return {
			g = l.down
		}
	}
	if g == nil || g.peer != f.Origin {
		d.answered = true
		d.Out.Drop(output.NotInSegment)
		return
	}
	if !f.Policy.Trusted(best.Path) || !l.fits(best.Path) {
		return
	}
	d.answered, g.key = true, f.Statement.Key
	if terms.Return {
		l.signal(g, g.forward, wire.Signal{Kind: wire.LoopInfo, Path: best.Path})
	} else {
		d.Reply(best.From, f.Answer(best))
	}
}

// Replied takes a reply to one of the strategy's requests, as it passes or arrives.
func (s *Strategy) Replied(f *strategy.Flood, r *wire.Reply) {
	terms := f.Statement.Ask.Split
	if terms.Loop != (wire.LoopID{}) {
		l := s.byID[terms.Loop]
		if l != nil && f.Origin == s.Keys.ID() && !terms.Return && l.down.broken && r.Path.End() == l.down.peer && l.fits(r.Path) {
			l.down.key = r.Target.Key
			l.repaired(r.Path.After(0))
		}
		return
	}
	l := s.open(f, r.Path)
	if l == nil {
		return
	}
	// The next manager passed this reply on a moment ago, and put its key in.
	l.down.key = *cmp.Or(r.Manager, &r.Target.Key)
	own := s.Keys.Public()
	r.Manager = &own
	l.signal(l.down, l.down.forward, wire.Signal{Kind: wire.ReplyAck, Path: l.down.forward})
	if l.up == nil {
		l.adopt()
	}
}
