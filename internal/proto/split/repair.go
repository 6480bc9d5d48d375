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
	firstAgain   = 15 * time.Second
	slowestAgain = 5 * time.Minute

	reliefPause = 10 * time.Second

	keepAlive = 500 * time.Millisecond
	// silence is how long a return path may be quiet under forward traffic.
	silence = 3*keepAlive + tick
)

// mend starts a search for the direction that this manager sends in. If that
// is broken, frames are held until the search ends.
func (l *loop) mend(g *segment, broken bool) {
	g.broken = g.broken || broken
	if !g.searching {
		g.searching, g.tries = true, 0
		l.search(g)
	}
	if broken && (l.up == nil || l.down == nil) {
		l.Changed(l.peer())
	}
}

// search floods a RepairREQ or an LREQ, or gives up.
func (l *loop) search(g *segment) {
	if g.tries == searchTries {
		l.giveUp(g)
		return
	}
	policy := l.Policy()
	avoid := slices.Concat(l.avoid, policy.Avoid)
	ask := &wire.Ask{
		Node: g.peer, Direct: true, Required: l.required, Avoid: avoid[:min(len(avoid), wire.MaxAvoid)],
		Split: &wire.SplitTerms{Interval: uint8(l.interval), Loop: l.id, Return: g == l.up},
	}
	var excluded []wire.NodeID
	if g == l.up {
		ask.Radius = uint8(min(2*len(g.forward.Hops)+2, l.longest()))
		excluded = slices.Concat(g.forward.Route(), l.found.Route())
	} else {
		ask.Radius = uint8(min(len(g.forward.Hops)+1, l.longest()))
		if g.disjoint() {
			excluded = g.back.Route()
		}
	}
	for _, id := range excluded {
		if id != g.peer && id != l.Keys.ID() && !slices.Contains(ask.Exclude, id.Short()) && len(ask.Exclude) < 2*wire.MaxHops {
			ask.Exclude = append(ask.Exclude, id.Short())
		}
	}
	g.tries++
	g.retry.Set(time.Duration(g.tries) * patience(int(ask.Radius)))
	l.Flood(ask)
}

func (l *loop) giveUp(g *segment) {
	switch {
	case g == l.up && (g.disjoint() && len(g.forward.Hops)+len(g.back.Hops) > 2 || !g.broken):
		g.again.Try(l.Clock.Now(), firstAgain, slowestAgain)
		l.useReturn(g.forward.Reversed())
	case g == l.up && l.Clock.Since(g.heard) < busy && l.Clock.Since(g.forgiven) > busy:
		// Both directions share a link that broke, and the manager upstream is mending it.
		g.forgiven = l.Clock.Now()
		l.useReturn(g.forward.Reversed())
	default:
		l.Out.Count(output.FailedRepairs)
		l.fail(nil, nil)
	}
}

func (l *loop) useReturn(p wire.Path) {
	l.up.back = p
	l.resume(l.up)
}

func (l *loop) repaired(p wire.Path) {
	l.Out.Count(output.ForwardRepairs)
	l.down.setForward(p)
	l.down.busySince = l.Clock.Now()
	l.signal(l.down, p, wire.Signal{Kind: wire.ReplyAck, Path: p})
	l.resume(l.down)
}

// resume ends a search, and sends what was held.
func (l *loop) resume(g *segment) {
	held := g.held
	g.searching, g.broken, g.held = false, false, nil
	g.retry.Stop()
	l.report()
	for _, frame := range held {
		if data, err := wire.ParseData(frame); err == nil {
			l.pass(g, &data, frame)
		}
	}
	if l.up == nil || l.down == nil {
		l.Changed(l.peer())
	}
}

// Broken takes the news, from the neighbour via, that a link has failed (RERR).
// It reports whether a segment that this node sends on is concerned.
func (s *Strategy) Broken(via wire.NodeID, b *wire.Broken) (concerned bool) {
	from, to := b.Route[0], b.Next
	for _, l := range s.loops {
		for _, g := range [...]*segment{l.up, l.down} {
			if g == nil {
				continue
			}
			// A manager that has lost the loop says so by naming nobody.
			if p := l.outgoing(g); p.Node(1) == via && (p.Crosses(from, to) || to.IsZero() && from == g.peer && s.Clock.Since(g.sent) < busy) {
				if concerned = true; b.Busy {
					l.relieve()
				} else {
					l.mend(g, true)
				}
			}
		}
	}
	return concerned
}

// relieve has the source look for a new path, because a relay has asked to be
// gone round. A path that was chosen in spite of that is left alone for longer.
func (l *loop) relieve() {
	pause := reliefPause
	if slices.ContainsFunc(l.found.Hops, func(h wire.Hop) bool { return h.Out.Busy }) {
		pause = loopLifetime * 4
	}
	if min(l.Clock.Since(l.opened), l.Clock.Since(l.complained)) < pause {
		return
	}
	if l.complained = l.Clock.Now(); l.up != nil {
		l.signal(l.up, l.up.forward.Reversed(), wire.Signal{Kind: wire.LoopBusy})
	} else {
		l.Rediscover(l.peer(), nil)
	}
}

// Blamed says that receipts have shown loss between this node and a peer. The
// place may be in any segment, so the source starts again and avoids it.
func (s *Strategy) Blamed(peer wire.NodeID) {
	l := s.ends[peer]
	if l == nil {
		return
	}
	avoid := s.Policy().Avoid
	known := func(a wire.Avoid) bool {
		return slices.ContainsFunc(l.avoid, func(old wire.Avoid) bool { return old.From == a.From && old.To == a.To })
	}
	if avoid = slices.DeleteFunc(slices.Clone(avoid), known); len(avoid) > 0 { // else there was no way round
		l.fail(nil, avoid[:min(len(avoid), wire.MaxAvoid)])
	}
}

func (l *loop) tick() {
	now := l.Clock.Now()
	if now.Sub(l.used) > loopLifetime {
		l.close()
		return
	}
	l.timer.Set(tick)
	if g := l.up; g != nil && now.Sub(g.heard) < busy && !g.searching {
		if min(now.Sub(g.sent), now.Sub(g.signalled)) >= keepAlive {
			g.signalled = now
			l.signal(g, g.back, wire.Signal{Kind: wire.KeepAlive, Path: g.back})
		}
		if !g.disjoint() && g.again.Due(now) {
			l.mend(g, false)
		}
	}
	if g := l.down; g != nil && now.Sub(g.sent) < keepAlive && !g.searching &&
		min(now.Sub(g.heard), now.Sub(g.busySince), now.Sub(g.signalled)) > silence {
		g.signalled = now
		l.signal(g, g.forward, wire.Signal{Kind: wire.ReturnError})
	}
}
