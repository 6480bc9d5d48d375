// Package witness finds out what becomes of packets.
//
// Every node logs a sample of the packets that pass it. A source asks its
// destination for receipts, and gives up a path that they do not prove. The
// watchdog listens for a neighbour to forward what it was given. When either
// misses more packets than the links explain, an inquiry asks every node on
// the way what it saw. Nobody is blamed without one.
package witness

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/delivery"
	"meshd/internal/proto/link"
	"meshd/internal/proto/route"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// Host is what a witness needs from its node.
type Host interface {
	// Onward returns the next hop for plain packets to target, or nil, and how many hops are left.
	Onward(target wire.NodeID) (via *link.Link, hops int)
	// Judged says that trust or blame has changed, so routes may have to.
	Judged()
	// Forwarded counts packets that came from one neighbour, or nil for this
	// node's own, and went to another to be forwarded, or nil for their target.
	Forwarded(from, to *link.Link, packets int)
	// Refuses reports whether the node has said that it does not relay for a neighbour.
	Refuses(*link.Link) bool
	// Unwrapped answers a question about one of an origin's streams to this node. It reports false if there is no such stream.
	Unwrapped(origin wire.NodeID, q wire.Question) (wire.ReceiptBitmap, bool)

	// The rest is about this node's own packets to a target.

	// Receipt says how many of them arrived on a route, and how many were lost.
	Receipt(target wire.NodeID, on wire.Route, arrived, lost int)
	// Failed says that a route does not deliver them. ownPath says that it is a strategy's own, and not the routing table's.
	Failed(target wire.NodeID, f route.Failure, ownPath bool)
	// Placed says on which link an inquiry has placed that failure.
	Placed(target, from, to wire.NodeID, ownPath bool)
	// Unproven says that receipts cannot tell whether they arrive while they are plain.
	Unproven(target wire.NodeID)
}

// Witness watches the traffic of one node.
type Witness struct {
	link.Env
	links *link.Table
	trust *trust.Table
	host  Host

	sampler *sampler
	dutyCycle
	audible          map[*link.Link]time.Time // when each neighbour was last overheard
	replies          []*watchedReply
	pendingInquiries map[inquiryKey]*pendingInquiry
	queries          map[wire.Token]*audit

	// gapAt is when the capture last lost frames.
	gapAt time.Time

	strangers clock.Bucket // key exchanges with askers
	askers    clock.Buckets[*link.Link]
}

// New returns a witness that has seen nothing.
func New(env link.Env, links *link.Table, table *trust.Table, host Host) *Witness {
	w := &Witness{
		Env: env, links: links, trust: table, host: host, gapAt: env.Clock.Now(),
		audible: map[*link.Link]time.Time{}, pendingInquiries: map[inquiryKey]*pendingInquiry{},
		queries: map[wire.Token]*audit{},
	}
	w.sampler = newSampler(env, w.TapsPaused)
	w.dutyTimer = env.Clock.NewTimer(w.advanceDutyCycle)
	return w
}

// Packet is a plain packet or a wrapped one: either IP or Data is set. The witness keeps none of it.
type Packet struct {
	IP   *ip.Packet
	Data *wire.Data
	// Inner is the IP packet that Data carries, or a part of, if this node is its origin.
	Inner []byte
}

// level returns how thinly a rule samples such packets.
func (p Packet) level(rule sample.Rule) uint8 {
	if p.IP != nil {
		return rule.For(p.IP).Level
	}
	return rule.Level
}

// volume returns how many bytes a packet stands for, given its samples. Every wrapped packet is seen.
func (p Packet) volume(rule sample.Rule, samples []sample.Sample) int {
	switch {
	case p.Data != nil:
		return len(p.Data.Content) + p.Data.Overhead(p.Data.Hops())
	case len(samples) == 0:
		return 0
	}
	return rule.Volume(p.IP)
}

// onward stands for the rest of a packet's source route after a node, or is zero. A packet whose route
// was rewritten on the way is not the packet that was sent, and the nodes after that must not answer for it.
func (p Packet) onward(after wire.NodeID) uint32 {
	if p.Data == nil || p.Data.Pair != 0 {
		return 0
	}
	return hashRoute(p.Data.Index(after), p.Data.Hops(), p.Data.Node)
}

func hashRoute(first, last int, node func(int) wire.NodeID) uint32 {
	const prime = 16777619 // FNV's
	h := uint32(1)
	for i := max(first, 0); i <= last; i++ {
		for _, b := range node(i) {
			h = (h ^ uint32(b)) * prime
		}
	}
	return h | 1
}

func (p Packet) flow() wire.Flow {
	if p.Data != nil {
		return sample.FlowOfStream(p.Data.Stream)
	}
	return sample.FlowOf(p.IP.Src, p.IP.Dst)
}

func (p Packet) samples(into []sample.Sample, rule sample.Rule) []sample.Sample {
	if p.Data != nil {
		return rule.Data(into, p.Data)
	}
	return rule.IP(into, p.IP)
}

// Course is where a packet that this node sends is bound.
type Course struct {
	Via    *link.Link
	Target wire.NodeID
	// Path is the way that it should take, as far as is known. A relay of a
	// source-routed packet leaves it out.
	Path *wire.Path
	// Key is the target's, and is set only by the packet's source, which audits the flow.
	Key *wire.PublicKey
	// Request is set by the source of a wrapped packet that must be answered.
	Request delivery.Request
	// Unwatched is for a frame that is worth neither a check of the link nor an inquiry. It is only logged.
	Unwatched bool
}

// Sent notes a packet that left this node.
func (w *Witness) Sent(p Packet, course Course) {
	f, samples, rule := w.sampler.take(p, sent, course.Via, course.Key != nil)
	packets := min(len(samples), 1) << p.level(rule) // that this one stands for
	course.Via.Capacity.Sent(course.Target, p.volume(rule, samples))
	if course.Unwatched {
		return
	}
	if p.Data != nil {
		w.account(f, course, 1)
	} else if packets > 0 {
		w.account(f, course, packets)
	}
	if course.Key != nil {
		w.Needed()
	} else if packets >= 1<<bulkLevel {
		w.relayedBulk(course.Via, packets)
	}
	if f != nil && p.Data != nil && p.Data.Pair != 0 && !f.turn(w.Clock.Now(), course.Via) && course.Key == nil {
		return // which forward belongs to which pass cannot be told
	}
	ownWrapped := p.Data != nil && course.Key != nil
	if len(samples) == 0 && !ownWrapped || f == nil || course.Via.ID == course.Target {
		return
	}
	w.follow(f, p, course)
	// A packet that is about to expire, as traceroute's do, is dropped by right.
	if p.IP != nil && int(p.IP.TTL) <= len(f.route) {
		return
	}
	if p.IP != nil && course.Via.OtherPrefix { // its kernel has no route for the packet, which is no misconduct
		return
	}
	// After a gap in the capture, a plain packet may have been sent long before now. And its forward
	// cannot be heard by a paused tap, or if this very packet has made the sample thinner.
	timely := !w.gapAt.Equal(w.Clock.Now())
	audible := len(samples) > 0 && w.sampler.rule(f) == rule && !w.TapsPaused()
	if audible && timely {
		w.expect(f, item{Sample: samples[0], at: w.Clock.Now()})
	}
	if course.Key == nil {
		return
	}
	switch a := w.auditOf(f, *course.Key, !ownWrapped); {
	case a == nil:
	case ownWrapped:
		a.sentWrapped(p, course.Request)
	case timely:
		a.sentPlain(p.IP, samples[0], rule)
	}
}

// Rules returns the sampling rules of the flows that have one, and the rule for the rest.
func (w *Witness) Rules() (rules []sample.Rule, fallback sample.Rule) { return w.sampler.rules() }

func (w *Witness) account(f *flow, course Course, packets int) {
	course.Via.Carried(packets)
	var from, to *link.Link
	if f != nil {
		from = f.arrived
	}
	if course.Via.ID != course.Target {
		to = course.Via
	}
	w.host.Forwarded(from, to, packets)
}

// Crossed notes that the radio got a packet to the next hop.
func (w *Witness) Crossed(p Packet, to *link.Link) {
	if f := w.sampler.flows[p.flow()]; f != nil && f.watch != nil && f.via == to {
		w.sampler.scratch = p.samples(w.sampler.scratch[:0], w.sampler.rule(f))
		for _, s := range w.sampler.scratch {
			f.watch.crossed(s.Digest)
		}
	}
}

// Received notes a packet that a neighbour sent to this node.
func (w *Witness) Received(p Packet, from *link.Link) {
	f, samples, rule := w.sampler.take(p, received, from, false)
	if from.Capacity.Received(p.volume(rule, samples)); f != nil {
		f.arrived = from
	}
}

// Overheard notes a packet that a neighbour sent to somebody else.
func (w *Witness) Overheard(p Packet, from *link.Link) {
	defer w.hearOf(from)
	f, samples, rule := w.sampler.take(p, overheard, from, false)
	if f != nil && f.watch != nil && f.via == from {
		for _, s := range samples {
			f.watch.heard(s.Digest, p.level(rule))
		}
	}
}

// audibleFor is how long overhearing counts as working on a link after it was last shown to.
const audibleFor = 10 * time.Minute

// hearOf notes that overhearing works on a link. Forwards that were missed there before now count.
func (w *Witness) hearOf(l *link.Link) {
	known := w.Overhears(l)
	w.audible[l] = w.Clock.Now()
	for i := 0; !known && i < len(w.sampler.order); i++ {
		if f := w.sampler.order[i]; f.via == l && f.watch != nil {
			f.watch.timer.Within(0)
		}
	}
}

// unheard notes that a neighbour forwards without being heard. If it has not been heard at all for a while, overhearing no longer works.
func (w *Witness) unheard(l *link.Link) {
	const while = 5 * time.Second
	if at, ok := w.audible[l]; ok && w.Clock.Since(at) > while {
		delete(w.audible, l)
	}
}

// Overhears reports whether the neighbour's frames to other nodes are heard here.
func (w *Witness) Overhears(l *link.Link) bool {
	at, ok := w.audible[l]
	return ok && w.Clock.Since(at) < audibleFor
}

// Gap notes that the capture lost frames, or that the node was suspended.
// Whatever was missed meanwhile blames nobody.
func (w *Witness) Gap() {
	w.gapAt = w.Clock.Now()
	w.replies = nil
	for _, f := range w.sampler.order {
		if f.watch != nil {
			f.watch.void()
		}
	}
}

// SawAll reports whether the taps have captured every packet for that long.
func (w *Witness) SawAll(period time.Duration) bool {
	start := w.Clock.Now().Add(-period)
	thinned := func(f *flow) bool { return f.thinnest(start) > 0 }
	return !w.Missed(period) && w.sampler.fallback.thinnest(start) == 0 && !slices.ContainsFunc(w.sampler.order, thinned)
}

// Missed reports whether the capture lost frames, or was paused, within the latest period.
func (w *Witness) Missed(period time.Duration) bool {
	return w.TapsPaused() || w.Clock.Since(w.gapAt) <= period
}

// LinkDown forgets a link.
func (w *Witness) LinkDown(l *link.Link) { delete(w.audible, l) }

// Handle acts on a message, and reports whether it was one of this package's.
func (w *Witness) Handle(from *link.Link, m wire.Message) bool {
	switch m := m.(type) {
	case *wire.Query:
		w.onQuery(from, m)
	case *wire.Receipt:
		w.onReceipt(from, m)
	case *wire.Inquiry:
		w.onInquiry(from, m)
	case *wire.Report:
		w.onReport(from, m)
	default:
		return false
	}
	return true
}
