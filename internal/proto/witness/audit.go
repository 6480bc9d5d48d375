package witness

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/delivery"
	"meshd/internal/proto/route"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

const (
	// A flow is audited in proportion to its rate, up to one query every briskAudit. That bounds what receipts cost.
	// While a conversation may have stalled, a few queries follow each other more closely.
	urgentAudit = 100 * time.Millisecond
	briskAudit  = 250 * time.Millisecond
	// headStart is how long a packet gets to arrive before it is asked about.
	headStart = 80 * time.Millisecond
	// longestSilence is the most that one query is waited for.
	longestSilence = 3 * time.Second
	// ownLoss is the share of its packets that this node's own queue may lose while it is backed up.
	ownLoss = 0.5
)

var urgentRate = clock.Rate{PerSecond: 0.5, Burst: 4}

// audit is a source's running check that its flow arrives.
type audit struct {
	w      *Witness
	f      *flow
	secret identity.Secret
	target wire.PublicKey
	judge  delivery.Judge

	timer   *clock.Timer // for the next query, or the answer to this one
	queried time.Time
	urgency clock.Bucket
	hurried bool // the next query has been brought forward
	rtt     time.Duration
	slowest time.Duration // the round trip, but quick to rise, as a queue is to fill
	failed  time.Time     // when it last reported a failure
	proven  wire.Route    // that of the last query that was answered
	trouble symptoms
	routed  bool // its wrapped packets take the route of plain ones

	// A query that gets no answer is sent again about the same packets, so that a relay gains nothing by
	// holding back the receipts that show loss. Any of the answers will do.
	asked   []delivery.Item // nil unless a query is out
	queries []query
}

type query struct {
	token wire.Token
	at    time.Time
	route wire.Route
}

// auditOf returns the audit of a flow that starts here, or nil if its target's key is unusable.
func (w *Witness) auditOf(f *flow, target wire.PublicKey, plain bool) *audit {
	if f.audit == nil || f.audit.target != target {
		secret, err := w.Keys.Shared(target)
		if err != nil {
			return nil
		}
		if f.audit != nil {
			f.audit.close()
		}
		f.audit = &audit{w: w, f: f, secret: secret, target: target, judge: delivery.Judge{Plain: plain}, queried: w.Clock.Now()}
		f.audit.timer = w.Clock.NewTimer(f.audit.tick)
		w.sampler.share(f, secret, w.Rand.Uint32())
	}
	return f.audit
}

// sentPlain takes the sample of a plain packet, which that rule picked.
func (a *audit) sentPlain(p *ip.Packet, s sample.Sample, rule sample.Rule) {
	if item := a.judge.Sent(a.w.Clock.Now(), p, s.Rank, rule.For(p).Level > 0); item != nil {
		item.Digest, item.Bucket, item.Route, item.Loss = s.Digest, rule.Bucket(p), a.f.route, a.f.loss
		a.schedule()
	}
}

// sentWrapped takes any wrapped packet, sampled or not: its destination knows of each whether it came.
func (a *audit) sentWrapped(p Packet, request delivery.Request) {
	whole, now, loss := sample.Rule{Key: a.f.Key}, a.w.Clock.Now(), a.f.loss
	rank := whole.RankOfFrame(p.Data.Number)
	a.routed = a.routed || p.Data.Routed()
	var item *delivery.Item
	switch inner, ok := ip.Parse(p.Inner); {
	case ok:
		item = a.judge.Sent(now, &inner, rank, false)
	case request.Unanswered():
		item, loss = a.judge.SentRequest(now, request, rank), 1-(1-loss)*(1-loss) // there and back
	default:
		item = a.judge.Sent(now, nil, rank, false)
	}
	if item != nil {
		var one [1]sample.Sample
		item.Sample, item.Route, item.Loss = whole.Data(one[:0], p.Data)[0], a.f.route, loss
		a.schedule()
	}
}

func (a *audit) schedule() {
	if a.asked != nil {
		return
	}
	oldest, ok := a.judge.Oldest()
	if !ok {
		return
	}
	clock, m := a.w.Clock, a.f.via.Medium()
	stalling := !m.SparseReceipts && a.judge.MayBeStalling()
	period := a.period()
	if stalling {
		period = briskAudit
	}
	if a.hurried = a.hurried || stalling && a.urgency.Allow(clock.Now(), urgentRate); a.hurried {
		period = urgentAudit
	}
	a.timer.Within(max(period-clock.Since(a.queried), a.headStart()-clock.Since(oldest)))
}

// period returns the time between two queries, unless a conversation may have stalled.
func (a *audit) period() time.Duration {
	m, calm := a.f.via.Medium(), 0
	mended := m.SparsestReceipts && (a.judge.Plain || a.routed) // its relays vet each new hop, and act on losses, by themselves
	if m.SparseReceipts {
		if calm++; mended || a.w.Overhears(a.f.via) {
			calm++
		}
	}
	period := m.CalmAudit << calm
	switch {
	case a.judge.Heavy(delivery.PerConversation << calm), a.judge.Losing() && !mended:
		return briskAudit
	case a.judge.Losing(), a.queried.Sub(a.f.rerouted) < briskAudit && !mended: // a new path is checked early
		return period / 2
	}
	return period
}

func (a *audit) headStart() time.Duration { return headStart + a.rtt/2 }

func (a *audit) tick() {
	w, f, now := a.w, a.f, a.w.Clock.Now()
	if a.asked != nil {
		for i := range a.asked { // for all that is known
			a.asked[i].Lost = true
		}
		if a.unanswered() {
			a.fail(a.silentRoutes(), false, a.asked)
			return
		}
		if !f.via.Medium().LateAnswers {
			a.inquire(a.asked)
		}
	}
	if !f.via.Up() { // the link's failure has moved the route, and the flow's next packet will show where to
		a.timer.Set(briskAudit)
		return
	}
	if a.asked == nil {
		a.asked, a.hurried = a.judge.Pick(now.Add(-questionReach), now.Add(-a.headStart())), false
	}
	if a.asked == nil {
		a.schedule()
		return
	}
	q := &wire.Query{ProbeHeader: w.probeHeader(f)}
	q.Sealed = querySecret(a.secret, q.Asker).AEAD().Seal(nil, q.Token[:], a.question().Encode(), nil)
	a.queried, a.queries, w.queries[q.Token] = now, append(a.queries, query{q.Token, now, f.route}), a
	f.via.Offer(q)
	wait := patience(f.via, len(f.route)-1) + max(2*a.rtt, f.allowance(now))
	if f.via.Neighborhood().Churning(now) { // silence is then mostly congestion, which more queries would feed
		wait *= time.Duration(len(a.queries))
	}
	a.timer.Set(max(min(wait, longestSilence), f.allowance(now)))
}

// question names the packets that are asked about. A retransmission looks just like its original, which may
// have arrived before the path failed. Where the round trip is short enough to tell them apart, only the later counts.
func (a *audit) question() wire.SealedQuestion {
	const leastSlack = 60 * time.Millisecond
	q := wire.SealedQuestion{Question: a.f.question(a.w.Clock.Now(), itemsOf(a.asked))}
	if slack := leastSlack + 2*a.rtt; a.asked[0].Timeout && slack < delivery.TimeoutGap {
		q.Slack = slack
	} else if allowance := a.f.allowance(a.w.Clock.Now()); allowance > 0 { // a queue may grow between the packets and the question
		q.Slack = patience(a.f.via, len(a.f.route)) + allowance
	}
	return q
}

// unanswered reports whether so many queries have brought nothing that the present route has failed. It gets a fresh
// chance if it is new, but only once: a relay can change the route that it claims as often as it likes.
func (a *audit) unanswered() bool {
	tries, onRoute := a.f.via.Medium().QueryTries, 0
	for _, q := range a.queries {
		if slices.Equal(q.route, a.f.route) {
			onRoute++
		}
	}
	return a.f.via.Up() && (onRoute >= tries || len(a.queries) >= 2*tries)
}

// silentRoutes returns the routes on which queries went unanswered, the latest last.
func (a *audit) silentRoutes() (routes []wire.Route) {
	for _, q := range a.queries {
		routes = append(routes, q.route)
	}
	return slices.CompactFunc(routes, slices.Equal)
}

// conclude takes a genuine receipt.
func (a *audit) conclude(r *wire.Receipt) {
	w, f, asked := a.w, a.f, a.asked
	answered := a.queries[slices.IndexFunc(a.queries, func(q query) bool { return q.token == r.Token })]
	took := w.Clock.Since(answered.at)
	a.proven = answered.route
	a.rtt, a.slowest = a.rtt+(took-a.rtt)/4, max(took, a.slowest-a.slowest/8)
	a.close()
	if answered.at.Sub(asked[0].At) > questionReach { // the destination no longer knows
		a.schedule()
		return
	}
	fates := make([]delivery.Fate, len(asked))
	for n := range asked {
		i := &asked[n]
		if fates[n] = fateOf(*i, n, r.ReceiptBitmap); f.via.Neighborhood().LastCongested().After(i.At.Add(-lateness)) {
			i.Loss = max(i.Loss, ownLoss)
		}
	}
	v := a.judge.Weigh(asked, fates, f.route, a.rtt)
	if v.Arrived > 0 && v.Lost == 0 {
		a.credit(v.Arrived)
	}
	w.host.Receipt(f.target, f.route, v.Arrived, v.Lost)
	switch {
	case len(v.Failed) > 0:
		a.fail(v.Failed, v.Stalled, v.Suspect)
	case v.Unproven && a.judge.Plain:
		a.judge.Reset()
		w.host.Unproven(f.target)
	case v.Unproven:
		a.fail([]wire.Route{f.route}, true, nil)
	default:
		a.inquire(v.Suspect)
	}
	a.schedule()
}

// fateOf reads a receipt for the nth packet of its query.
func fateOf(i delivery.Item, n int, r wire.ReceiptBitmap) delivery.Fate {
	seen := r.Seen>>n&1 == 1
	sampled := r.Level != wire.Blind && i.Rank >= r.Level || r.SampledWhole(i.Bucket)
	switch {
	case seen && i.Request.Unanswered(): // the answer left before the receipt did
		return delivery.Lost
	case sampled && seen:
		return delivery.Arrived
	case sampled:
		return delivery.Lost
	case seen:
		return delivery.Spotted
	}
	return delivery.Unknown
}

// credit tells the trust table that packets have crossed the whole route.
func (a *audit) credit(packets int) {
	w, f := a.w, a.f
	a.trouble.relieved = true
	if f.repeats = 0; !f.split {
		w.trust.Delivered(w.Clock.Now(), f.route, packets)
	}
	for i := 0; i < packets && !w.Overhears(f.via); i++ {
		w.observe(f.via, trust.Data, false, 0)
	}
}

// inquire asks where the lost ones of some packets went.
func (a *audit) inquire(about []delivery.Item) {
	now := a.w.Clock.Now()
	about = slices.DeleteFunc(slices.Clone(about), func(i delivery.Item) bool { return !slices.Equal(i.Route, a.f.route) })
	items := recent(now, itemsOf(about))
	if slices.ContainsFunc(items, func(i item) bool { return i.lost }) && a.f.mayInquire(now) {
		a.judge.Inquired()
		a.w.inquire(a.f, items, nil)
	}
}

// fail gives up routes. It does not wait to learn where the suspect packets went: that can only add an explanation.
func (a *audit) fail(routes []wire.Route, stalled bool, suspect []delivery.Item) {
	a.inquire(suspect)
	now, on := a.w.Clock.Now(), a.f.via.Neighborhood()
	jammed := on.Churning(now) && on.Congested(now.Add(-longestSilence)) // the channel is full, and a search would make it fuller
	repair := a.f.repairTime(now)
	repairable := a.f.split && slices.Equal(a.proven, a.f.route) // a path that has never worked has not just broken
	if silent := a.asked != nil; silent && !on.Churning(now) && !repairable {
		repair = 0 // waiting for the receipts has taken as long
	}
	if !a.trouble.persists(now, routes[len(routes)-1], repair, jammed) {
		a.close()
		a.judge.Reset()
		return
	}
	if on.Churning(now) {
		a.trouble = symptoms{}
	}
	a.report(routes, stalled, 0, now)
}

// report tells the node that routes have failed, as packets up to a moment show, and starts the audit afresh.
// A route that no receipt has spoken of is taken to deliver the share guess.
func (a *audit) report(routes []wire.Route, stalled bool, guess float64, sent time.Time) {
	var failures []route.Failure
	for _, r := range routes {
		failures = append(failures, route.Failure{Route: r, Delivery: a.judge.Delivery(r, guess), Stalled: stalled, Blatant: a.judge.Blatant(), Sent: sent, Plain: a.judge.Plain,
			Congested: a.f.via.RoundTrip.Congested(a.w.Clock.Now())})
	}
	a.close()
	a.judge.Reset()
	a.failed = a.w.Clock.Now()
	for _, failure := range failures {
		a.w.host.Failed(a.f.target, failure, a.f.split)
	}
}

// close ends the queries that are out, and stops the timer.
func (a *audit) close() {
	for _, q := range a.queries {
		delete(a.w.queries, q.token)
	}
	a.asked, a.queries = nil, nil
	a.timer.Stop()
}

func itemsOf(list []delivery.Item) (items []item) {
	for _, i := range list {
		items = append(items, item{Sample: i.Sample, at: i.At, lost: i.Lost})
	}
	return items
}
