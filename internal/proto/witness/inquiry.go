package witness

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// An inquiry follows the flow, and the answers come back as an onion, as in
// ODSBR (Awerbuch et al.): each node waits for those beyond it, and adds its own
// hop report with a tag over theirs. Whatever a node lies about or holds back,
// the count first falls on one of its own links.

const (
	maxPendingInquiries = 256
	// inquiryPause is the least time between two inquiries into one flow.
	inquiryPause = 200 * time.Millisecond
	// It doubles with each inquiry that tells nothing new, up to mostRepeats times.
	mostRepeats = 5
	// longestAllowance covers a full queue of 2 s, twice.
	longestAllowance = 4 * time.Second
	// vettingDepth reaches the next hop and the node after it. Where each relay vets the next, no inquiry need go further.
	vettingDepth = 2
	// longestChain is as many hop reports as fit into the smallest frame.
	longestChain = 23

	forHopReport identity.Purpose = "meshd testimony"
)

type inquiryKey struct {
	token wire.Token
	next  *link.Link
}

// pendingInquiry is an inquiry that waits for its report.
type pendingInquiry struct {
	timer *clock.Timer
	close func(*wire.Report)
}

// await passes an inquiry on, and calls then with the report. If none comes in
// time, the report is empty and names the silent neighbour.
func (w *Witness) await(inquiry *wire.Inquiry, next *link.Link, hops int, then func(*wire.Report)) {
	h, key := new(pendingInquiry), inquiryKey{inquiry.Token, next}
	h.close = func(report *wire.Report) {
		h.timer.Stop()
		delete(w.pendingInquiries, key)
		if report == nil || len(report.Chain) == 0 || report.Chain[0].Witness != next.Key {
			report = &wire.Report{Token: inquiry.Token, Silent: next.ID}
		}
		then(report)
	}
	h.timer = w.Clock.After(patience(next, hops)+inquiry.Allowance, func() { h.close(nil) })
	if next.Medium().LinkRetries { // its radio acknowledges the inquiry even if its daemon is dead
		w.Clock.After(patience(next, min(hops, 2))-time.Millisecond, func() {
			if w.pendingInquiries[key] == h && next.Up() {
				next.ProbeDaemon()
			}
		})
	}
	w.pendingInquiries[key] = h
	next.Deliver(inquiry)
}

func (w *Witness) onReport(from *link.Link, report *wire.Report) {
	if h := w.pendingInquiries[inquiryKey{report.Token, from}]; h != nil {
		h.close(report)
	} else {
		w.Out.Drop(output.Replayed) // or too late
	}
}

func (w *Witness) onInquiry(from *link.Link, inquiry *wire.Inquiry) {
	l, ok := w.admit(from, &inquiry.ProbeHeader)
	if !ok {
		return
	}
	if w.pendingInquiries[inquiryKey{inquiry.Token, l.next}] != nil {
		w.Out.Drop(output.Replayed)
		return
	}
	secret, ok := w.secretWith(inquiry.Asker)
	if !ok {
		return
	}
	w.Needed()
	q := inquiry.Question
	allowance := min(inquiry.Allowance, longestAllowance)
	inquiry.Allowance = max(0, allowance-from.RoundTrip.Smoothed()) // so that each witness gives up before the one that waits for it
	var onward uint32
	if r := inquiry.Route; inquiry.Pinned {
		onward = hashRoute(slices.Index(r, w.Keys.ID()), len(r)-1, func(i int) wire.NodeID { return r[i] })
	}
	destination := l.arrived && w.sampler.flows[q.Flow].auditedBy(inquiry.Asker)
	own := wire.HopReport{
		Witness: w.Keys.Public(), ReceiptBitmap: w.sampler.bitmap(q, patience(from, len(inquiry.Route)+l.hops)+allowance, destination, onward),
		Count: w.sampler.log.count(w.Clock.Now().Add(-q.Window), q.Flow, received), Grain: w.sampler.grain(q),
		Onward: uint8(wire.Down), Unsure: w.Missed(q.Window),
	}

	if deepest := inquiry.Depth > 0 && slices.Index(inquiry.Route, w.Keys.ID()) >= int(inquiry.Depth); deepest {
		l.next = nil
	}
	if !l.arrived && w.host.Refuses(from) { // openly, so it is no misconduct
		l.next = nil
	}
	if l.next != nil && len(w.pendingInquiries) >= maxPendingInquiries {
		w.Out.Drop(output.TableFull)
		l.next, own.Unsure = nil, true
	}
	w.sampler.log.since(w.Clock.Now().Add(-q.Window), q.Flow, sent, func(e *entry) {
		own.Turned = own.Turned || e.from != l.next && inquiry.Trail == 0
	})
	// Packets that came while the way on was down did not go where the inquiry does either.
	wasDown := l.next != nil && w.Clock.Since(l.next.UpSince) <= q.Window
	own.Turned = own.Turned || wasDown || w.Clock.Since(l.since) <= q.Window
	addHopReport := func(report *wire.Report) {
		if len(report.Chain) >= longestChain {
			report, own.Unsure = &wire.Report{Token: inquiry.Token}, true
		}
		if l.next != nil {
			own.Onward, own.Aside = uint8(l.next.Cost()), l.next.Interface != from.Interface
			own.Congested = l.next.RoundTrip.Congested(w.Clock.Now().Add(-q.Window))
		}
		report.Chain = append([]wire.HopReport{own}, report.Chain...)
		report.Chain[0].Tag = answerTagger(secret, forHopReport, inquiry.Asker).Tag(identity.Hash(report.Covered(q, 0)))
		from.Deliver(report)
	}
	if l.next == nil {
		addHopReport(&wire.Report{Token: inquiry.Token})
		return
	}
	w.Out.Changed |= output.Queues
	w.await(inquiry, l.next, l.hops, addHopReport)
}

func (f *flow) auditedBy(asker wire.PublicKey) bool { return f != nil && f.auditor == asker }

func (f *flow) mayInquire(now time.Time) bool {
	return !f.asking && now.Sub(f.askedAt) >= inquiryPause<<min(f.repeats, mostRepeats)
}

// inquire asks where a flow's lost items went, and blames the link. If also is
// not nil, it is given the findings too.
func (w *Witness) inquire(f *flow, items []item, also func(*findings)) {
	if !f.via.Up() {
		return // the link's failure explains everything
	}
	w.Needed()
	w.Out.Count(output.Inquiries)
	w.Out.Changed |= output.Queues
	inquiry := &wire.Inquiry{ProbeHeader: w.probeHeader(f), Question: f.question(w.Clock.Now(), items), Allowance: f.allowance(w.Clock.Now())}
	hops := f.hops()
	if vetting := also != nil && f.via.Medium().BlameRelays && !f.split; vetting && hops > vettingDepth {
		inquiry.Depth, hops = vettingDepth, vettingDepth
	}
	c := &findings{
		items: items, via: f.via, route: f.route, target: f.target, byReceipts: also == nil,
		sent: w.sampler.log.count(w.Clock.Now().Add(-inquiry.Window), f.Flow, sent), grain: w.sampler.grain(inquiry.Question),
	}
	f.asking = true
	began := w.Clock.Now()

	w.await(inquiry, f.via, hops, func(report *wire.Report) {
		f.asking, f.askedAt = false, w.Clock.Now()
		if !c.via.Up() {
			return
		}
		w.verify(c, inquiry, report)
		c.hasty = w.Clock.Since(began) < f.allowance(w.Clock.Now())/2
		c.congested = c.via.RoundTrip.Congested(w.Clock.Now().Add(-inquiry.Window))
		if also != nil && !w.Missed(inquiry.Window) {
			also(c)
		}
		blame, blamed := w.blame(f, c)
		switch {
		case !blamed && c.via.Medium().BlameRelays && len(c.chain) > 0 && c.chain[0].Seen == 0: // nothing crossed this node's own link
			f.repeats = mostRepeats
		case blamed || w.untried(c.via): // asking again will probably tell no more
			f.repeats++
		case c.via.Medium().PatchyOverhearing:
			f.repeats = 0
		}
		if blamed && f.audit != nil {
			// Blame alone would move the flow, and a relay that makes up links could have it do so for ever.
			if !blame.Excused && f.repairTime(w.Clock.Now()) == 0 && !f.audit.failed.After(items[0].at) {
				f.audit.report([]wire.Route{c.route}, false, float64(blame.Delivery), items[len(items)-1].at)
			}
			w.host.Placed(c.target, blame.From, blame.To, f.split)
		}
		w.host.Judged()
	})
	// The relays now know which packets were sampled.
	if f.audit != nil {
		w.sampler.share(f, f.audit.secret, w.Rand.Uint32())
	} else {
		w.sampler.rekey(f, w.Rand.Uint32(), false)
	}
}

// verify keeps the hop reports up to the first that is not genuine.
func (w *Witness) verify(c *findings, inquiry *wire.Inquiry, report *wire.Report) {
	c.silent = report.Silent
	for i, t := range report.Chain {
		secret, err := w.Keys.Shared(t.Witness)
		if err != nil || !answerTagger(secret, forHopReport, w.Keys.Public()).Check(identity.Hash(report.Covered(inquiry.Question, i)), t.Tag) {
			w.Out.Drop(output.Forged)
			c.silent = t.Witness.ID()
			return
		}
		c.chain = append(c.chain, t)
		if t.Witness.ID() == c.target || len(c.chain) == int(inquiry.Depth) {
			c.complete, c.silent = true, wire.NodeID{}
			return
		}
	}
}
