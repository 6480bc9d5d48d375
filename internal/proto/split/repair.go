package split

import (
	"slices"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is the paper's section II.C, and the search for a return path of II.B.3.

const (
	searchTries = 2
	// A segment with no return path of its own looks again after this long, then ever more rarely.
	firstReturnSearch   = 15 * time.Second
	slowestReturnSearch = 5 * time.Minute

	reliefPause = 10 * time.Second

	keepAlive = 500 * time.Millisecond
	// silence is how long a return path may be quiet under forward traffic.
	silence = 3*keepAlive + tick
)

// repair starts a search for the direction that this manager sends in. If that
// is broken, frames are held until the search ends.
func (p *pathPair) repair(g *segment, broken bool) {
	g.broken = g.broken || broken
	if !g.searching {
		g.searching, g.tries = true, 0
		p.search(g)
	}
	if broken && (p.up == nil || p.down == nil) {
		p.Changed(p.peer())
	}
}

// search floods a RepairREQ or an LREQ, or gives up.
func (p *pathPair) search(g *segment) {
	if g.tries == searchTries {
		p.giveUp(g)
		return
	}
	policy := p.Policy()
	avoid := slices.Concat(p.avoid, policy.Avoid)
	ask := &wire.Ask{
		Node: g.peer, Direct: true, Required: p.required, Avoid: avoid[:min(len(avoid), wire.MaxAvoid)],
		Split: &wire.SplitTerms{Interval: uint8(p.interval), Pair: p.id, Return: g == p.up},
	}
	var excluded []wire.NodeID
	if g == p.up {
		ask.Radius = uint8(min(2*len(g.forward.Hops)+2, p.longest()))
		excluded = slices.Concat(g.forward.Route(), p.found.Route())
	} else {
		ask.Radius = uint8(min(len(g.forward.Hops)+1, p.longest()))
		if g.disjoint() {
			excluded = g.back.Route()
		}
	}
	for _, id := range excluded {
		isManager := id == g.peer || id == p.Keys.ID()
		if !isManager && !slices.Contains(ask.Exclude, id.Short()) && len(ask.Exclude) < 2*wire.MaxHops {
			ask.Exclude = append(ask.Exclude, id.Short())
		}
	}
	g.tries++
	g.retry.Set(time.Duration(g.tries) * replyTimeout(int(ask.Radius)))
	p.Flood(ask)
}

// giveUp ends a search that found nothing. A return path falls back on the
// forward path reversed if that is likely to work. Otherwise the pair fails.
func (p *pathPair) giveUp(g *segment) {
	separateReturn := g.disjoint() && len(g.forward.Hops)+len(g.back.Hops) > 2
	switch {
	case g == p.up && (separateReturn || !g.broken):
		g.returnSearch.Try(p.Clock.Now(), firstReturnSearch, slowestReturnSearch)
		p.useReturn(g.forward.Reversed())
	case g == p.up && p.Clock.Since(g.heard) < busy && p.Clock.Since(g.forgiven) > busy:
		// Both directions share a link that broke, and the manager upstream is repairing it.
		g.forgiven = p.Clock.Now()
		p.useReturn(g.forward.Reversed())
	default:
		p.Out.Count(output.FailedRepairs)
		p.fail(nil, nil)
	}
}

func (p *pathPair) useReturn(path wire.Path) {
	p.up.back = path
	p.resume(p.up)
}

func (p *pathPair) repaired(path wire.Path) {
	p.Out.Count(output.ForwardRepairs)
	p.down.setForward(path)
	p.down.busySince = p.Clock.Now()
	p.signal(p.down, path, wire.Signal{Kind: wire.ReplyAck, Path: path})
	p.resume(p.down)
}

// resume ends a search, and sends what was held.
func (p *pathPair) resume(g *segment) {
	held := g.held
	g.searching, g.broken, g.held = false, false, nil
	g.retry.Stop()
	p.report()
	for _, frame := range held {
		if data, err := wire.ParseData(frame); err == nil {
			p.pass(g, &data, frame)
		}
	}
	if p.up == nil || p.down == nil {
		p.Changed(p.peer())
	}
}

// Broken takes the news, from the neighbour via, that a link has failed (RERR).
// It reports whether a segment that this node sends on is concerned.
func (s *Strategy) Broken(via wire.NodeID, b *wire.Broken) (concerned bool) {
	from, to := b.Route[0], b.Next
	for _, p := range s.pairs {
		for _, g := range [...]*segment{p.up, p.down} {
			if g == nil {
				continue
			}
			path := p.outgoing(g)
			// A manager that no longer knows the path pair reports a failure with no next hop.
			peerLostPair := to.IsZero() && from == g.peer && s.Clock.Since(g.sent) < busy
			if path.Node(1) == via && (path.Crosses(from, to) || peerLostPair) {
				if concerned = true; b.Busy {
					p.relieve()
				} else {
					p.repair(g, true)
				}
			}
		}
	}
	return concerned
}

// relieve has the source look for a new path, because a relay has asked to be
// gone round. A path that was chosen in spite of that is left alone for longer.
func (p *pathPair) relieve() {
	pause := reliefPause
	if slices.ContainsFunc(p.found.Hops, func(h wire.Hop) bool { return h.Out.Busy }) {
		pause = pairLifetime * 4
	}
	if min(p.Clock.Since(p.opened), p.Clock.Since(p.complained)) < pause {
		return
	}
	if p.complained = p.Clock.Now(); p.up != nil {
		p.signal(p.up, p.up.forward.Reversed(), wire.Signal{Kind: wire.PairBusy})
	} else {
		p.Rediscover(p.peer(), nil)
	}
}

// Failed says that receipts have not proved the path between this node and a peer, so that its source must start again.
func (s *Strategy) Failed(peer wire.NodeID) {
	if l := s.ends[peer]; l != nil {
		avoid := s.Policy().Avoid
		l.fail(nil, avoid[:min(len(avoid), wire.MaxAvoid)])
	}
}

// Blamed says that receipts have shown loss between this node and a peer. The
// place may be in any segment, so the source starts again and avoids it.
func (s *Strategy) Blamed(peer wire.NodeID) {
	p := s.ends[peer]
	if p == nil {
		return
	}
	avoid := s.Policy().Avoid
	known := func(a wire.Avoid) bool {
		return slices.ContainsFunc(p.avoid, func(old wire.Avoid) bool { return old.From == a.From && old.To == a.To })
	}
	if avoid = slices.DeleteFunc(slices.Clone(avoid), known); len(avoid) > 0 { // if all were avoided already, a new search would find no way round either
		p.fail(nil, avoid[:min(len(avoid), wire.MaxAvoid)])
	}
}

// returnSilent reports whether forward traffic has gone unanswered for long
// enough that the segment's return path must have failed.
func (g *segment) returnSilent(now time.Time) bool {
	sending := now.Sub(g.sent) < keepAlive && !g.searching
	return sending && min(now.Sub(g.heard), now.Sub(g.busySince), now.Sub(g.signalled)) > silence
}

// tick closes an idle pair, and keeps watch on the return paths of a busy one.
func (p *pathPair) tick() {
	now := p.Clock.Now()
	if now.Sub(p.used) > pairLifetime {
		p.close()
		return
	}
	p.timer.Set(tick)
	if g := p.up; g != nil && now.Sub(g.heard) < busy && !g.searching {
		if min(now.Sub(g.sent), now.Sub(g.signalled)) >= keepAlive {
			g.signalled = now
			p.signal(g, g.back, wire.Signal{Kind: wire.KeepAlive, Path: g.back})
		}
		if !g.disjoint() && g.returnSearch.Due(now) {
			p.repair(g, false)
		}
	}
	if g := p.down; g != nil && g.returnSilent(now) {
		g.signalled = now
		p.signal(g, g.forward, wire.Signal{Kind: wire.ReturnError})
	}
}
