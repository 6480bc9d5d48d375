package link

import (
	"slices"

	"meshd/internal/identity"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// Receive handles an opened frame of any kind but wire.KindData.
func (t *Table) Receive(from output.Station, kind wire.Kind, frame []byte) {
	ifc := t.ifaceByID(from.Interface)
	// Two of this node's interfaces may share a medium, so frames from its own addresses are ignored.
	if ifc == nil || slices.ContainsFunc(t.ifaces, func(ifc *Neighborhood) bool { return ifc.MAC == from.MAC }) {
		return
	}
	if kind == wire.KindGreeting {
		t.onGreeting(ifc, from, frame)
		return
	}
	control, err := wire.ParseControl(frame)
	if err != nil {
		t.Out.Drop(output.Malformed)
		return
	}
	l := t.byStation[from]
	switch {
	case l == nil:
		t.Out.Drop(output.Stranger)
		t.onStranger(ifc, from, kind, len(control.Tags)/wire.TagSize)
	case !control.HasTag(l.tagIn.Tag(identity.Hash(control.Covered))):
		t.Out.Drop(output.Forged)
		t.invite(ifc, from)
	default:
		l.receive(kind, control)
	}
}

func (l *Link) receive(kind wire.Kind, control wire.Control) {
	t := l.table
	// Power saving reorders broadcast against unicast, so each has its own window.
	window, inbound, memory := &l.unicasts, &l.unicastsIn, float64(unicastMemory)
	if kind == wire.KindBroadcast {
		window, inbound, memory = &l.broadcasts, &l.broadcastsIn, broadcastMemory
	}
	expected := window.Next()
	if !window.Accept(control.Counter) {
		t.Out.Drop(output.Replayed)
		return
	}
	inbound.count(control.Counter, expected, memory)
	messages, err := t.Glossary.Read(control.Records, l.ceiling)
	if err != nil {
		t.Out.Drop(output.Unreadable(err))
		return
	}
	fresh := kind == wire.KindBroadcast || l.acknowledge(control.Counter, messages)
	for _, m := range messages {
		if fresh && !l.closed {
			l.dispatch(m)
		}
	}
	if !l.closed {
		l.retried = l.Medium().LinkRetries
		l.rate()
		l.heard()
	}
}

// acknowledge answers a frame that asks for that, and reports whether its messages are new. The answer
// to a Manifest shares the Ack's frame, so that it is asked for again if it is lost.
func (l *Link) acknowledge(counter uint64, messages []wire.Message) (fresh bool) {
	t := l.table
	var missing *wire.Missing
	for _, m := range messages {
		switch m := m.(type) {
		case *wire.Manifest:
			missing = t.Missing(l, m)
		case *wire.AckWanted:
			if t.records = t.records[:0]; missing != nil {
				t.records = wire.AppendMessage(t.records, missing)
			}
			t.records = wire.AppendMessage(t.records, l.ack(uint16(counter)))
			l.sendRecords(wire.KindUnicast, t.records)
			return l.serialsIn.Accept(uint64(m.Serial))
		}
	}
	return true
}

func (l *Link) dispatch(m wire.Message) {
	switch m := m.(type) {
	case *wire.Hello:
		l.onHello(m)
		l.table.handler.Message(l, m)
	case *wire.Ack:
		l.onAck(m)
	case *wire.Goodbye:
		l.table.remove(l)
	case *wire.AckWanted, *wire.Manifest:
	default:
		l.table.handler.Message(l, m)
	}
}

// Send sends a message to the neighbour once.
func (l *Link) Send(m wire.Message) {
	t := l.table
	t.records = wire.AppendMessage(t.records[:0], m)
	if l.fits(t.records) {
		l.sendRecords(wire.KindOf(m), t.records)
	}
}

func (l *Link) fits(records []byte) bool {
	if !l.closed && wire.ControlOverhead+ackWantedSize+len(records) > l.mtu {
		l.table.Out.Drop(output.Oversized)
		return false
	}
	return !l.closed
}

func (l *Link) sendRecords(kind wire.Kind, records []byte) {
	t := l.table
	records = t.abridge(records, l)
	frame := wire.AppendControl(t.Out.Buffer(wire.ControlOverhead+len(records)), kind, l.counter, records, 1)
	l.counter++
	tag := l.tagOut.Tag(identity.Hash(frame))
	t.emit(l.Station, append(frame, tag[:]...))
}

// abridge shortens records for some neighbours on one interface, if that is worth it and all have the same glossary as this node.
func (t *Table) abridge(records []byte, to ...*Link) []byte {
	differs := func(l *Link) bool { return !l.Medium().Abridge || l.glossary == 0 || l.glossary != t.GlossaryDigest() }
	if len(to) == 0 || slices.ContainsFunc(to, differs) {
		return records
	}
	t.abridged = t.Glossary.Abridge(t.abridged[:0], records)
	return t.abridged
}

// Pass moves a message one step along its route with send, and reports whether
// it has arrived instead. One that did not come along the route is dropped,
// and counted under the reason stray.
func (t *Table) Pass(from *Link, along wire.Route, stray output.Reason, send func(*Link)) (arrived bool) {
	next, ok := along.Step(from.ID, t.Keys.ID())
	switch l := t.To(next); {
	case !ok:
		t.Out.Drop(stray)
	case next.IsZero():
		return true
	case l == nil:
		t.Out.Drop(output.NoRoute)
	default:
		send(l)
	}
	return false
}

// Broadcast sends a message once on every interface that has a neighbour.
func (t *Table) Broadcast(m wire.Message) {
	for _, ifc := range t.ifaces {
		if len(ifc.links) > 0 {
			t.BroadcastOn(ifc, m)
		}
	}
}

// Room returns how many bytes of records fit into a broadcast that crosses each of the interface's links.
func (ifc *Neighborhood) Room() int {
	mtu := ifc.MTU
	for _, l := range ifc.links {
		mtu = min(mtu, l.mtu)
	}
	return mtu - wire.ControlOverhead - max(ackWantedSize, wire.TagSize*(len(ifc.links)-1))
}

// BroadcastOn sends messages once on one interface, in one frame.
func (t *Table) BroadcastOn(ifc *Neighborhood, messages ...wire.Message) {
	t.records = t.records[:0]
	for _, m := range messages {
		t.records = wire.AppendMessage(t.records, m)
	}
	size := wire.ControlOverhead + len(t.records) + wire.TagSize*(len(ifc.links)-1)
	if size > ifc.MTU {
		for _, l := range ifc.links { // a unicast carries only one tag, so it may still fit
			for _, m := range messages {
				l.Send(m)
			}
		}
		return
	}
	frame := wire.AppendControl(t.Out.Buffer(size), wire.KindBroadcast, ifc.broadcasts, t.abridge(t.records, ifc.links...), len(ifc.links))
	ifc.broadcasts++
	digest := identity.Hash(frame)
	for _, l := range ifc.links {
		tag := l.tagOut.Tag(digest)
		frame = append(frame, tag[:]...)
	}
	t.emit(output.Station{Interface: ifc.ID, MAC: wire.Broadcast}, frame)
}

// transmit sends a copy of a frame, so the caller may keep the original.
func (t *Table) transmit(to output.Station, frame []byte) {
	t.emit(to, append(t.Out.Buffer(len(frame)), frame...))
}

func (t *Table) emit(to output.Station, frame []byte) {
	frames, bytes := output.ControlFramesSent, output.ControlBytesSent
	if wire.CarriesMulticast(frame) {
		frames, bytes = output.MulticastFramesSent, output.MulticastBytesSent
	}
	t.Out.Count(frames)
	t.Out.Counters.Events[bytes] += uint64(len(frame))
	t.Out.Send(to, wire.EtherMesh, frame)
}
