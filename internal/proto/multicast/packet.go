package multicast

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

const (
	// keepFor is how long a packet can be repeated for a neighbour that missed it.
	keepFor = 2 * time.Second
	maxKept = 2048
	// catchUp is the age up to which packets go to a node that is new to a flow.
	// It is joinWait, and the time that a flood and a graft may take.
	catchUp = 2 * joinWait
)

// packet is a genuine packet, and what is known of its way through the neighbourhood.
type packet struct {
	wire.GroupPacket
	flow      *flow
	came      time.Time
	delivered bool

	senders []wire.ShortID // the neighbours that were heard to transmit it
	hearsay []wire.ShortID // other nodes that they say did
	sends   []send         // by this node

	waiting bool         // the node has yet to decide whether to relay it
	seeking bool         // it is a flood, held while the node looks for a better parent
	timer   *clock.Timer // of a flood
}

// send is one transmission of a packet.
type send struct {
	on *link.Neighborhood
	to *link.Link // nil for a broadcast
	at time.Time
}

func (s send) reaches(l *link.Link) bool {
	return s.to == l || s.to == nil && s.on == l.Neighborhood()
}

// lastSent returns when the packet was last sent where a neighbour could hear it, or the zero time.
func (p *packet) lastSent(to *link.Link) time.Time {
	for _, s := range slices.Backward(p.sends) {
		if s.reaches(to) {
			return s.at
		}
	}
	return time.Time{}
}

// after sets the packet's only timer.
func (p *packet) after(d time.Duration, run func()) {
	p.stop()
	p.timer = p.flow.r.env.Clock.After(d, run)
}

func (p *packet) stop() {
	if p.timer != nil {
		p.timer.Stop()
	}
}

// keep enters a new packet in its flow.
func (f *flow) keep(signed wire.GroupPacket) *packet {
	r, now := f.r, f.r.env.Clock.Now()
	p := &packet{GroupPacket: signed, flow: f, came: now, waiting: true}
	f.noteGaps(p)
	if uint64(p.Number) >= f.seen.Next() {
		f.latest, f.heard, f.pace = p.Number, now, now.Sub(f.heard)
	}
	f.seen.Accept(uint64(p.Number))
	if len(r.kept) == maxKept {
		r.dropOldest()
	}
	f.packets[p.Number], r.kept = p, append(r.kept, p)
	r.sweeper.Within(joinWait)
	return p
}

func (r *Router) dropOldest() {
	p := r.kept[0]
	p.stop()
	delete(p.flow.packets, p.Number)
	r.kept[0], r.kept = nil, r.kept[1:]
}

func (r *Router) expireKept() {
	for len(r.kept) > 0 && r.env.Clock.Since(r.kept[0].came) > keepFor {
		r.dropOldest()
	}
}

// young returns the flow's latest packets that came within an age, lowest number first.
func (f *flow) young(age time.Duration) (packets []*packet) {
	const farthest = 255 // as many as a packet's Recent can count
	for back := min(f.latest, farthest-1) + 1; back > 0; back-- {
		if p := f.packets[f.latest-(back-1)]; p != nil && f.r.env.Clock.Since(p.came) < age {
			packets = append(packets, p)
		}
	}
	return packets
}
