package sim

import (
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is what a Wi-Fi driver tells the daemon, besides frames.

// Status tells the radio what became of a unicast frame that it sent.
func (r *Radio) Status(frame wire.Envelope, acknowledged bool) {
	report := proto.RadioReport{Prompt: true, Acknowledged: 1, Frame: &frame}
	if !acknowledged {
		report.Acknowledged, report.Failed = 0, 1
		r.host.lose(frame, Unacknowledged)
	}
	if r.world.config.Status {
		r.report(frame.To, report)
	}
}

// Overflow tells the radio that its queue dropped a frame.
func (r *Radio) Overflow(frame wire.Envelope) { r.host.lose(frame, Overflowed) }

// Congested tells the radio that its queue is backed up or overflowing.
func (r *Radio) Congested() {
	if h := r.host; h != nil {
		h.Do(func(now time.Time) { h.Node.Congested(now, r.ID) })
	}
}

func (r *Radio) measure(from wire.MAC) {
	if signal := r.world.config.Signal; signal != nil && r.world.byMAC[from] != nil {
		r.report(from, proto.RadioReport{Signal: signal(r.world.byMAC[from].Index, r.host.Index)})
	}
}

func (r *Radio) report(peer wire.MAC, report proto.RadioReport) {
	if h := r.host; h != nil {
		h.Do(func(now time.Time) { h.Node.Radio(now, output.Station{Interface: r.ID, MAC: peer}, report) })
	}
}
