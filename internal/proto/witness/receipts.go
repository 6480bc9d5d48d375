package witness

import (
	"cmp"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// A question from an unknown asker costs a key exchange.
var (
	strangerRate = clock.Rate{PerSecond: 100, Burst: 200}
	askerRate    = clock.Rate{PerSecond: 500, Burst: 500}
)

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
	q, err := wire.ParseSealedQuestion(opened)
	if err != nil {
		w.Out.Drop(output.Malformed)
		return
	}
	w.Needed()
	receipt := &wire.Receipt{Token: query.Token, Route: query.Route.Reversed(), ReceiptBitmap: w.receipt(q, from, &query.ProbeHeader)}
	receipt.Tag = answerTagger(secret, forReceipt, query.Asker).Tag(identity.Hash(receipt.Covered()))
	from.Offer(receipt)
	// The first to ask about a flow keeps it, so that a bystander cannot blind its source.
	if f := w.sampler.flows[q.Flow]; f != nil && (f.keyed.IsZero() && f.via == nil || f.auditor == query.Asker) {
		f.auditor = query.Asker
		w.sampler.share(f, secret, q.Salt)
	}
}

// receipt answers a flow's source. Of wrapped packets the answer is exact, since each has been checked here.
func (w *Witness) receipt(sealed wire.SealedQuestion, from *link.Link, probe *wire.ProbeHeader) wire.ReceiptBitmap {
	q := sealed.Question
	if r, ok := w.host.Unwrapped(probe.Asker.ID(), q); ok || probe.Pinned || probe.Trail != 0 {
		return r
	}
	r := w.sampler.bitmap(q, cmp.Or(sealed.Slack, patience(from, len(probe.Route))), true, 0)
	switch f := w.sampler.flows[q.Flow]; {
	case w.Missed(q.Window):
		r.Level = wire.Blind
	case r.Level != 0 && r.Level != wire.Blind && len(q.Digests) <= wire.WholeShift:
		r.Seen |= uint32(f.wholeSince(w.Clock.Now().Add(-q.Window-lateness))) << wire.WholeShift
	}
	return r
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
		a.conclude(receipt)
	}
}
