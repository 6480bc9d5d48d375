package proto

import (
	"time"

	"meshd/internal/proto/forward"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is the frames, packets and reports that a driver hands to a node.

const (
	// MTU is the size of the largest packet that the TUN may hand to a node.
	MTU = forward.MTU
	// MaxDatagram is the largest datagram that fits into one frame on any path.
	MaxDatagram = 800
)

// Receive handles a meshd frame that was broadcast or addressed to this node.
func (n *Node) Receive(now time.Time, from output.Station, payload []byte) {
	n.clock.Advance(now)
	kind, frame, err := wire.Open(payload)
	switch {
	case err != nil:
		n.out.Drop(output.Unreadable(err))
	case from.MAC.IsGroup():
		n.out.Drop(output.Malformed)
	case kind == wire.KindData:
		n.receiver.Frame(from, frame)
	default:
		n.layers.Links.Receive(from, kind, frame)
	}
}

// Packet handles an IP packet that the kernel routed to the TUN.
func (n *Node) Packet(now time.Time, packet []byte) { n.MarkedPacket(now, packet, 0) }

// MarkedPacket is Packet for one that had a firewall mark.
func (n *Node) MarkedPacket(now time.Time, packet []byte, mark uint32) {
	n.clock.Advance(now)
	n.layers.Forwarder.Packet(packet, mark)
}

// SendDatagram sends a message of up to MaxDatagram bytes to another node's
// daemon, wrapped, on a trusted path and free of charge. It may be lost; with
// no route it is, and one is sought for the next try.
func (n *Node) SendDatagram(now time.Time, to wire.NodeID, payload []byte) {
	n.clock.Advance(now)
	n.layers.Forwarder.Datagram(to, payload)
}

// Direction is how a captured frame passed this node.
type Direction = forward.Direction

// The directions.
const (
	Outgoing  = forward.Outgoing
	Incoming  = forward.Incoming
	Overheard = forward.Overheard
)

// Observe handles a frame that a tap captured.
func (n *Node) Observe(now time.Time, on output.InterfaceID, direction Direction, frame wire.Envelope) {
	n.clock.Advance(now)
	n.observer.Captured(on, direction, frame)
}

// CaptureLost tells the node that a tap dropped frames.
func (n *Node) CaptureLost(now time.Time) {
	n.clock.Advance(now)
	n.layers.Witness.Gap()
}

// Congested tells the node that an interface's transmit queue is overflowing or backed up.
func (n *Node) Congested(now time.Time, on output.InterfaceID) {
	n.clock.Advance(now)
	n.layers.Links.Congested(on)
}

// SetQueue takes a look at an interface's transmit queue.
func (n *Node) SetQueue(now time.Time, on output.InterfaceID, q link.Queue) {
	n.clock.Advance(now)
	n.layers.Links.SetQueue(on, q)
}

// Signal takes the strength of a frame from a station, in dBm.
func (n *Node) Signal(now time.Time, from output.Station, dBm int) {
	n.clock.Advance(now)
	if l := n.layers.Links.At(from); l != nil {
		l.Driver.Heard(dBm)
	}
}

// Status takes a Wi-Fi driver's report on a unicast frame that it has just sent. The node decides how far to believe it.
func (n *Node) Status(now time.Time, on output.InterfaceID, frame wire.Envelope, acknowledged bool) {
	n.clock.Advance(now)
	l := n.layers.Links.At(output.Station{Interface: on, MAC: frame.To})
	switch data := forward.IsData(&frame); {
	case l == nil || !l.Driver.Status(acknowledged, data) || !data:
	case acknowledged:
		n.observer.Acknowledged(l, &frame)
		n.salvager.Acknowledged(l, &frame)
	default:
		n.salvager.Failed(l, &frame)
	}
}

// Readings takes a Wi-Fi driver's counters for all its stations.
func (n *Node) Readings(now time.Time, on output.InterfaceID, readings []link.Reading) {
	n.clock.Advance(now)
	n.layers.Links.Readings(on, readings)
}
