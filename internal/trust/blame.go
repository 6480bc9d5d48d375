package trust

import (
	"math"
	"slices"
	"time"

	"meshd/internal/wire"
)

const (
	maxBlames = 256

	// excusedHoldDown is the first hold-down of a link whose loss has an innocent explanation.
	excusedHoldDown = 5 * time.Second

	// linksToConvict is how many of a node's links must lose packets, without
	// excuse, to convict it on second-hand evidence. With two, a pair of liars
	// could frame the node between them.
	linksToConvict = 3
)

// Blame says that packets which From received did not reach To. Either end may
// be lying, so it is the link that is blamed.
type Blame struct {
	From, To wire.NodeID
	Delivery Trust // the share that got across
	// Excused says that From gave a reason, or has delivered packets since.
	// The link is avoided all the same, but nobody's conduct is in question.
	Excused bool
}

// Tells reports whether the blame counts against From's reputation. With strict, no excuse covers the loss of nearly everything.
func (b Blame) Tells(strict bool) bool {
	const nearlyNothing = 0.1
	return !b.Excused || strict && b.Delivery < nearlyNothing
}

type blame struct {
	Blame
	holdDown
	lenient  bool          // the hold-down is the short one
	upstream []wire.NodeID // the relays that all the lost packets passed before From
}

// Blame records second-hand evidence. upstream lists the relays that the packets passed before From.
func (t *Table) Blame(now time.Time, b Blame, upstream ...wire.NodeID) {
	i := slices.IndexFunc(t.blames, func(old *blame) bool { return old.From == b.From && old.To == b.To })
	if i < 0 {
		if len(t.blames) == maxBlames {
			stalest := slices.MinFunc(t.blames, func(a, b *blame) int { return a.until.Compare(b.until) })
			t.blames = slices.DeleteFunc(t.blames, func(old *blame) bool { return old == stalest })
		}
		i, t.blames = len(t.blames), append(t.blames, new(blame))
	}
	entry := t.blames[i]
	if entry.running(now) && !entry.Excused {
		upstream = common(entry.upstream, upstream)
	}
	entry.upstream = upstream
	if entry.running(now) && entry.lenient && !b.Excused {
		entry.until, entry.strikes = now, entry.strikes-1 // it is held down again, in full
	}
	if entry.Blame = b; !entry.running(now) {
		entry.lenient = b.Excused
	}
	switch {
	case entry.running(now):
	case b.Excused:
		entry.impose(now, excusedHoldDown)
	default:
		entry.impose(now, min(t.firstHoldDown(b.From), t.firstHoldDown(b.To)))
	}
}

func common(a, b []wire.NodeID) []wire.NodeID {
	return slices.DeleteFunc(slices.Clone(a), func(id wire.NodeID) bool { return !slices.Contains(b, id) })
}

// ConvictByLinks convicts a node if several of its links are blamed, and reports whether it did. It does not
// if the lost packets all passed one other relay first, which may have spoilt them so that they would be lost later.
func (t *Table) ConvictByLinks(now time.Time, id wire.NodeID) bool {
	running := t.Blames(now)
	links, worst := 0, t.Settings.Threshold
	var framers []wire.NodeID
	for _, b := range t.blames {
		// A link proves nothing against id if its other end is blamed elsewhere too.
		otherEnd := func(o Blame) bool { return o.From != id && (o.From == b.To || o.To == b.To) }
		incriminating := b.running(now) && !b.Excused && b.Delivery <= t.Settings.Threshold
		if b.From != id || !incriminating || slices.ContainsFunc(running, otherEnd) {
			continue
		}
		if links == 0 {
			framers = b.upstream
		}
		links, worst, framers = links+1, min(worst, b.Delivery), common(framers, b.upstream)
	}
	if links < linksToConvict || len(framers) > 0 || t.record(now, id).running(now) {
		return false
	}
	r := t.record(now, id)
	r.history = [2]history{} // only what it forwards from now on can redeem it
	r.convict(now, worst, t.firstHoldDown(id))
	return true
}

// Delivered records that packets crossed the whole route with none lost. That
// wears down the blame on its links, and speaks for its relays.
func (t *Table) Delivered(now time.Time, route wire.Route, packets int) {
	const memory, cleared = 0.95, 0.95
	for _, b := range t.blames {
		i := slices.Index(route, b.From)
		if i < 0 || i+1 == len(route) || !b.running(now) {
			continue
		}
		b.Excused = true
		if route[i+1] == b.To {
			b.Delivery = 1 - (1-b.Delivery)*Trust(math.Pow(memory, float64(packets)))
			if b.Delivery >= cleared {
				b.until = now
			}
		}
	}
}

// Blames lists the links that are blamed now.
func (t *Table) Blames(now time.Time) []Blame {
	var list []Blame
	for _, b := range t.blames {
		if b.running(now) {
			list = append(list, b.Blame)
		}
	}
	return list
}

// Blamed reports whether packets have lately vanished after a node, with no excuse.
func (t *Table) Blamed(now time.Time, id wire.NodeID) bool {
	return slices.ContainsFunc(t.Blames(now), func(b Blame) bool { return b.From == id && !b.Excused })
}
