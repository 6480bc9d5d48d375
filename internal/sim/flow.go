package sim

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/wire/ip"
)

// FlowOptions describe a flow. The zero value is 50 IPv4 datagrams of 1000 bytes a second, without end.
type FlowOptions struct {
	Rate  float64
	Size  int
	Count int // stop after so many
	Port  uint16
	IPv6  bool
	DSCP  uint8 // for IPv4 only
	Mark  uint32
	// From and To replace the two nodes' own addresses, with those of hosts behind them, say.
	From, To netip.Addr
}

// Flow is numbered UDP datagrams at a constant rate, and what became of each.
type Flow struct {
	Datagrams  []Datagram
	Duplicates int
	// Errors are the ICMP errors that came back: their types and codes.
	Errors [][2]byte
	// OnArrival, if set, is called when a datagram first arrives.
	OnArrival func()

	emit    func(f *Flow, index int)
	world   *World
	source  *Host
	stopped bool
}

// Datagram is one packet of a Flow.
type Datagram struct {
	Sent, Arrived time.Time // Arrived is zero if it has not, or was altered
	Trail         []int     // the nodes that transmitted it, and the one at which it arrived
	Hops          int       // 0 if it has not arrived, or came inside a route request
	Lost          Loss      // its last mishap, if any
}

const (
	udpHeader = 8
	flowMark  = 8 // the flow's index and the datagram's number
)

// Flow starts a flow from one node to another.
func (w *World) Flow(from, to int, o FlowOptions) *Flow {
	f := w.IdleFlow(from, to, o)
	var send func()
	send = func() {
		if f.stopped || o.Count > 0 && len(f.Datagrams) == o.Count {
			return
		}
		f.Send()
		w.After(time.Duration(float64(time.Second)/cmp.Or(o.Rate, 50)), send)
	}
	w.After(0, send)
	return f
}

// IdleFlow returns a flow that sends only when it is told to. Both nodes must be running.
func (w *World) IdleFlow(from, to int, o FlowOptions) *Flow {
	source := w.Hosts[from]
	src, dst := source.IPv4(), w.Hosts[to].IPv4()
	if o.IPv6 {
		src, dst = source.IPv6(), w.Hosts[to].IPv6()
	}
	src, dst = cmp.Or(o.From, src), cmp.Or(o.To, dst)
	udp := make([]byte, udpHeader+max(cmp.Or(o.Size, 1000), flowMark+1))
	binary.BigEndian.PutUint16(udp, uint16(20000+len(w.flows)))
	binary.BigEndian.PutUint16(udp[2:], cmp.Or(o.Port, 9))
	binary.BigEndian.PutUint16(udp[4:], uint16(len(udp)))
	binary.BigEndian.PutUint32(udp[udpHeader:], uint32(len(w.flows)))
	f := &Flow{world: w, source: source, emit: func(_ *Flow, index int) {
		binary.BigEndian.PutUint32(udp[udpHeader+4:], uint32(index))
		source.Send(buildPacket(src, dst, ip.UDP, o.DSCP, udp), o.Mark)
	}}
	w.flows = append(w.flows, f)
	return f
}

// ForeignFlow returns an idle flow that another protocol carries, which calls Arrive in its turn.
func (w *World) ForeignFlow(emit func(f *Flow, index int)) *Flow { return &Flow{world: w, emit: emit} }

// Send sends one more datagram.
func (f *Flow) Send() {
	f.Datagrams = append(f.Datagrams, Datagram{Sent: f.world.Now()})
	f.emit(f, len(f.Datagrams)-1)
}

// Arrive records that a datagram has arrived whole.
func (f *Flow) Arrive(index, hops int) { f.arrive(&f.Datagrams[index], hops) }

func (f *Flow) arrive(d *Datagram, hops int) {
	if !d.Arrived.IsZero() {
		f.Duplicates++
		return
	}
	d.Arrived, d.Hops = f.world.Now(), hops
	if f.OnArrival != nil {
		f.OnArrival()
	}
}

// Stop ends the flow.
func (f *Flow) Stop() { f.stopped = true }

// find returns the datagram that a packet is, or is the start of.
func (w *World) find(p *ip.Packet) (*Flow, *Datagram) {
	if s, segment := w.senderOf(p); s != nil {
		return s.sent, &s.sent.Datagrams[segment.serial]
	}
	if p.Protocol != ip.UDP || len(p.Transport) < udpHeader+flowMark {
		return nil, nil
	}
	flow, number := binary.BigEndian.Uint32(p.Transport[udpHeader:]), binary.BigEndian.Uint32(p.Transport[udpHeader+4:])
	if uint64(flow) >= uint64(len(w.flows)) || uint64(number) >= uint64(len(w.flows[flow].Datagrams)) {
		return nil, nil
	}
	return w.flows[flow], &w.flows[flow].Datagrams[number]
}

func (w *World) passed(h *Host, p ip.Packet) {
	if f, d := w.find(&p); d != nil && d.Arrived.IsZero() {
		if h == f.source {
			d.Trail, d.Lost = d.Trail[:0], "" // it is being sent again
		} else if d.Lost == Unacknowledged {
			d.Lost = ""
		}
		d.Trail = append(d.Trail, h.Index)
	}
}

// arrive takes a packet that has left the mesh at a host.
func (w *World) arrive(h *Host, packet []byte) {
	p, ok := ip.Parse(packet)
	if ok && h.Exit != nil {
		h.Exit(p)
	}
	if !ok || !deliverable(&p) {
		return
	}
	if (p.Protocol == ip.ICMP || p.Protocol == ip.ICMP6) && len(p.Transport) > 8 {
		quoted, _ := ip.Parse(p.Transport[8:])
		if f, _ := w.find(&quoted); f != nil {
			f.Errors = append(f.Errors, [2]byte(p.Transport))
		}
		return
	}
	f, d := w.find(&p)
	if d == nil || altered(&p) {
		return
	}
	if d.Arrived.IsZero() {
		d.Trail = append(d.Trail, h.Index)
	}
	f.arrive(d, len(slices.Compact(slices.Clone(d.Trail)))-1) // a relay that sends twice is one hop
	if s, segment := w.senderOf(&p); s != nil {
		s.peer.receive(segment)
	}
}

// altered reports whether the payload of a flow's packet is other than the zeros that it was sent with.
func altered(p *ip.Packet) bool {
	payload := p.Transport[udpHeader+flowMark:]
	if p.Protocol == ip.TCP {
		payload = p.Transport[segmentHeader:]
	}
	return bytes.Count(payload, []byte{0}) != len(payload)
}

// Delivered returns the share that arrived of the datagrams sent from start until end.
func (f *Flow) Delivered(start, end time.Time) float64 {
	sent, arrived := 0, 0
	for _, d := range f.Datagrams {
		if !d.Sent.Before(start) && d.Sent.Before(end) {
			if sent++; !d.Arrived.IsZero() {
				arrived++
			}
		}
	}
	return float64(arrived) / float64(sent)
}

// Watch runs the world for a period and half a second more, and returns the
// share that arrived of what was sent in the period.
func (f *Flow) Watch(period time.Duration) float64 {
	start := f.world.Now()
	f.world.Run(period + 500*time.Millisecond)
	return f.Delivered(start, start.Add(period))
}

// Outage runs the world until a datagram that is sent from now on arrives, for at most limit, and returns how long that took.
func (f *Flow) Outage(limit time.Duration) time.Duration {
	start, first := f.world.Now(), len(f.Datagrams)
	f.world.RunUntil(limit, func() bool {
		return slices.ContainsFunc(f.Datagrams[first:], func(d Datagram) bool { return !d.Arrived.IsZero() })
	})
	return f.world.Now().Sub(start)
}

// Path returns the trail of the last datagram that arrived.
func (f *Flow) Path() []int {
	for _, d := range slices.Backward(f.Datagrams) {
		if !d.Arrived.IsZero() {
			return d.Trail
		}
	}
	return nil
}
