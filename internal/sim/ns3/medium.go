package ns3

import (
	"context"
	"time"

	"meshd/internal/sim"
	"meshd/internal/wire"
)

// frameMemory is far longer than ns-3 lets a frame wait in a queue.
const frameMemory = 5 * time.Second

// Medium carries a world's frames. Its Run replaces the world's.
type Medium struct {
	process
	deaf     bool
	radios   []*sim.Radio
	stations map[wire.MAC]int
	frames   []sentFrame
	first    int // the number of frames[0]
}

type sentFrame struct {
	wire.Envelope
	at time.Duration
}

// Attach moves radios, one for each node of the terrain, from the built-in medium to ns-3.
func Attach(ctx context.Context, w *sim.World, radios []*sim.Radio, c Config) (*Medium, error) {
	m := &Medium{deaf: c.Deaf, radios: radios, stations: map[wire.MAC]int{}, first: 1}
	m.world, m.handle = w, m.deliver
	for n, r := range radios {
		m.stations[r.MAC] = n
	}
	w.SetMedium(m)
	return m, m.start(ctx, c, "frames", nil)
}

// Transmit queues a frame at its sender's MAC.
func (m *Medium) Transmit(from *sim.Radio, frame wire.Envelope) {
	now := m.world.Elapsed()
	for len(m.frames) > 0 && now-m.frames[0].at > frameMemory {
		m.frames, m.first = m.frames[1:], m.first+1
	}
	to, known := m.stations[frame.To]
	if !known {
		to = -1
	}
	m.send(m.stations[from.MAC], to, m.first+len(m.frames), len(frame.Payload), !m.deaf && sim.Tappable(frame))
	m.frames = append(m.frames, sentFrame{frame, now})
}

func (m *Medium) deliver(e event) {
	if e.number < m.first {
		return
	}
	switch r, frame := m.radios[e.station], m.frames[e.number-m.first].Envelope; e.name {
	case "heard":
		r.Hear(frame)
	case "acknowledged":
		r.Status(frame, true)
	case "failed":
		r.Status(frame, false)
	case "overflowed":
		r.Overflow(frame)
		r.Congested()
	case "backlog":
		r.Congested()
	}
}
