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
	if terms.Pair == (wire.PairID{}) {
		d.answered = true
		if p := d.open(f, best.Path); p != nil && d.ends[f.Origin] == nil {
			p.adopt()
		}
		d.Reply(best.From, f.Answer(best))
		return
	}
	p := d.byID[terms.Pair]
	var g *segment
	if p != nil {
		if g = p.up; terms.Return {
			g = p.down
		}
	}
	if g == nil || g.peer != f.Origin {
		d.answered = true
		d.Out.Drop(output.NotInSegment)
		return
	}
	if !f.Policy.Trusted(best.Path) || !p.fits(best.Path) {
		return
	}
	d.answered, g.key = true, f.Statement.Key
	if terms.Return {
		p.signal(g, g.forward, wire.Signal{Kind: wire.PairInfo, Path: best.Path})
	} else {
		d.Reply(best.From, f.Answer(best))
	}
}

// Replied takes a reply to one of the strategy's requests, as it passes or arrives.
func (s *Strategy) Replied(f *strategy.Flood, r *wire.Reply) {
	terms := f.Statement.Ask.Split
	if terms.Pair != (wire.PairID{}) {
		p := s.byID[terms.Pair]
		ownForwardRepair := p != nil && f.Origin == s.Keys.ID() && !terms.Return
		if ownForwardRepair && p.down.broken && p.reaches(r.Path, p.down.peer) {
			p.down.key = r.Target.Key
			p.repaired(r.Path.After(0))
		}
		return
	}
	p := s.open(f, r.Path)
	if p == nil {
		return
	}
	// The next manager passed this reply on a moment ago, and put its key in.
	p.down.key = *cmp.Or(r.Manager, &r.Target.Key)
	own := s.Keys.Public()
	r.Manager = &own
	p.signal(p.down, p.down.forward, wire.Signal{Kind: wire.ReplyAck, Path: p.down.forward})
	if p.up == nil {
		p.adopt()
	}
}
