package multicast

import (
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// No link layer repeats a broadcast. A node sees a loss as a gap in the numbers, and asks its parent, but only for
// packets that the parent says it has: so a loss is repaired once, where it happened. No gap shows the loss
// of the last packet before a pause, so that is repeated unasked where a link is lossy.

const (
	// mostSends is how often one node transmits one packet.
	mostSends = 6
	// mostAsks is how often a node asks for one packet with nothing else to send.
	mostAsks = 4
	// repeatPause lets a neighbour be heard to relay a packet, before that is repeated for it.
	repeatPause = 50 * time.Millisecond
	// steadyPace is the longest wait between packets with which a loss is left for the next packet to show.
	steadyPace = 600 * time.Millisecond
	// tailMissed is the chance of a loss from which the last packet is repeated.
	tailMissed = 0.03
)

// gap is a packet that has not come.
type gap struct {
	number       uint32
	noticed, due time.Time // due is when it may be asked for
	asks         int
}

// noteGaps takes a packet that has not been entered yet.
func (f *flow) noteGaps(p *packet) {
	f.dropGaps(keepFor)
	span := uint32(wire.BitmapSize - 1)
	if !f.wanted {
		span = min(span, uint32(p.Recent))
	}
	for number := max(f.seen.Next(), uint64(p.Number-min(span, p.Number))); number < uint64(p.Number); number++ {
		f.gaps = append(f.gaps, gap{number: uint32(number), noticed: p.came, due: p.came})
	}
	f.gaps = slices.DeleteFunc(f.gaps, func(g gap) bool {
		return g.number == p.Number || uint64(g.number)+wire.BitmapSize <= uint64(p.Number)
	})
}

func (f *flow) dropGaps(age time.Duration) {
	f.gaps = slices.DeleteFunc(f.gaps, func(g gap) bool { return f.r.env.Clock.Since(g.noticed) > age })
}

// nextAsk returns when the parent may next be asked for a packet, if it has any that is missing.
func (f *flow) nextAsk() (due time.Time, ok bool) {
	for _, g := range f.gaps {
		if g.asks < mostAsks && f.parent.keeps(g.number) && (!ok || g.due.Before(due)) {
			due, ok = g.due, true
		}
	}
	return due, ok
}

// asked notes that the parent has been sent the node's gaps.
func (f *flow) asked(l *link.Link) {
	now := f.r.env.Clock.Now()
	for i := range f.gaps {
		if g := &f.gaps[i]; f.parent.keeps(g.number) && !g.due.After(now) {
			g.asks, g.due = g.asks+1, now.Add(2*flight(l))
		}
	}
}

// sendMissing repeats the packets that a child says it lacks.
func (f *flow) sendMissing(n *neighbor) {
	if n.Missing == 0 {
		return
	}
	for back := min(n.Latest, wire.BitmapSize-1); back > 0; back-- {
		if p := f.packets[n.Latest-back]; p != nil && n.Missing&(1<<back) != 0 {
			f.resend(p, n)
		}
	}
}

// sendLater gives a new child the young packets beyond its latest, which went by while it was none.
func (f *flow) sendLater(n *neighbor) {
	for _, p := range f.young(catchUp) {
		if l := f.linkTo(n); l != nil && p.Number > n.Latest && p.lastSent(l).IsZero() {
			f.resend(p, n)
		}
	}
}

func (f *flow) resend(p *packet, n *neighbor) {
	l := f.linkTo(n)
	if l == nil || !f.mayRelay() || p.waiting || len(p.sends) >= mostSends || f.r.env.Clock.Since(p.lastSent(l)) < flight(l) {
		return
	}
	to := l
	if !l.Medium().LinkRetries { // a unicast is no surer, and other children may lack the packet too
		to = nil
	}
	if f.transmit(p, l.Neighborhood(), to) {
		f.r.env.Out.Count(output.MulticastRepairs)
	}
}

// watchTail has the latest packet repeated unless another follows it in time.
func (f *flow) watchTail() {
	wait := repeatPause
	if f.pace < steadyPace {
		wait += 2 * f.pace
	}
	f.repeat.Set(wait)
}

func (f *flow) repeatLatest() {
	p := f.packets[f.latest]
	if p == nil || p.waiting || len(p.sends) >= mostSends {
		return
	}
	if f.broadcast(p, slices.DeleteFunc(f.lacking(p), func(l *link.Link) bool { return p.missed(l) < tailMissed })) {
		f.r.env.Out.Count(output.MulticastRepairs)
		f.repeat.Set(repeatPause)
	}
}
