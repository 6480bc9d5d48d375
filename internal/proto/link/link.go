package link

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// Link is a neighbour on one interface. It exists only once both ends have
// shown that they hear each other and hold their keys.
type Link struct {
	output.Station
	Key wire.PublicKey
	ID  wire.NodeID
	// Multihomed, Leaf and Factor are what the neighbour's last Hello said.
	Multihomed, Leaf bool
	Factor           wire.Factor
	// Prefixes are what its greeting said, or zero. OtherPrefix is for the layers above to set, if they are not this node's.
	Prefixes    wire.MeshPrefixes
	OtherPrefix bool
	// UpSince is when the link came up, or last recovered from a stall.
	UpSince   time.Time
	Driver    Driver
	RoundTrip RoundTrip
	Capacity  Capacity

	table *Table
	iface *Neighborhood
	session
	quality
	delivery
	size
	power

	born     time.Time
	used     time.Time // when data last crossed it
	guest    bool      // it took the place of a link that worked
	invited  time.Time // when it was last sent our greeting again
	hears    []wire.HeardFrom
	opinions []wire.Opinion
	glossary wire.Digest   // as the neighbour last gave it, or zero
	interval time.Duration // of the neighbour's hellos
	silence  *clock.Timer
	survey   *clock.Timer
	closed   bool
}

func (t *Table) newLink(ifc *Neighborhood, station output.Station, key wire.PublicKey) *Link {
	l := &Link{Station: station, Key: key, ID: key.ID(), table: t, iface: ifc, born: t.Clock.Now(), interval: slowestHello}
	l.answered, l.UpSince = l.born, l.born
	l.Driver.link, l.RoundTrip.link, l.Capacity.link = l, l, l
	l.retry = t.Clock.NewTimer(l.retransmit)
	l.check, l.Driver.timer = t.Clock.NewTimer(l.Probe), t.Clock.NewTimer(l.Driver.ask)
	l.sizing = t.Clock.NewTimer(l.trySize)
	l.silence = t.Clock.After(2*slowestHello, l.silent)
	l.survey = t.Clock.After(surveyAtBirth, l.measure)
	return l
}

func (l *Link) close() {
	l.closed, l.stalled = true, true
	for _, timer := range [...]*clock.Timer{l.retry, l.check, l.sizing, l.silence, l.survey, l.Driver.timer} {
		timer.Stop()
	}
}

// Medium returns the settings for the link's kind.
func (l *Link) Medium() *medium.Profile { return l.iface.Medium() }

// Neighborhood returns the interface that the link is on.
func (l *Link) Neighborhood() *Neighborhood { return l.iface }

// InterfaceName returns the name of the interface that the link is on.
func (l *Link) InterfaceName() string { return l.iface.Name }

// Up reports whether the neighbour still answers. A stalled link is kept for a
// while, and may recover.
func (l *Link) Up() bool { return !l.stalled }

// Closed reports whether the link has left the table for good.
func (l *Link) Closed() bool { return l.closed }

// A link is checked in proportion to its traffic: after this many packets, but
// at most every busyCheck; and after a single packet, within idleCheck.
const (
	packetsPerCheck = 4
	busyCheck       = 100 * time.Millisecond
	idleCheck       = time.Second
)

// Carried tells the link that data was sent over it.
func (l *Link) Carried(packets int) {
	l.Use()
	l.Driver.expect()
	if l.unheard += packets; l.Driver.Believed() && !l.stalled && l.daemonSilent() {
		l.ProbeDaemon()
	}
	before, m := l.unconfirmed, l.Medium()
	l.unconfirmed += packets
	since := l.table.Clock.Since(l.answered)
	enough := packetsPerCheck
	if m.ProbePause > 0 {
		enough = m.SilentPackets
	}
	if before >= enough {
		return
	}
	switch {
	case l.Driver.Reliable(): // a late report means a queue, which a probe would only lengthen
		l.check.Within(idleCheck)
	case l.unconfirmed >= enough:
		l.check.Within(busyCheck - since)
	case m.ProbePause > 0 && l.Driver.counts():
		l.check.Within(m.ProbePause + recheck) // a reading comes first
	default:
		l.check.Within(max(max(idleCheck, m.ProbePause)-since, busyCheck))
	}
	if !m.LinkRetries { // a radio's MTU is believed, and is measured only after a loss
		l.verifySize()
	}
}

// daemonSilent reports whether the neighbour's daemon has said nothing for longer than
// its traffic explains. A live daemon is normally heard passing receipts back.
func (l *Link) daemonSilent() bool {
	return l.unheard >= l.Medium().SilentPackets && l.table.Clock.Since(l.spoke) > idleCheck/2
}

// Confirmed tells the link that the neighbour has just shown that it gets our
// packets, by forwarding one or acknowledging it on the link layer. That saves a probe.
func (l *Link) Confirmed() {
	l.answered, l.unconfirmed = l.table.Clock.Now(), 0
	l.check.Stop()
}

// crossed notes that the radio has got a frame to the neighbour's.
func (l *Link) crossed() {
	if !l.awaitingDaemon {
		l.misses = 0
	}
	l.Confirmed()
}

// Hears returns the share of another node's broadcasts that the neighbour last said it hears.
func (l *Link) Hears(id wire.NodeID) float64 { return l.HearsShort(id.Short()) }

// Degree returns how many neighbours the neighbour last said it has on this medium.
func (l *Link) Degree() int { return len(l.hears) }

// HearsShort is Hears for a node of which only the short id is known.
func (l *Link) HearsShort(id wire.ShortID) float64 {
	if i := indexOf(l.hears, id); i >= 0 {
		return l.hears[i].Broadcast.Float()
	}
	return 0
}

// Onward returns how the neighbour last rated another node as its next hop, if the two have a link that works.
func (l *Link) Onward(id wire.NodeID) (wire.Rating, bool) {
	i := indexOf(l.hears, id.Short())
	if i < 0 || len(l.opinions) == 0 {
		return wire.Rating{}, false
	}
	return wire.Rating{Cost: l.opinions[i].Cost, Trust: l.opinions[i].Trust}, l.opinions[i].Cost < wire.Down
}

func indexOf(hears []wire.HeardFrom, short wire.ShortID) int {
	return slices.IndexFunc(hears, func(entry wire.HeardFrom) bool { return entry.ID == short })
}

// silent is called when the neighbour's hellos have stopped. On a radio, each
// probe to a neighbour that has gone blocks the channel through all its retries,
// so the link simply waits to hear from it again.
func (l *Link) silent() {
	switch {
	case l.Fading() && (l.stalled || l.edgeCost() > 0):
		l.table.remove(l)
	case l.stalled:
	case l.Medium().LinkRetries && l.table.Clock.Since(l.answered) > slowestHello:
		l.stall()
	default:
		l.ProbeDaemon()
	}
}

// ProbeDaemon checks that the neighbour's daemon is alive. Link-layer acknowledgements
// do not count as an answer, because a radio sends them even if the daemon has died.
func (l *Link) ProbeDaemon() {
	l.awaitingDaemon = true
	l.Probe()
}

// heard notes an authentic frame from the neighbour.
func (l *Link) heard() {
	l.awaitingDaemon, l.spoke, l.unheard = false, l.table.Clock.Now(), 0
	if l.spoke.Sub(l.measured) > readingLife { // the driver no longer says
		l.Signal = 0
	}
	if l.stalled && (len(l.waiting) == 0 || l.table.Clock.Since(l.waiting[0].last) >= l.RoundTrip.timeout()) {
		l.waiting = nil
		l.Probe()
	}
	// Wait for as many hellos as could be lost by chance, then ask.
	missed := 1 + min(4, int(1.5/l.broadcastsIn.share(1, 0)))
	l.silence.Set(time.Duration(missed)*l.interval + l.interval/2 + idleCheck)
}

// SignOfLife returns when the neighbour was last known to be in range.
func (l *Link) SignOfLife() time.Time {
	if l.spoke.After(l.answered) {
		return l.spoke
	}
	return l.answered
}

// Overdue reports whether the neighbour's next hello should have come by now, on a link that has not stalled.
func (l *Link) Overdue() bool { return !l.stalled && l.table.Clock.Since(l.spoke) > l.interval }

// Fading reports whether the neighbour has probably moved out of range, since there has been no sign of it for a hello's time.
func (l *Link) Fading() bool {
	return l.Medium().Fleeting && l.table.Clock.Since(l.SignOfLife()) > l.interval
}
