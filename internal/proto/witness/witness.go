// Package witness gathers the evidence that package trust weighs.
//
// Every node logs a sample of the packets that pass it. The watchdog listens
// for a neighbour to forward what it was given, and a source asks its
// destination for receipts. When either misses more packets than the links
// explain, an inquiry asks every node on the way what it saw. Nobody is blamed
// without one.
package witness

import (
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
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
	// Blamed says that a link is blamed for losing this node's own packets on a split path to target.
	Blamed(target wire.NodeID)
}

// Witness watches the traffic of one node.
type Witness struct {
	link.Env
	links *link.Table
	trust *trust.Table
	host  Host

	sampler
	dutyCycle
	log              log
	audible          map[*link.Link]time.Time // when each neighbour was last overheard
	replies          []*watchedReply
	pendingInquiries map[inquiryKey]*pendingInquiry
	queries          map[wire.Token]*audit
	congested        map[output.InterfaceID]time.Time
	// gapAt is when the capture last lost frames.
	gapAt time.Time

	strangers clock.Bucket // key exchanges with askers
	askers    clock.Buckets[*link.Link]
	scratch   []sample.Sample
}

// New returns a witness that has seen nothing.
func New(env link.Env, links *link.Table, table *trust.Table, host Host) *Witness {
	w := &Witness{
		Env: env, links: links, trust: table, host: host, gapAt: env.Clock.Now(),
		audible: map[*link.Link]time.Time{}, pendingInquiries: map[inquiryKey]*pendingInquiry{},
		queries: map[wire.Token]*audit{}, congested: map[output.InterfaceID]time.Time{},
	}
	w.flows, w.fallback.Key = map[wire.Flow]*flow{}, env.Rand.Uint32()
	w.review = env.Clock.NewTimer(w.reviewFlows)
	w.dutyTimer = env.Clock.NewTimer(w.advanceDutyCycle)
	return w
}

// Packet is a plain packet or a wrapped one: exactly one field is set. The witness keeps neither.
type Packet struct {
	IP   *ip.Packet
	Data *wire.Data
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
}

// Sent notes a packet that left this node.
func (w *Witness) Sent(p Packet, course Course) {
	f, samples := w.take(p, sent, course.Via)
	packets := min(len(samples), 1) << w.rule(f).Level // that this one stands for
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
	if len(samples) == 0 || f == nil || course.Via.ID == course.Target {
		return
	}
	w.follow(f, p, course)
	// A packet that is about to expire, as traceroute's do, is dropped by right.
	if p.IP != nil && int(p.IP.TTL) <= len(f.route) {
		return
	}
	if w.gapAt.Equal(w.Clock.Now()) || w.TapsPaused() {
		return // it may have been sent long before now, or its forward cannot be heard
	}
	item := item{Sample: samples[0], at: w.Clock.Now()}
	w.expect(f, item)
	if course.Key != nil {
		w.enrol(f, *course.Key, item)
	}
}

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
	if f := w.flows[p.flow()]; f != nil && f.watch != nil && f.via == to {
		w.scratch = p.samples(w.scratch[:0], w.rule(f))
		for _, s := range w.scratch {
			f.watch.crossed(s.Digest)
		}
	}
}

// Received notes a packet that a neighbour sent to this node.
func (w *Witness) Received(p Packet, from *link.Link) {
	if f, _ := w.take(p, received, from); f != nil {
		f.arrived = from
	}
}

// Overheard notes a packet that a neighbour sent to somebody else.
func (w *Witness) Overheard(p Packet, from *link.Link) {
	defer w.hearOf(from)
	f, samples := w.take(p, overheard, from)
	if f != nil && f.watch != nil && f.via == from {
		for _, s := range samples {
			f.watch.heard(s.Digest)
		}
	}
}

// audibleFor is how long overhearing counts as working on a link after it was last shown to.
const audibleFor = 10 * time.Minute

// hearOf notes that overhearing works on a link. Forwards that were missed there before now count.
func (w *Witness) hearOf(l *link.Link) {
	known := w.Overhears(l)
	w.audible[l] = w.Clock.Now()
	for i := 0; !known && i < len(w.order); i++ {
		if f := w.order[i]; f.via == l && f.watch != nil {
			f.watch.timer.Within(0)
		}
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
	for _, f := range w.order {
		if f.watch != nil {
			f.watch.void()
		}
	}
}

// Congested notes that an interface's transmit queue is overflowing or backed up.
func (w *Witness) Congested(i output.InterfaceID) { w.congested[i] = w.Clock.Now() }

// IsCongested reports whether an interface has been lately.
func (w *Witness) IsCongested(i output.InterfaceID) bool {
	return w.Clock.Since(w.congested[i]) < congestionMemory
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
