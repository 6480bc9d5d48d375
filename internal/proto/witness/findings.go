package witness

import (
	"log/slog"
	"math"
	"math/bits"
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	// tolerated is the share of its expected delivery under which a link is blamed.
	tolerated = 0.92
	// Counts come from samples, so only a clear fall in them means anything.
	toleratedByCount = 0.7
	// significant is the evidence against one link on which it is blamed.
	significant trust.Evidence = 5.5
	// clearFall is the evidence that a fall in counts needs, lest it be the luck of a thin sample.
	clearFall trust.Evidence = 4
	// poorLink is the cost from which a relay's onward link excuses it.
	poorLink = 8 * wire.OneHop
)

// findings are what one inquiry brought.
type findings struct {
	items      []item
	sent       uint32 // the asker's own count over the window
	grain      uint8  // of that count
	via        *link.Link
	route      wire.Route // as the asker expected it
	target     wire.NodeID
	congested  bool // the asker's own queue was
	hasty      bool // the answer came sooner than the whole way can give one, so some witness did not wait
	byReceipts bool // the target has said that the lost items did not arrive

	chain    []wire.HopReport // verified, the nearest witness first
	complete bool             // the last witness is the target, or the last that was asked
	silent   wire.NodeID      // or else the node that it could not reach, if any
}

// named returns the share of the items that a witness saw, if it can tell.
func (c *findings) named(t wire.HopReport) (share float64, ok bool) {
	seen, asked := 0, 0
	for n, i := range c.items {
		if t.Level == 0 || t.Level != wire.Blind && i.Rank >= t.Level {
			asked++
			seen += int(t.Seen >> n & 1)
		}
	}
	return float64(seen) / float64(max(asked, 1)), asked > 0
}

// counted returns the share of the flow that a witness saw. Its count may miss a
// burst at the very start of the window, or in a thin sample; the items that it names do not.
func (c *findings) counted(t wire.HopReport) float64 {
	named := float64(bits.OnesCount32(t.Seen)) / float64(len(c.items))
	return min(1, max(named, float64(t.Count)/float64(max(c.sent, 1))))
}

// intact is counted, unless the packets were altered: a count takes those in, though none of them can be named.
func (c *findings) intact(t wire.HopReport) float64 {
	if altered := t.Level == 0 && t.Seen == 0 && int(t.Count) >= len(c.items); altered && c.grain == 0 {
		return max(0, 1-float64(len(c.items))/float64(max(c.sent, 1)))
	}
	return c.counted(t)
}

// coarse reports whether the fall after a position rests on too few samples.
// A relay that thinned its sample for a bulk flow sees nothing of the trickle that follows a loss.
func (c *findings) coarse(at int) bool {
	if at == len(c.chain) || c.chain[at].Level == 0 {
		return false
	}
	if lastLink := c.complete && at == len(c.chain)-1; lastLink && at > 0 && c.byReceipts && c.lostAfter(c.chain[at-1]) > 1 {
		return false // both ends have answered for the very same packets
	}
	shares, _ := c.shares()
	samples := math.Ldexp(float64(c.sent), -int(max(c.grain, c.chain[at].Grain)))
	expected, seen := shares[at]*samples, shares[at+1]*samples
	evidence := expected - seen // Poisson's likelihood ratio
	if seen > 0 {
		evidence += seen * math.Log(seen/expected)
	}
	return trust.Evidence(evidence) < clearFall
}

// lostAfter returns how many of the lost items a witness saw.
func (c *findings) lostAfter(t wire.HopReport) (count int) {
	for n, i := range c.items {
		if i.lost {
			count += int(t.Seen >> n & 1)
		}
	}
	return count
}

// shares returns how much of the flow reached the asker itself, then each
// witness. It goes by the named packets if every witness can, and else by counts.
func (c *findings) shares() (shares []float64, byCount bool) {
	byCount = slices.ContainsFunc(c.chain, func(t wire.HopReport) bool { return t.Level != 0 })
	shares = []float64{1}
	for _, t := range c.chain {
		share, _ := c.named(t)
		if byCount {
			share = c.counted(t)
		}
		shares = append(shares, share)
	}
	if !c.complete {
		shares = append(shares, 0)
	}
	for i := len(shares) - 2; i > 0; i-- { // what a later node saw, an earlier one had
		shares[i] = max(shares[i], shares[i+1])
	}
	return shares, byCount
}

// node returns the node at a position of shares.
func (c *findings) node(i int) wire.NodeID {
	switch {
	case i == 0:
		return c.route[0]
	case i <= len(c.chain):
		return c.chain[i-1].Witness.ID()
	}
	return c.silent
}

// strayed reports whether the inquiry left the expected route at or before a position.
func (c *findings) strayed(last int) bool {
	for i := 1; i <= last && i < len(c.route); i++ {
		if c.node(i) != c.route[i] {
			return true
		}
	}
	return false
}

// neighborDropped reports whether the next hop admits that it had a packet, and
// has no excuse for it going no further. Silence or denial may be the link's
// doing or a full queue's, so those only blame the link.
func (c *findings) neighborDropped(n int) bool {
	if len(c.chain) == 0 {
		return false
	}
	t := c.chain[0]
	had := t.Seen>>n&1 == 1 || t.Level != 0 && c.counted(t) >= toleratedByCount
	excused := t.Unsure || t.Turned || t.Congested || t.Aside || wire.Cost(t.Onward) >= poorLink || len(c.chain) > 1 && c.chain[1].Unsure
	return had && !excused
}

func (c *findings) seenBeyond(n int) bool {
	lost := 0
	for _, i := range c.items {
		if i.lost {
			lost++
		}
	}
	unharmed := 1 - float64(lost)/float64(2*len(c.items))
	return len(c.chain) > 1 && slices.ContainsFunc(c.chain[1:], func(t wire.HopReport) bool {
		return t.Seen>>n&1 == 1 || t.Level != 0 && !c.items[n].altered && c.counted(t) >= unharmed
	})
}

// locate returns the position of the node after which most is lost, and the
// share that gets past it; or -1 if no link loses more than its cost explains.
func (c *findings) locate() (at int, delivery float64) {
	shares, byCount := c.shares()
	worst := tolerated
	if byCount {
		worst = toleratedByCount
	}
	at = -1
	for i := 0; i+1 < len(shares) && shares[i] > 0; i++ {
		cost := c.via.Cost()
		if i > 0 {
			cost = wire.Cost(c.chain[i-1].Onward)
		}
		// The share of the whole flow that this link loses, so that the few
		// packets left after a bad link cannot outweigh it.
		if kept := 1 - (shares[i]*link.LeastDelivery(cost, 1) - shares[i+1]); kept < worst {
			at, worst, delivery = i, kept, shares[i+1]/shares[i]
		}
	}
	return at, delivery
}

// evidence weighs the packets that vanished after a position against chance.
func (c *findings) evidence(at int) trust.Evidence {
	shares, byCount := c.shares()
	if byCount {
		return significant
	}
	cost := c.via.Cost()
	if at > 0 {
		cost = wire.Cost(c.chain[at-1].Onward)
	}
	chance := max(1-link.LeastDelivery(min(cost, poorLink), 1), c.via.Medium().LeastLoss)
	var d trust.Detector
	for range int(math.Round((shares[at] - shares[at+1]) * float64(len(c.items)))) {
		d.Add(true, chance)
	}
	return d.Evidence()
}

// doubtful reports whether the two ends of a link give a reason for its loss.
// A full queue explains some loss, but not that of nearly everything, and a gap
// in a capture only matters at the end that missed the packets.
func (c *findings) doubtful(at int, delivery float64) bool {
	congested, unsure := c.congested, at < len(c.chain) && c.chain[at].Unsure
	if at > 0 {
		from := c.chain[at-1]
		congested, unsure = from.Congested, unsure || from.Turned
	}
	return unsure || congested && delivery > 0.4
}

// blame turns findings into blame on a link, if they place the loss beyond doubt. Otherwise
// nobody's name suffers, and it is for the flow's source to give up the whole path.
func (w *Witness) blame(f *flow, c *findings) (trust.Blame, bool) {
	at, delivery := c.locate()
	if at < 0 || c.node(at+1).IsZero() || c.evidence(at) < significant {
		return trust.Blame{}, false
	}
	strayed := !f.split && c.strayed(at+1) // routes changed under the packets
	// An answer that is missing may be merely late, or may have fallen into a gap of this node's own.
	queued := at > 0 && c.chain[at-1].Congested || at == 0 && c.congested
	late := at == len(c.chain) && (c.via.Medium().LateAnswers || c.hasty || queued) || w.gapAt.After(c.items[0].at)
	// Packets that this node's own queue lost would meet that queue on any route. It does not lose nearly all.
	ownQueue := at == 0 && c.congested && delivery > 0.2
	// So would those that collided, which only a reliable driver tells from the neighbour's doing. The source has its receipts.
	collided := at == 0 && f.audit == nil && c.via.Medium().BlameRelays && !c.via.Driver.Reliable()
	if strayed || ownQueue || collided || !c.complete && late || c.doubtful(at, delivery) || c.coarse(at) {
		return trust.Blame{}, false
	}
	if c.complete { // the items were picked for being lost, so they overstate the loss
		share, sent := c.intact(c.chain[len(c.chain)-1]), float64(c.sent)
		if share >= 0.5 { // and so does a short window, which begins with a run of bad luck
			const benefit = 12
			share = (share*sent + benefit) / (sent + benefit)
		}
		delivery = max(delivery, min(share, tolerated))
	}
	b := trust.Blame{From: c.node(at), To: c.node(at + 1), Delivery: trust.Trust(delivery), Excused: c.congested}
	var upstream []wire.NodeID
	for i := 1; i < at; i++ {
		upstream = append(upstream, c.node(i))
	}
	if at > 0 {
		b.Excused = c.chain[at-1].Congested
	} else {
		c.via.RemeasureMTU()
	}
	w.record(c.via, b, upstream)
	return b, true
}

func (w *Witness) record(via *link.Link, b trust.Blame, upstream []wire.NodeID) {
	now := w.Clock.Now()
	w.Out.Count(output.Blames)
	if !slices.ContainsFunc(w.trust.Blames(now), func(old trust.Blame) bool { return old.From == b.From && old.To == b.To }) {
		w.Out.Log(slog.LevelInfo, "packets are lost on a link, so routes avoid it",
			output.Node("from", b.From), output.Node("to", b.To),
			slog.Int("delivered_percent", int(b.Delivery.Percent())), slog.Bool("excused", b.Excused))
	}
	if b.Tells(via.Medium().BlameRelays) && via.Medium().Mobile && b.From != w.Keys.ID() {
		w.trust.Rumour(now, b.From.Short())
	}
	if w.trust.Blame(now, b, upstream...); b.From != w.Keys.ID() && w.trust.ConvictByLinks(now, b.From) {
		w.convicted(b.From, "packets are lost on several of its links")
	}
}

func (w *Witness) convicted(id wire.NodeID, why string) {
	w.Out.Count(output.Convictions)
	w.Out.Changed |= output.State
	w.Out.Log(slog.LevelWarn, "a relay is judged malicious", output.Node("node", id), slog.String("because", why))
}
