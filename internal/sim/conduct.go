package sim

import (
	"hash/crc32"
	"slices"
	"time"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// Conduct is how a host treats the data of others. The zero Conduct is honest.
// Its daemon knows nothing of it, and so reports that it forwarded everything.
type Conduct struct {
	Drop  float64 // the share that it drops
	Alter float64 // the share that it alters
	// Victim, if not nil, is the only source whose data it harms.
	Victim *Host
	// Burst and Pause, if set, make it misbehave and behave by turns.
	Burst, Pause time.Duration
	// Denies makes it drop before its own tap, so that it reports having received nothing.
	Denies bool
	// Mute makes it drop receipts and hop reports too.
	Mute bool
	// Covers makes it look away from what its neighbours do.
	Covers bool
}

// Honest reports whether the host forwards data as it should.
func (c Conduct) Honest() bool { return c.Drop == 0 && c.Alter == 0 }

// cargo is the data in a frame.
type cargo struct {
	origin wire.NodeID // of a wrapped packet
	target wire.NodeID
	packet ip.Packet // zero if a wrapped frame has no whole one
}

func (w *World) cargoOf(frame wire.Envelope) (c cargo, ok bool) {
	if frame.Type != wire.EtherMesh {
		c.packet, ok = ip.Parse(frame.Payload)
		return c, ok
	}
	kind, body, _ := wire.Open(frame.Payload)
	if wire.CarriesMulticast(body) {
		return w.multicastCargo(frame), true
	}
	if kind != wire.KindData {
		return c, false
	}
	data, err := wire.ParseData(body)
	content, _ := wire.ParseContent(w.Plaintext(&data))
	c.origin, c.target = data.Origin, data.Target
	c.packet, _ = ip.Parse(content.Packet)
	return c, err == nil
}

// multicastCargo is zero for a part of a packet, whose origin only the whole shows.
func (w *World) multicastCargo(frame wire.Envelope) (c cargo) {
	for _, m := range w.Messages(frame) {
		if m, ok := m.(*wire.Multicast); ok {
			c.origin = m.Packet.Origin
			c.packet, _ = ip.Parse(m.Packet.Payload)
		}
	}
	return c
}

func (c cargo) from(h *Host) bool {
	return c.origin == h.ID() || c.origin.IsZero() && slices.Contains(h.own, c.packet.Src)
}

func (h *Host) relays(c cargo) bool {
	return !c.from(h) && c.target != h.ID() && !slices.Contains(h.own, c.packet.Dst)
}

// harms reports whether the host's misbehaviour applies to a frame just now.
func (h *Host) harms(frame wire.Envelope) bool {
	c := h.Conduct
	if c.Honest() || c.Burst > 0 && h.world.Elapsed()%(c.Burst+c.Pause) >= c.Burst {
		return false
	}
	data, ok := h.world.cargoOf(frame)
	return ok && h.relays(data) && (c.Victim == nil || data.from(c.Victim))
}

func (h *Host) drops(frame wire.Envelope) bool {
	drops := h.harms(frame) && h.world.rand.Float64() < h.Conduct.Drop
	if drops {
		h.noteHarm(frame, Dropped)
	}
	return drops
}

// misbehave returns what the host really transmits, if anything.
func (h *Host) misbehave(frame wire.Envelope) (wire.Envelope, bool) {
	if h.repeatsHarm(frame) || h.Conduct.Mute && h.world.carriesEvidence(frame) || !h.Conduct.Denies && h.drops(frame) {
		return frame, false
	}
	if h.harms(frame) && h.world.rand.Float64() < h.Conduct.Alter {
		h.noteHarm(frame, Altered)
		frame.Payload = slices.Clone(frame.Payload)
		frame.Payload[len(frame.Payload)-1]-- // a flipped bit, the next such host would flip back
		if p, ok := ip.Parse(frame.Payload); ok && frame.Type != wire.EtherMesh {
			repairTransport(&p)
		}
	}
	return frame, true
}

// repeatsHarm reports whether a plain packet is one that the host has harmed before. Its daemon
// sends it again when the next hop misses it, but a host that drops on purpose would not.
func (h *Host) repeatsHarm(frame wire.Envelope) bool {
	return frame.Type != wire.EtherMesh && len(h.harmed) > 0 && slices.Contains(h.harmed, crc32.ChecksumIEEE(frame.Payload))
}

func (h *Host) noteHarm(frame wire.Envelope, how Loss) {
	const remembered = 64
	h.lose(frame, how)
	if h.world.config.Driver != nil {
		h.harmed = append(h.harmed[max(0, len(h.harmed)+1-remembered):], crc32.ChecksumIEEE(frame.Payload))
	}
}

func (w *World) carriesEvidence(frame wire.Envelope) bool {
	return slices.ContainsFunc(w.Messages(frame), func(m wire.Message) bool {
		switch m.(type) {
		case *wire.Query, *wire.Receipt, *wire.Inquiry, *wire.Report:
			return true
		}
		return false
	})
}
