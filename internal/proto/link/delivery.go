package link

import (
	"math"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

const (
	maxUnacknowledged = 64
	// mostRepeated is how many messages are sent again at one timeout. It is small
	// because the cause may be a full queue, which more frames would only lengthen.
	mostRepeated  = 4
	ackWantedSize = 7

	// longestBackoff is the most that a timeout grows to, unless the round trip itself is longer.
	longestBackoff = 500 * time.Millisecond
	// longestLateness is how long a neighbour that sends data may leave all probes unanswered.
	longestLateness = 6 * time.Second

	// falseStall is the accepted chance that loss alone makes a link look dead.
	falseStall = 1e-4
	// radioSuffices is the delivery from which a radio's own retries are relied on.
	radioSuffices = 0.8

	mostTries      = 40
	congestedTries = 20
	// stallLimit is how long a stalled link is given to recover.
	stallLimit = 6 * time.Second
)

// delivery repeats messages until they are acknowledged. Every acknowledgement
// shows that the link works both ways, and their absence is how it fails.
type delivery struct {
	waiting []*unacknowledged
	serial  uint32
	sent    [32]transmission // indexed by frame counter, modulo the length
	retry   *clock.Timer

	misses         int       // timeouts since the last acknowledgement
	timedOut       time.Time // the latest of them
	late           time.Time // the first, even if data has come since
	lastData       time.Time // from the neighbour
	awaitingDaemon bool      // link-layer acknowledgements do not reset misses until the daemon is heard
	stalled        bool
	stalledAt      time.Time

	answered    time.Time // when the neighbour last showed that it hears us
	unconfirmed int       // data packets sent since answered
	spoke       time.Time // when its daemon was last heard
	unheard     int       // data packets sent since spoke
	check       *clock.Timer
}

type unacknowledged struct {
	kind    wire.Kind
	records []byte
	tries   int
	last    time.Time
	done    func()
}

// transmission is kept after its message is settled: a late answer still times the link.
type transmission struct {
	counter uint16
	at      time.Time
	message *unacknowledged
}

// Deliver sends a message until the neighbour acknowledges it or the link
// stalls. The neighbour acts on it once. Where the radio does that well, it is left to the radio.
func (l *Link) Deliver(m wire.Message) { l.DeliverThen(m, nil) }

// DeliverThen delivers a message, and calls arrived when it is acknowledged.
func (l *Link) DeliverThen(m wire.Message, arrived func()) {
	if !l.Medium().LinkRetries || l.stalled || l.Delivery() < radioSuffices {
		l.deliver(wire.KindOf(m), wire.AppendMessage(nil, m), arrived)
	} else if l.Send(m); arrived != nil {
		arrived()
	}
}

// Offer sends a message that may be lost: once on a clean link, and otherwise as Deliver does.
func (l *Link) Offer(m wire.Message) {
	if l.Quality() >= 0.99 {
		l.Send(m)
	} else {
		l.Deliver(m)
	}
}

// Probe checks that the neighbour answers, unless that is being done already.
func (l *Link) Probe() {
	if len(l.waiting) == 0 {
		l.deliver(wire.KindUnicast, l.Driver.manifest(), nil)
	}
}

func (l *Link) deliver(kind wire.Kind, records []byte, done func()) {
	if !l.fits(records) {
		return
	}
	if len(l.waiting) == maxUnacknowledged {
		l.table.Out.Drop(output.Unacknowledged)
		l.waiting = slices.Delete(l.waiting, 0, 1)
	}
	m := l.numbered(kind, records, done)
	l.waiting = append(l.waiting, m)
	l.try(m)
	if !l.stalled {
		l.retry.Within(l.RoundTrip.timeout())
	}
}

func (l *Link) numbered(kind wire.Kind, records []byte, done func()) *unacknowledged {
	l.serial++
	return &unacknowledged{kind: kind, records: wire.AppendMessage(records, &wire.AckWanted{Serial: l.serial}), done: done}
}

func (l *Link) try(m *unacknowledged) {
	m.tries, m.last = m.tries+1, l.table.Clock.Now()
	l.sent[l.counter%uint64(len(l.sent))] = transmission{uint16(l.counter), m.last, m}
	l.sendRecords(m.kind, m.records)
}

// tries returns how many unanswered frames in a row chance does not explain.
func (l *Link) tries() int {
	if l.iface.Loaded(l.table.Clock.Now()) || l.Driver.crowdedOut() { // the frames, or their answers, may never have left
		return congestedTries
	}
	if l.Medium().LinkRetries { // the radio has already tried each frame many times
		return l.Medium().ProbeTries
	}
	loss := max(1-l.Quality(), 0.1, 4/(l.unicastsIn.sent+8))
	return int(min(math.Ceil(math.Log(falseStall)/math.Log(min(loss, 0.99))-1e-9), mostTries))
}

func (l *Link) retransmit() {
	t := l.table
	if l.stalled {
		l.revive()
		return
	}
	timeout, tries := l.RoundTrip.timeout(), l.tries()
	overdue := func(m *unacknowledged) bool { return t.Clock.Since(m.last) >= timeout/2 }
	var backoff time.Duration
	if slices.ContainsFunc(l.waiting, overdue) && !l.miss() { // the answer is probably in a queue, which repeats would lengthen
		backoff = min(t.Clock.Since(l.late)/2, longestBackoff)
	}
	if l.misses >= tries {
		l.Driver.unanswered()
		l.stall()
		return
	}
	l.abandon(func(m *unacknowledged) bool { return m.tries >= tries && overdue(m) })
	repeated := 0
	for _, m := range l.waiting {
		if overdue(m) && repeated < mostRepeated {
			repeated++
			l.try(m)
		}
	}
	if l.misses > 0 || backoff > 0 {
		l.Probe()
	}
	if len(l.waiting) > 0 {
		l.retry.Set(max(l.RoundTrip.timeout(), backoff))
	}
}

// miss notes a timeout, and reports whether it counts against the link. It does not
// while the neighbour keeps sending data, which it would stop if it did not hear this node.
func (l *Link) miss() bool {
	now := l.table.Clock.Now()
	if l.late.Before(l.answered) || l.late.IsZero() {
		l.late, l.timedOut = now, l.waiting[0].last
	}
	alive := l.lastData.After(l.timedOut) && now.Sub(l.late) < longestLateness
	if l.timedOut = now; alive {
		l.misses = 0
	} else {
		l.misses++
	}
	return !alive
}

func (l *Link) abandon(spent func(*unacknowledged) bool) {
	l.waiting = slices.DeleteFunc(l.waiting, func(m *unacknowledged) bool {
		if spent(m) && len(m.records) > ackWantedSize {
			l.table.Out.Drop(output.Unacknowledged)
		}
		return spent(m)
	})
}

func (l *Link) stall() {
	l.abandon(func(*unacknowledged) bool { return true })
	l.stalled, l.stalledAt = true, l.table.Clock.Now()
	l.retry.Set(l.RoundTrip.timeout())
	l.table.Out.Count(output.LinkFailures)
	l.table.handler.LinkChanged(l)
}

// revive probes a stalled link ever more rarely, and in the end removes it. It is also probed whenever it is heard.
func (l *Link) revive() {
	stalled := l.table.Clock.Since(l.stalledAt)
	if stalled >= stallLimit {
		l.table.remove(l)
		return
	}
	l.abandon(func(*unacknowledged) bool { return true })
	// On a radio, each unanswered probe blocks the channel through all its retries. So none
	// is sent if the neighbour has probably moved out of range, or the link stalled with no timeout.
	notWorthProbing := l.edgeCost() > 0 || l.misses == 0 || l.Signal == 0 && l.Medium().ProbePause > 0
	if l.Medium().LinkRetries && notWorthProbing {
		l.retry.Set(stallLimit - stalled)
		return
	}
	l.Probe()
	l.retry.Set(min(max(stalled, l.RoundTrip.timeout()), stallLimit-stalled))
}

func (l *Link) ack(counter uint16) *wire.Ack {
	a := &wire.Ack{Counter: counter, Heard: l.inbound()}
	if l.iface.backedUp() {
		a.Queued, a.Egress = true, l.iface.egressSpeed()
	}
	return a
}

func (l *Link) onAck(a *wire.Ack) {
	t := l.table
	slot := &l.sent[int(a.Counter)%len(l.sent)]
	if slot.message == nil || slot.counter != a.Counter {
		return
	}
	m := slot.message
	slot.message = nil
	slower := l.Capacity.acknowledged(a)
	changed := l.RoundTrip.sample(t.Clock.Since(slot.at)) || slower
	l.reported, l.misses, l.Driver.failures = a.Heard, 0, 0
	l.Confirmed()
	if l.waiting = slices.DeleteFunc(l.waiting, func(other *unacknowledged) bool { return other == m }); len(l.waiting) == 0 {
		l.retry.Stop()
	}
	if done := m.done; done != nil {
		m.done = nil
		done()
	}
	if l.stalled {
		l.stalled, l.UpSince = false, t.Clock.Now()
		l.retry.Within(l.RoundTrip.timeout())
		l.rate()
		changed = true
	}
	if changed && !l.closed {
		t.handler.LinkChanged(l)
	}
}
