package port

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"golang.org/x/net/bpf"

	"meshd/internal/daemon/tap"
	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire/dot11"
)

// monitorRetry is how long a driver's refusal stands. It may have been a passing fault, or the lack of a free slot.
const monitorRetry = 5 * time.Minute

// monitor is the monitor interface through which a Wi-Fi port overhears its neighbours.
type monitor struct {
	wifi.Interface
	tap *tap.Tap
}

func (w *wireless) keepMonitor(enabled bool) error {
	// Through an access point, no station forwards for another.
	wanted := enabled && (w.ifi.Mode == wifi.ModeAdHoc || w.ifi.Mode == wifi.ModeMesh)
	if w.monitor != nil && (!wanted || !w.monitorWorks(w.monitor)) {
		w.closeMonitor()
	}
	if !wanted || w.monitor != nil || w.env.Clock.Since(w.monitorRefused) < monitorRetry {
		return nil
	}
	switch err := w.openMonitor(); {
	case errors.Is(err, wifi.ErrRefused):
		if w.monitorRefused.IsZero() {
			w.env.Log.Info("the driver has no monitor mode, so relays are checked by receipts alone", w.link.attr())
		}
		w.monitorRefused = w.env.Clock.Now()
	case err != nil:
		return fmt.Errorf("%w; relays are checked by receipts alone", err)
	default:
		w.env.Log.Info("overhearing through a monitor interface", w.link.attr(), slog.String("monitor", w.monitor.Name))
	}
	return nil
}

func (w *wireless) monitorWorks(m *monitor) bool {
	links, err := w.env.Host.Links([]string{m.Name})
	up := len(links) == 1 && links[0].Up
	// A failure to list the interfaces says nothing against the monitor.
	return !m.tap.Broken() && (err != nil || up)
}

func (w *wireless) openMonitor() error {
	ifi, err := w.env.WiFi.AddMonitor(w.ifi)
	if err != nil {
		return err
	}
	socket, err := ether.OpenTap(ifi.Index, false)
	if err != nil {
		return errors.Join(err, w.env.WiFi.RemoveMonitor(ifi))
	}
	w.monitor = &monitor{ifi, tap.New(ifi.Name, socket, monitorPrologue(), w.observeAir)}
	w.env.Taps.Add(w.monitor.tap)
	return nil
}

func (w *wireless) closeMonitor() {
	if m := w.monitor; m != nil {
		w.monitor = nil
		w.env.Taps.Remove(m.tap)
		w.env.Log.Failure("cannot remove a monitor interface", w.env.WiFi.RemoveMonitor(m.Interface), w.link.attr())
	}
}

// monitorPrologue keeps every A-MSDU whole. The sampling sees only the first
// packet in one, and the others would look as if the relay had dropped them.
func monitorPrologue() []bpf.Instruction {
	const etherType = 0 // a scratch word that nothing has used yet
	return append(dot11.Prologue(),
		bpf.StoreScratch{Src: bpf.RegA, N: etherType},
		bpf.LoadScratch{Dst: bpf.RegA, N: dot11.ScratchAggregate},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 1},
		bpf.RetConstant{Val: math.MaxUint16},
		bpf.LoadScratch{Dst: bpf.RegA, N: etherType},
	)
}

// observeAir shows the node a frame that the monitor captured.
func (w *wireless) observeAir(c ether.Capture) {
	frame, err := dot11.Decode(c.Data)
	switch {
	case err != nil:
	case frame.Own && frame.From == w.link.MAC:
		for envelope := range frame.Envelopes() {
			w.env.Node.Status(w.env.Clock.Now(), w.link.id(), envelope, frame.Acked)
		}
	case frame.From != w.link.MAC:
		if frame.HasSignal {
			w.env.Node.Signal(w.env.Clock.Now(), w.link.station(frame.From), int(frame.Signal))
		}
		if frame.To != w.link.MAC { // frames to this node come through the port's own tap
			for envelope := range frame.Envelopes() {
				w.env.Node.Observe(w.env.Clock.Now(), w.link.id(), proto.Overheard, envelope)
			}
		}
	}
}
