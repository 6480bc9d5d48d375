package reliable

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// gather is how long a destination collects copies before it compares their PRFs.
const gather = 30 * time.Millisecond

// discovery is sections 2.4 and 2.5.
type discovery struct {
	*Strategy
	flood    *strategy.Flood
	terms    wire.ReliableTerms
	target   bool
	answered []wire.Path
}

// Discovery returns the strategy's part in a flood. target says whether the request is for this node.
func (s *Strategy) Discovery(f *strategy.Flood, target bool) strategy.Discovery {
	return &discovery{Strategy: s, flood: f, terms: *f.Statement.Ask.Reliable, target: target}
}

// Admit drops a copy unless this node is in its NH list. The destination always
// counts as listed, since a sender that only knows an address cannot name it.
func (d *discovery) Admit(c *strategy.Copy) bool {
	i := slices.IndexFunc(c.Request.Next, func(next wire.NeighborRating) bool { return next.ID == d.Keys.ID().Short() })
	if i >= 0 {
		c.Path.Hops[len(c.Path.Hops)-1].Out.Factor = c.Request.Next[i].Rating.Factor
	}
	return i >= 0 || d.target
}

func (*discovery) Compare(_, _ *strategy.Copy) int { return 0 }

// Extend is algorithm 1: the NH list is the most reliable neighbours that meet r_min.
func (d *discovery) Extend(c *strategy.Copy, r *wire.Request) bool {
	type candidate struct {
		wire.NeighborRating
		flaws wire.Cost
	}
	var candidates []candidate
	for _, l := range d.Links.All() {
		if rating := d.Rate(l); d.usable(l, c.Path) && rating.Factor >= d.terms.MinFactor {
			hop := wire.Path{From: d.Keys.ID(), Hops: []wire.Hop{{To: l.ID, Out: rating}}}
			candidates = append(candidates, candidate{wire.NeighborRating{ID: l.ID.Short(), Rating: rating}, d.flood.Policy.ScoreSoFar(hop) / (4 * tolerance)})
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int {
		return cmp.Or(int(a.flaws-b.flaws), int(b.Rating.Factor)-int(a.Rating.Factor), int(a.Rating.Cost-b.Rating.Cost))
	})
	for _, next := range candidates[:min(len(candidates), cmp.Or(int(d.terms.MaxNext), wire.MaxNeighbors))] {
		r.Next = append(r.Next, next.NeighborRating)
	}
	return true
}

func (d *discovery) usable(l *link.Link, path wire.Path) bool {
	return l.Up() && !l.Leaf && d.Links.To(l.ID) == l && path.Index(l.ID) < 0 && l.ID != d.flood.Statement.Ask.Node
}

func (*discovery) Gather() time.Duration { return gather }

// Answer replies along the best BACKUP_PATHS + 1 paths, the primary first.
func (d *discovery) Answer(copies []strategy.Copy) {
	rank(copies, d.flood.Policy, func(c strategy.Copy) wire.Path { return c.Path })
	wanted := int(min(d.terms.Backups, MaxBackups)) + 1
	for _, c := range copies[:min(len(copies), wanted)] {
		if len(d.answered) < 2*wanted+1 && !slices.ContainsFunc(d.answered, c.Path.SameNodes) {
			d.answered = append(d.answered, c.Path)
			d.Reply(c.From, d.flood.Answer(c))
		}
	}
}
