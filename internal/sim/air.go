package sim

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// Air describes the built-in medium.
type Air struct {
	// Deaf lets a unicast frame reach only its addressee, as on a switch or a radio without a monitor.
	Deaf bool
	// Tries is how often the radio sends a unicast frame before it gives up; 0 means 1.
	Tries int
	// Delay is what every frame takes; 0 means 200 µs.
	Delay time.Duration
	// Reorder is the most that a frame is delayed beyond that, each by its own chance.
	Reorder time.Duration
	// BitRate, if set, is each radio's speed in bit/s. Frames then queue, up to QueueLimit.
	BitRate int
	// Driver makes the stations Wi-Fi radios, and says what they report. Without one they are Ethernet ports.
	Driver *Driver
	// Signal, if set, gives the strength in dBm with which a driver hears a frame.
	Signal func(from, to int) int
}

const usualDelay = 200 * time.Microsecond

// QueueLimit is the longest that a frame waits for its radio. Later ones are dropped.
const QueueLimit = 100 * time.Millisecond

// Medium carries frames between radios, and gives each to Radio.Hear.
type Medium interface {
	Transmit(from *Radio, frame wire.Envelope)
}

// Radio is a station on the medium.
type Radio struct {
	link.Interface
	host      *Host // nil for a bare station
	world     *World
	hear      func(wire.Envelope)
	reaches   []reach
	busyUntil time.Time
	state     driverState
}

// reach is one direction of a link.
type reach struct {
	to    *Radio
	loss  float64
	limit int // frames with a larger payload are lost; 0 for none
	Shape
	busyUntil time.Time
}

// Shape is a link's own speed and delay.
type Shape struct {
	// BitRate, if set, is in bit/s. On a radio it is the rate to that station. On a cable
	// it is that of a modem or a bridge on the way, which the port knows nothing of.
	BitRate int
	// Queue is the longest that a frame waits in that modem; 0 means QueueLimit. Later ones are dropped.
	Queue time.Duration
	// Delay is what every frame takes, one way, on top of the medium's.
	Delay time.Duration
}

// Shape gives the link from this radio to another a speed and a delay.
func (r *Radio) Shape(to *Radio, s Shape) {
	for i := range r.reaches {
		if r.reaches[i].to == to {
			r.reaches[i].Shape = s
		}
	}
}

// SetShape gives both directions of the link between two nodes' first radios a speed and a delay.
func (w *World) SetShape(a, b int, s Shape) {
	w.Hosts[a].Radio(0).Shape(w.Hosts[b].Radio(0), s)
	w.Hosts[b].Radio(0).Shape(w.Hosts[a].Radio(0), s)
}

// bitRate returns the rate at which the radio sends to a station, or 0 if that takes no time.
func (r *Radio) bitRate(to wire.MAC) int {
	i := slices.IndexFunc(r.reaches, func(link reach) bool { return link.to.MAC == to })
	if i >= 0 && r.Wireless && r.reaches[i].BitRate > 0 {
		return r.reaches[i].BitRate
	}
	return r.world.config.BitRate
}

func airtime(frame wire.Envelope, bitRate int) time.Duration {
	return time.Duration(8*(ethernetHeader+len(frame.Payload))) * time.Second / time.Duration(bitRate)
}

// pass takes a frame that enters the link at a moment, and returns how long it takes from there, unless the link's queue drops it.
func (r *reach) pass(at time.Time, frame wire.Envelope) (takes time.Duration, ok bool) {
	if r.BitRate > 0 && !r.to.Wireless {
		if takes = max(0, r.busyUntil.Sub(at)); takes > cmp.Or(r.Queue, QueueLimit) {
			return 0, false
		}
		takes += airtime(frame, r.BitRate)
		r.busyUntil = at.Add(takes)
	}
	return takes + r.Delay, true
}

// Station adds a radio with no host, for a test to send and hear frames itself.
func (w *World) Station(mac wire.MAC, hear func(wire.Envelope)) *Radio {
	return &Radio{Interface: link.Interface{ID: 1, MAC: mac, MTU: 1500}, world: w, hear: hear}
}

// Transmit puts a frame on the air.
func (r *Radio) Transmit(frame wire.Envelope) {
	if r.world.Trace != nil {
		r.world.Trace(r.host, frame)
	}
	r.world.medium.Transmit(r, frame)
}

// Hear gives the radio a frame, whoever it is for.
func (r *Radio) Hear(frame wire.Envelope) { r.hear(frame) }

// Reach lets another radio hear this one, with that share of frames lost. At 1 it is out of range.
func (r *Radio) Reach(other *Radio, loss float64) {
	i := slices.IndexFunc(r.reaches, func(old reach) bool { return old.to == other })
	switch {
	case loss >= 1 && i >= 0:
		r.reaches = slices.Delete(r.reaches, i, i+1)
	case loss >= 1:
	case i >= 0:
		r.reaches[i].loss = loss
	default:
		r.reaches = append(r.reaches, reach{to: other, loss: loss})
	}
}

// Join links two radios both ways.
func Join(a, b *Radio, loss float64) {
	a.Reach(b, loss)
	b.Reach(a, loss)
}

// Link links the first radios of each node and the next, without loss.
func (w *World) Link(nodes ...int) {
	for i := 1; i < len(nodes); i++ {
		w.SetLoss(nodes[i-1], nodes[i], 0)
	}
}

// SetLoss links two nodes, losing that share of frames each way.
func (w *World) SetLoss(a, b int, loss float64) { Join(w.Hosts[a].Radio(0), w.Hosts[b].Radio(0), loss) }

// Cut silences a link.
func (w *World) Cut(a, b int) { w.SetLoss(a, b, 1) }

// LimitSize makes a link lose every frame with more than that many bytes of payload.
func (w *World) LimitSize(a, b, limit int) {
	for _, ends := range [][2]int{{a, b}, {b, a}} {
		r := w.Hosts[ends[0]].Radio(0)
		for i := range r.reaches {
			if r.reaches[i].to.host == w.Hosts[ends[1]] {
				r.reaches[i].limit = limit
			}
		}
	}
}

// HonestPath reports whether running, honest relays connect two nodes just now.
func (w *World) HonestPath(from, to int) bool {
	seen, queue := map[*Host]bool{w.Hosts[from]: true}, []*Host{w.Hosts[from]}
	for ; len(queue) > 0; queue = queue[1:] {
		for _, r := range queue[0].radios {
			for _, next := range r.reaches {
				switch h := next.to.host; {
				case h == nil || h.Node == nil || seen[h]:
				case h.Index == to:
					return true
				case h.Conduct.Honest() && h.Interceptor == nil:
					seen[h], queue = true, append(queue, h)
				}
			}
		}
	}
	return false
}

// ether is the built-in medium. It has no collisions: each radio has the air to itself.
type ether struct{ *World }

func (e *ether) Transmit(from *Radio, frame wire.Envelope) {
	air, now := e.config.Air, e.Now()
	wait := max(0, from.busyUntil.Sub(now))
	if wait > QueueLimit/2 {
		from.Congested()
	}
	if wait > QueueLimit {
		from.Overflow(frame)
		return
	}
	tries := e.tries(from, frame)
	if rate := from.bitRate(frame.To); rate > 0 {
		busy := time.Duration(tries.made) * airtime(frame, rate)
		wait, e.Usage.Airtime = wait+busy, e.Usage.Airtime+busy
		from.busyUntil = now.Add(wait)
	}
	if e.Usage.Retries += tries.made; tries.arrived || frame.To.IsGroup() {
		e.Usage.Retries--
	}
	var hearers []*Radio
	for i := range from.reaches {
		r := &from.reaches[i]
		addressed := frame.To == r.to.MAC
		audible := frame.To.IsGroup() || !air.Deaf // to a station that the frame does not name
		switch heard := addressed && tries.arrived || !addressed && audible && e.crosses(*r, frame); {
		case !heard:
		case r.Shape == Shape{} || !addressed && !frame.To.IsGroup():
			hearers = append(hearers, r.to)
		default:
			if takes, ok := r.pass(now.Add(wait), frame); ok {
				to := r.to
				e.After(wait+takes+cmp.Or(air.Delay, usualDelay), func() { to.Hear(frame) })
			} else if addressed && from.host != nil {
				from.host.lose(frame, Overflowed)
			}
		}
	}
	wait += cmp.Or(air.Delay, usualDelay)
	if air.Reorder > 0 {
		wait += time.Duration(e.rand.Int64N(int64(air.Reorder)))
	}
	e.After(wait, func() {
		for _, r := range hearers {
			r.Hear(frame)
		}
		if !frame.To.IsGroup() {
			from.Status(frame, tries.arrived)
		}
	})
}

type attempts struct {
	made    int
	arrived bool
}

func (e *ether) tries(from *Radio, frame wire.Envelope) (a attempts) {
	if frame.To.IsGroup() {
		return attempts{made: 1}
	}
	i := slices.IndexFunc(from.reaches, func(r reach) bool { return r.to.MAC == frame.To })
	for a.made < max(1, e.config.Tries) && !a.arrived {
		a.made, a.arrived = a.made+1, i >= 0 && e.crosses(from.reaches[i], frame)
	}
	return a
}

func (e *ether) crosses(r reach, frame wire.Envelope) bool {
	return (r.limit == 0 || len(frame.Payload) <= r.limit) && (r.loss == 0 || e.rand.Float64() >= r.loss)
}
