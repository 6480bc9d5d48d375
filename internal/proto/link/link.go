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
	UpSince time.Time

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
	interval time.Duration // of the neighbour's hellos
	silence  *clock.Timer
	survey   *clock.Timer
	closed   bool
}

func (t *Table) newLink(ifc *Neighborhood, station output.Station, key wire.PublicKey) *Link {
	l := &Link{Station: station, Key: key, ID: key.ID(), table: t, iface: ifc, born: t.Clock.Now(), interval: slowestHello}
	l.answered, l.UpSince = l.born, l.born
	l.retry = t.Clock.NewTimer(l.retransmit)
	l.check = t.Clock.NewTimer(l.Probe)
	l.sizing = t.Clock.NewTimer(l.trySize)
	l.silence = t.Clock.After(2*slowestHello, l.silent)
	l.survey = t.Clock.After(surveyAtBirth, l.measure)
	return l
}

func (l *Link) close() {
	l.closed, l.stalled = true, true
	for _, timer := range [...]*clock.Timer{l.retry, l.check, l.sizing, l.silence, l.survey} {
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
	if l.unheard += packets; l.iface.prompt && !l.stalled && l.daemonSilent() {
		l.ProbeDaemon()
	}
	before := l.unconfirmed
	l.unconfirmed += packets
	if before >= packetsPerCheck {
		return
	}
	switch since := l.table.Clock.Since(l.answered); {
	case l.iface.prompt: // a late report means a queue, which a probe would only lengthen
		l.check.Within(idleCheck)
	case l.unconfirmed >= packetsPerCheck:
		l.check.Within(busyCheck - since)
	default:
		l.check.Within(max(idleCheck-since, busyCheck))
	}
	if !l.Medium().LinkRetries { // a radio's MTU is believed, and is measured only after a loss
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

// How many frames in a row a radio must give up on for the link to stall. It has
// tried each many times. At the edge of its range the neighbour has probably
// gone; with a good signal, and more so if it is still heard, they are collisions.
const (
	failuresAtEdge  = 2
	failuresInRange = 4
	failuresIfHeard = 8

	recheck = 300 * time.Millisecond
)

// Transmitted reports the radio's own count of unicast frames to the neighbour
// that were acknowledged, and that failed after all retries. prompt says that
// they were sent just now.
func (l *Link) Transmitted(acknowledged, failed int, prompt bool) {
	l.iface.reports = l.iface.reports || acknowledged+failed > 0
	l.iface.prompt = l.iface.prompt || prompt && acknowledged+failed > 0
	if !l.stalled {
		l.driver.add(acknowledged, failed, unicastMemory)
	}
	if prompt && acknowledged > 0 {
		if l.failures = 0; !l.awaitingDaemon {
			l.misses = 0
		}
		l.Confirmed()
	}
	if failed == 0 || l.stalled {
		return
	}
	if !prompt {
		l.Probe()
		return
	}
	if l.failures == 0 {
		l.failing = l.table.Clock.Now()
	}
	limit := failuresInRange
	switch {
	case l.measured.After(l.failing):
		limit = failuresIfHeard
	case l.edgeCost() > 0:
		limit = failuresAtEdge
	}
	if l.failures += failed; l.failures >= limit {
		l.stall()
	} else {
		l.check.Within(recheck) // probe soon, unless an acknowledged frame confirms the link first
	}
}

// Hears returns the share of another node's broadcasts that the neighbour last said it hears.
func (l *Link) Hears(id wire.NodeID) float64 {
	if i := indexOf(l.hears, id); i >= 0 {
		return l.hears[i].Broadcast.Float()
	}
	return 0
}

// Onward returns how the neighbour last rated another node as its next hop, if the two have a link that works.
func (l *Link) Onward(id wire.NodeID) (wire.Rating, bool) {
	i := indexOf(l.hears, id)
	if i < 0 || len(l.opinions) == 0 {
		return wire.Rating{}, false
	}
	return wire.Rating{Cost: l.opinions[i].Cost, Trust: l.opinions[i].Trust}, l.opinions[i].Cost < wire.Down
}

func indexOf(hears []wire.HeardFrom, id wire.NodeID) int {
	short := id.Short()
	return slices.IndexFunc(hears, func(entry wire.HeardFrom) bool { return entry.ID == short })
}

// silent is called when the neighbour's hellos have stopped. On a radio, each
// probe to a neighbour that has gone blocks the channel through all its retries,
// so the link simply waits to hear from it again.
func (l *Link) silent() {
	switch {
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
	if l.stalled && (len(l.waiting) == 0 || l.table.Clock.Since(l.waiting[0].last) >= l.timeout()) {
		l.waiting = nil
		l.Probe()
	}
	// Wait for as many hellos as could be lost by chance, then ask.
	missed := 1 + min(4, int(1.5/l.broadcastsIn.share(1, 0)))
	l.silence.Set(time.Duration(missed)*l.interval + l.interval/2 + idleCheck)
}

// Reported reports whether the radio says of each frame whether it crossed.
func (l *Link) Reported() bool { return l.iface.prompt }
