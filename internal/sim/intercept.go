package sim

import (
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// Interceptor controls every frame that passes between a host and the air. It
// is outside the host's taps. A frame's payload is shared, so it must be copied before it is changed.
type Interceptor interface {
	// Incoming returns what the host is to get in place of a frame that was addressed to it, or broadcast.
	Incoming(wire.Envelope) wire.Envelope
	// Outgoing takes a frame that the host wants to send. Only what it gives to Host.Emit goes on the air.
	Outgoing(wire.Envelope)
}

// Emit puts a frame on the air from the host's first radio, unseen by its core and its taps.
func (h *Host) Emit(frame wire.Envelope) {
	h.count(frame)
	h.radios[0].Transmit(frame)
}

// Transit reports whether a frame carries the data of others, and returns the
// packet in it. That is zero for a wrapped frame that has none. Of an encrypted frame it is what the source
// encrypted, and must not be changed: the host is taken to have guessed from sizes and times what the frame carries.
func (h *Host) Transit(frame wire.Envelope) (ip.Packet, bool) {
	c, ok := h.world.cargoOf(frame)
	return c.packet, ok && h.relays(c)
}

// RepairChecksums makes a changed packet's checksums right again, in place.
func RepairChecksums(p *ip.Packet) {
	repairHeader(p)
	repairTransport(p)
}

// SpoilChecksum makes a packet's UDP or TCP checksum wrong, in place.
func SpoilChecksum(p *ip.Packet) {
	if field := checksumField(p); field != nil {
		field[0] = field[0]%254 + 1 // never zero, which would mean that UDP has no checksum
	}
}
