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
	if air.BitRate > 0 {
		airtime := time.Duration(tries.made*8*(ethernetHeader+len(frame.Payload))) * time.Second / time.Duration(air.BitRate)
		wait, e.Usage.Airtime = wait+airtime, e.Usage.Airtime+airtime
		from.busyUntil = now.Add(wait)
	}
	if e.Usage.Retries += tries.made; tries.arrived || frame.To.IsGroup() {
		e.Usage.Retries--
	}
	var hearers []*Radio
	for _, r := range from.reaches {
		addressed := frame.To == r.to.MAC
		audible := frame.To.IsGroup() || !air.Deaf // to a station that the frame does not name
		if addressed && tries.arrived || !addressed && audible && e.crosses(r, frame) {
			hearers = append(hearers, r.to)
		}
	}
	wait += cmp.Or(air.Delay, 200*time.Microsecond)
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
