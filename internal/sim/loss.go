package sim

import "meshd/internal/wire"

// Loss is a way to lose a datagram that happens outside the cores.
type Loss string

// The losses.
const (
	Dropped        Loss = "attacker_dropped"
	Altered        Loss = "attacker_altered"
	Unacknowledged Loss = "mac_gave_up"
	Overflowed     Loss = "mac_queue"
)

// Lose records a mishap. Nothing that befalls an altered datagram matters any more.
func (d *Datagram) Lose(how Loss) {
	if d.Lost != Altered {
		d.Lost = how
	}
}

// lose records a mishap to the datagram in a frame, if there is one. A nil host is a bare station.
func (h *Host) lose(frame wire.Envelope, how Loss) {
	if h == nil {
		return
	}
	c, _ := h.world.cargoOf(frame)
	// If only the acknowledgements were lost, the datagram has gone on from here.
	if _, d := h.world.find(&c.packet); d != nil && (how != Unacknowledged || d.Lost == "" && d.lastAt(h)) {
		d.Lose(how)
	}
}

func (d *Datagram) lastAt(h *Host) bool {
	return len(d.Trail) > 0 && d.Trail[len(d.Trail)-1] == h.Index
}
