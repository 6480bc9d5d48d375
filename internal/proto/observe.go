package proto

import (
	"encoding/binary"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/witness"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// Direction is how a captured frame passed this node.
type Direction int

// The directions.
const (
	Outgoing  Direction = iota // this node sent it
	Incoming                   // it was addressed to this node
	Overheard                  // it went from one other station to another
)

// Sampling returns which frames the taps should capture. They may capture more.
func (n *Node) Sampling() sample.Policy {
	rules, fallback := n.witness.Rules()
	return sample.Policy{Prefix4: n.settings.Prefix4, Prefix6: n.settings.Prefix6, Rules: rules, Default: fallback, Paused: n.witness.TapsPaused()}
}

// Observe handles a frame that a tap captured. It is the node's only sight of
// the packets that the kernel forwards.
func (n *Node) Observe(now time.Time, on output.InterfaceID, direction Direction, frame wire.Envelope) {
	n.clock.Advance(now)
	peer := output.Station{Interface: on, MAC: frame.From}
	if direction == Outgoing {
		peer.MAC = frame.To
	}
	l := n.links.At(peer)
	if l == nil || frame.To.IsGroup() {
		return
	}
	if frame.Type == wire.EtherMesh {
		if direction == Overheard {
			n.overhear(l, frame.Payload)
		}
		return
	}
	p, ok := ip.Parse(frame.Payload)
	if !ok || p.EtherType() != frame.Type || !n.settings.InMesh(p.Dst) {
		return
	}
	switch direction {
	case Overheard:
		n.witness.Overheard(witness.Packet{IP: &p}, l)
	case Incoming:
		n.witness.Received(witness.Packet{IP: &p}, l)
		if n.holds(p.Dst) {
			n.addressUsed = now
			n.witness.Needed()
		} else {
			n.inTransit(l, p.Dst)
		}
	case Outgoing:
		n.observeSent(l, &p)
	}
}

func (n *Node) observeSent(via *link.Link, p *ip.Packet) {
	d := n.holder(p.Dst)
	if d == nil {
		return
	}
	own := n.holds(p.Src)
	n.carry(d, own)
	if d.Active == nil || d.Active.Via != via {
		return // it left before the route changed
	}
	course := witness.Course{Via: via, Target: d.id, Path: &d.Active.Path}
	if own {
		course.Key = &d.statement.Key
	}
	n.witness.Sent(witness.Packet{IP: p}, course)
}

func (n *Node) overhear(from *link.Link, payload []byte) {
	switch kind, frame, _ := wire.Open(payload); {
	case kind == wire.KindWatched && len(frame) >= wire.TokenOffset+4:
		n.witness.OverheardControl(binary.BigEndian.Uint32(frame[wire.TokenOffset:]), from)
	case kind == wire.KindData:
		if data, err := wire.ParseData(frame); err == nil {
			n.witness.Overheard(witness.Packet{Data: &data}, from)
		}
	}
}

// CaptureLost tells the node that a tap dropped frames.
func (n *Node) CaptureLost(now time.Time) {
	n.clock.Advance(now)
	n.witness.Gap()
}

// Congested tells the node that an interface's transmit queue is overflowing or backed up.
func (n *Node) Congested(now time.Time, on output.InterfaceID) {
	n.clock.Advance(now)
	n.witness.Congested(on)
}

// RadioReport is what a Wi-Fi driver says about a station, since it last did.
type RadioReport struct {
	Signal       int // in dBm; 0 if not known
	Acknowledged int // unicast frames
	Failed       int // after all retries
	// Prompt says that the report is of a frame sent just now, so that an
	// acknowledgement shows that the link is alive.
	Prompt bool
	// Frame is the one that a prompt report is of, if the radio hands it back.
	Frame *wire.Envelope
}

// Radio takes a driver's report.
func (n *Node) Radio(now time.Time, station output.Station, r RadioReport) {
	n.clock.Advance(now)
	l := n.links.At(station)
	if l == nil {
		return
	}
	if r.Signal != 0 {
		l.Measured(r.Signal)
	}
	l.Transmitted(r.Acknowledged, r.Failed, r.Prompt)
	switch {
	case r.Frame == nil:
	case r.Failed > 0:
		n.salvage(l, r.Frame)
	case r.Acknowledged > 0:
		n.crossed(l, r.Frame)
	}
}

func (n *Node) crossed(to *link.Link, frame *wire.Envelope) {
	if frame.Type != wire.EtherMesh {
		if p, ok := ip.Parse(frame.Payload); ok {
			n.witness.Crossed(witness.Packet{IP: &p}, to)
		}
	} else if kind, body, _ := wire.Open(frame.Payload); kind == wire.KindData {
		if data, err := wire.ParseData(body); err == nil {
			n.witness.Crossed(witness.Packet{Data: &data}, to)
		}
	}
}
