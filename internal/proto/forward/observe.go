package forward

import (
	"encoding/binary"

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

// Observer takes the frames that the taps capture. They are the node's only sight of the packets that the kernel forwards.
type Observer struct {
	below    Layers
	salvager *Salvager
	arrivals arrivals
}

// NewObserver returns an observer.
func NewObserver(below Layers, salvager *Salvager) *Observer {
	return &Observer{below: below, salvager: salvager}
}

// Captured handles a frame from a tap.
func (o *Observer) Captured(on output.InterfaceID, direction Direction, frame wire.Envelope) {
	peer := output.Station{Interface: on, MAC: frame.From}
	if direction == Outgoing {
		peer.MAC = frame.To
	}
	l := o.below.Links.At(peer)
	if l == nil || frame.To.IsGroup() {
		return
	}
	if frame.Type == wire.EtherMesh {
		if direction == Overheard {
			o.overhear(l, frame.Payload)
		}
		return
	}
	p, ok := ip.Parse(frame.Payload)
	if !ok || p.EtherType() != frame.Type || !o.below.Plan.InMesh(p.Dst) {
		return
	}
	switch direction {
	case Overheard:
		o.below.Witness.Overheard(witness.Packet{IP: &p}, l)
	case Incoming:
		if l.Medium().LinkRetries {
			o.arrivals.add(p.Raw)
		}
		o.received(l, &p, frame.Vouched)
	case Outgoing:
		o.sent(l, &p)
	}
}

// received takes a plain packet from a neighbour. The witness is shown only one that can still be delivered: whoever
// spoilt any other has as good as dropped it, and neither this node nor those after it must answer for that.
func (o *Observer) received(from *link.Link, p *ip.Packet, vouched bool) {
	from.Use()
	sound, ends := p.Routable() && (vouched || p.Whole() || len(p.Raw) >= sample.LargestWhole), o.below.Self.Holds(p.Dst)
	if ends {
		sound = sound && (vouched || !p.Whole() || p.Intact())
	} else if d := o.below.Routes.To(o.below.Peers.Holder(p.Dst)); d != nil && d.Active != nil {
		sound = sound && int(p.TTL) > len(d.Active.Hops)
	}
	if sound {
		o.below.Witness.Received(witness.Packet{IP: p}, from)
	}
	if ends {
		o.below.Witness.Needed()
		if o.below.Self.Standing().Abilities.Has(wire.WantsEncryption) {
			o.below.cameUnencrypted(o.below.Peers.Holder(p.Src))
		}
	} else {
		o.below.Routes.InTransit(from, p.Dst)
	}
}

func (o *Observer) sent(via *link.Link, p *ip.Packet) {
	d := o.below.Routes.To(o.below.Peers.Holder(p.Dst))
	if d == nil {
		return
	}
	o.salvager.Sent(via, p)
	own := o.below.Self.Holds(p.Src)
	o.below.Routes.UsePlain(d, own)
	if d.Active == nil || d.Active.Via != via {
		return // it left before the route changed
	}
	course := witness.Course{Via: via, Target: d.ID, Path: &d.Active.Path}
	if own {
		course.Key = &d.Statement.Key
	}
	o.below.Witness.Sent(witness.Packet{IP: p}, course)
}

func (o *Observer) overhear(from *link.Link, payload []byte) {
	switch kind, frame, _ := wire.Open(payload); {
	case kind == wire.KindWatched && len(frame) >= wire.TokenOffset+4:
		o.below.Witness.OverheardControl(binary.BigEndian.Uint32(frame[wire.TokenOffset:]), from)
	case kind == wire.KindData:
		if data, err := wire.ParseData(frame); err == nil {
			o.below.Witness.Overheard(witness.Packet{Data: &data}, from)
		}
	}
}

// Acknowledged handles a frame that the radio got to a neighbour.
func (o *Observer) Acknowledged(to *link.Link, frame *wire.Envelope) {
	if frame.Type != wire.EtherMesh {
		if p, ok := ip.Parse(frame.Payload); ok {
			o.below.Witness.Crossed(witness.Packet{IP: &p}, to)
		}
	} else if kind, body, _ := wire.Open(frame.Payload); kind == wire.KindData {
		if data, err := wire.ParseData(body); err == nil {
			o.below.Witness.Crossed(witness.Packet{Data: &data}, to)
		}
	}
}
