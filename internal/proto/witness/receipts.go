package witness

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	// A flow is audited in proportion to its rate, up to one query of
	// digestsPerQuery every quickAudit. That bounds what receipts cost.
	digestsPerQuery = 8
	quickAudit      = 250 * time.Millisecond
	slowAudit       = 2 * time.Second
	maxUnaudited    = 64

	// hint is the evidence of one loss on a good link.
	hint trust.Evidence = 2.5

	// headStart is how long a packet gets to arrive before it is asked about.
	headStart = 80 * time.Millisecond
)

// A question from an unknown asker costs a key exchange.
var (
	strangerRate = clock.Rate{PerSecond: 100, Burst: 200}
	askerRate    = clock.Rate{PerSecond: 500, Burst: 500}
)

// audit is a source's running check that its flow arrives.
type audit struct {
	w      *Witness
	f      *flow
	secret identity.Secret
	target wire.PublicKey

	unaudited  []item
	timer      *clock.Timer // for the next query, or the answer to this one
	queried    time.Time
	token      wire.Token
	asked      []item // nil unless a query is out
	unanswered int    // queries in a row
	rtt        time.Duration

	detector trust.Detector
	trail    []item
}

func (w *Witness) enrol(f *flow, target wire.PublicKey, i item) {
	if f.audit == nil || f.audit.target != target {
		secret, err := w.Keys.Shared(target)
		if err != nil {
			return
		}
		if f.audit != nil {
			f.audit.close()
		}
		f.audit = &audit{w: w, f: f, secret: secret, target: target, queried: w.Clock.Now()}
		f.audit.timer = w.Clock.NewTimer(f.audit.tick)
		w.share(f, secret, f.salt)
	}
	a := f.audit
	if len(a.unaudited) == maxUnaudited {
		a.unaudited = a.thin(a.unaudited, maxUnaudited/2)
	}
	a.unaudited = append(a.unaudited, i)
	a.schedule()
}

// thin keeps n of the items, picked at random.
func (a *audit) thin(items []item, n int) []item {
	for len(items) > n {
		i := a.w.Rand.IntN(len(items))
		items = slices.Delete(items, i, i+1)
	}
	return items
}

func (a *audit) schedule() {
	if a.asked != nil || len(a.unaudited) == 0 {
		return
	}
	calm := 0
	if a.f.via.Medium().SparseReceipts {
		if calm++; a.w.Overhears(a.f.via) {
			calm++
		}
	}
	period := slowAudit << calm
	if a.queried.Sub(a.f.rerouted) < quickAudit { // a new path is checked early
		period /= 2
	}
	if len(a.unaudited) >= digestsPerQuery<<calm || a.f.tcp || a.detector.Evidence() > trust.Suspicion/2 || a.unanswered == 1 {
		period = quickAudit
	}
	clock := a.w.Clock
	a.timer.Within(max(period-clock.Since(a.queried), a.headStart()-clock.Since(a.unaudited[0].at)))
}

func (a *audit) headStart() time.Duration { return headStart + a.rtt/2 }

func (a *audit) tick() {
	if a.asked != nil { // no receipt came
		var none wire.ReceiptBitmap
		if a.unanswered++; a.unanswered == 1 && a.f.via.Medium().LateAnswers {
			none.Level = wire.Blind // one lost receipt is to be expected there
		}
		a.conclude(none)
		return
	}
	w := a.w
	due := 0
	for due < len(a.unaudited) && w.Clock.Since(a.unaudited[due].at) >= a.headStart() {
		due++
	}
	asked := w.recent(a.thin(slices.Clone(a.unaudited[:due]), digestsPerQuery))
	a.unaudited, a.queried = slices.Delete(a.unaudited, 0, due), w.Clock.Now()
	if len(asked) == 0 || !a.f.via.Up() {
		a.schedule()
		return
	}
	query := &wire.Query{ProbeHeader: w.probeHeader(a.f)}
	query.Sealed = querySecret(a.secret, query.Asker).AEAD().Seal(nil, query.Token[:], w.question(a.f, asked).Encode(), nil)
	a.asked, a.token, w.queries[query.Token] = asked, query.Token, a
	a.f.via.Offer(query)
	a.timer.Set(min(patience(a.f.via, len(a.f.route)-1)+2*a.rtt, 3*time.Second))
}

func querySecret(pair identity.Secret, asker wire.PublicKey) identity.Secret {
	return pair.Derive("meshd query", asker[:])
}

func answerTagger(pair identity.Secret, purpose identity.Purpose, asker wire.PublicKey) *identity.Tagger {
	return pair.Derive(purpose, asker[:]).Tagger()
}

const forReceipt identity.Purpose = "meshd receipt"

// secretWith returns the secret shared with an asker, unless that is too much work just now.
func (w *Witness) secretWith(asker wire.PublicKey) (identity.Secret, bool) {
	if !w.Keys.Knows(asker) && !w.strangers.Allow(w.Clock.Now(), strangerRate) {
		w.Out.Drop(output.RateLimited)
		return identity.Secret{}, false
	}
	secret, err := w.Keys.Shared(asker)
	if err != nil {
		w.Out.Drop(output.Forged)
	}
	return secret, err == nil
}

// admit takes in a question that a neighbour passed on.
func (w *Witness) admit(from *link.Link, c *wire.ProbeHeader) (leg, bool) {
	if !w.askers.Allow(w.Clock.Now(), from, askerRate) {
		w.Out.Drop(output.RateLimited)
		return leg{}, false
	}
	l, ok := w.advanceProbe(from, c)
	if !ok {
		w.Out.Drop(output.Misrouted)
	}
	return l, ok
}

func (w *Witness) onQuery(from *link.Link, query *wire.Query) {
	switch l, ok := w.admit(from, &query.ProbeHeader); {
	case !ok:
	case l.arrived:
		w.answer(from, query)
	case l.next == nil:
		w.Out.Drop(output.NoRoute)
	default:
		l.next.Offer(query)
	}
}

func (w *Witness) answer(from *link.Link, query *wire.Query) {
	secret, ok := w.secretWith(query.Asker)
	if !ok {
		return
	}
	opened, err := querySecret(secret, query.Asker).AEAD().Open(nil, query.Token[:], query.Sealed, nil)
	if err != nil {
		w.Out.Drop(output.Forged)
		return
	}
	q, err := wire.ParseQuestion(opened)
	if err != nil {
		w.Out.Drop(output.Malformed)
		return
	}
	w.Needed()
	receipt := &wire.Receipt{Token: query.Token, Route: query.Route.Reversed(), ReceiptBitmap: w.receiptBitmap(q, from, true, len(query.Route))}
	if w.gapWithin(q) {
		receipt.Level = wire.Blind
	}
	receipt.Tag = answerTagger(secret, forReceipt, query.Asker).Tag(identity.Hash(receipt.Covered()))
	from.Offer(receipt)
	// The first to ask about a flow keeps it, so that a bystander cannot blind its source.
	if f := w.flows[q.Flow]; f != nil && (f.keyed.IsZero() && f.via == nil || f.auditor == query.Asker) {
		f.auditor = query.Asker
		w.share(f, secret, q.Salt)
	}
}

func (w *Witness) onReceipt(from *link.Link, receipt *wire.Receipt) {
	if !w.links.Pass(from, receipt.Route, output.Misrouted, func(l *link.Link) { l.Offer(receipt) }) {
		return
	}
	a := w.queries[receipt.Token]
	switch {
	case a == nil:
		w.Out.Drop(output.Replayed) // or too late
	case !answerTagger(a.secret, forReceipt, w.Keys.Public()).Check(identity.Hash(receipt.Covered()), receipt.Tag):
		w.Out.Drop(output.Forged)
	default:
		w.Out.Count(output.Receipts)
		a.unanswered = 0
		a.rtt += (w.Clock.Since(a.queried) - a.rtt) / 4
		a.conclude(receipt.ReceiptBitmap)
	}
}

// conclude takes the answer to the query that is out.
func (a *audit) conclude(s wire.ReceiptBitmap) {
	w, f := a.w, a.f
	arrived, lost := 0, 0
	for n, i := range a.asked {
		i.lost = s.Seen&(1<<n) == 0
		if i.Rank < s.Level && s.Level != 0 || s.Level == wire.Blind {
			continue // the destination may not have sampled it
		}
		if i.lost {
			lost++
		} else {
			arrived++
		}
		a.detector.Add(i.lost, f.loss)
		if a.trail = append(a.trail, i); a.detector.Evidence() == 0 {
			a.trail = a.trail[:0]
		}
	}
	a.close()
	a.trail = w.recent(a.trail)
	if arrived > 0 && lost == 0 {
		f.unsolved, f.repeats = 0, 0
		if !f.split {
			w.trust.Delivered(w.Clock.Now(), f.route, arrived)
		}
		for i := 0; i < arrived && !w.Overhears(f.via); i++ {
			w.observe(f.via, trust.Data, false, 0)
		}
	}
	// TCP waits twice as long after each loss, so more evidence would take many seconds.
	f.stalled = f.tcp && arrived == 0 && a.detector.Evidence() >= hint
	if lost > 0 && len(a.trail) > 0 && (a.detector.Evidence() >= trust.Suspicion || f.stalled) && w.mayInquire(f) {
		w.inquire(f, a.trail, nil)
		a.trail, a.detector = nil, trust.Detector{}
	}
	a.schedule()
}

// close ends the query that is out, and stops the timer.
func (a *audit) close() {
	delete(a.w.queries, a.token)
	a.asked = nil
	a.timer.Stop()
}

// forget drops the packets sent so far, after an inquiry that could not place
// their loss. The relays are watching closely now, so later ones will tell more.
func (a *audit) forget() {
	a.close()
	a.unaudited, a.trail, a.detector = nil, nil, trust.Detector{}
}
