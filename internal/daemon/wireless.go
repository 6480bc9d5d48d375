package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"math"

	"golang.org/x/net/bpf"

	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire"
	"meshd/internal/wire/dot11"
)

// wireless is what a radio has besides, if it is Wi-Fi.
type wireless struct {
	wifi.Interface
	monitor        *monitor
	monitorRefused bool
	meshUndo       wifi.Undo
	stations       stations
	power          powerControl
}

type monitor struct {
	wifi.Interface
	tap *tap
}

func (d *daemon) changedMode(r *radio) bool {
	if r.wireless == nil {
		return false
	}
	ifi, err := d.wifi.Lookup(r.link.Index)
	return err == nil && ifi.Mode != r.wireless.Mode
}

// tendWireless brings the driver into line with the config, and returns what it could not do.
func (d *daemon) tendWireless(r *radio) (troubles []string) {
	for _, err := range []error{d.keepSingleHop(r), d.keepMonitor(r)} {
		if err != nil {
			troubles = append(troubles, err.Error())
		}
	}
	return troubles
}

// keepSingleHop is called again and again, since joining a mesh resets the settings.
func (d *daemon) keepSingleHop(r *radio) error {
	w := r.wireless
	if w.Mode != wifi.ModeMesh {
		return nil
	}
	params, err := d.wifi.MeshParams(w.Interface)
	// A kernel without mesh_nolearn never reports it, so once set, only forwarding is worth a message.
	if err == nil && params != wifi.SingleHop {
		var undo wifi.Undo
		if undo, err = d.wifi.SetSingleHop(w.Interface); err == nil && (w.meshUndo == nil || params.Forwarding) {
			w.meshUndo = undo
			d.log.info("turned off the routing of 802.11s", r.attr())
		}
	}
	if err != nil {
		return fmt.Errorf("%w; until they are 0 and 1, 802.11s hides relays from meshd", err)
	}
	return nil
}

func (d *daemon) restoreMeshParams(r *radio) {
	if undo := r.wireless.meshUndo; undo != nil {
		d.log.failure("cannot restore the settings of 802.11s", undo(), r.attr())
	}
}

func (d *daemon) keepMonitor(r *radio) error {
	w := r.wireless
	// Through an access point, no station forwards for another.
	wanted := d.config.Monitor && (w.Mode == wifi.ModeAdHoc || w.Mode == wifi.ModeMesh)
	if w.monitor != nil && (!wanted || !d.monitorWorks(w.monitor)) {
		d.closeMonitor(r)
	}
	if !wanted || w.monitor != nil || w.monitorRefused {
		return nil
	}
	switch err := d.openMonitor(r); {
	case errors.Is(err, wifi.ErrRefused):
		w.monitorRefused = true
		d.log.info("the driver has no monitor mode, so relays are checked by receipts alone", r.attr())
	case err != nil:
		return fmt.Errorf("%w; relays are checked by receipts alone", err)
	default:
		d.log.info("overhearing through a monitor interface", r.attr(), slog.String("monitor", w.monitor.Name))
	}
	return nil
}

func (d *daemon) monitorWorks(m *monitor) bool {
	links, err := d.host.Links([]string{m.Name})
	return !m.tap.broken && (err != nil || len(links) == 1 && links[0].Up)
}

func (d *daemon) openMonitor(r *radio) error {
	ifi, err := d.wifi.AddMonitor(r.wireless.Interface)
	if err != nil {
		return err
	}
	port, err := ether.OpenTap(ifi.Index, false)
	if err != nil {
		return errors.Join(err, d.wifi.RemoveMonitor(ifi))
	}
	r.wireless.monitor = &monitor{ifi, &tap{Tap: port, prologue: monitorPrologue(), observe: func(c ether.Capture) { d.observeAir(r, c) }}}
	d.startTap(r.wireless.monitor.tap)
	return nil
}

func (d *daemon) closeMonitor(r *radio) {
	if m := r.wireless.monitor; m != nil {
		r.wireless.monitor = nil
		d.stopTap(m.tap)
		d.log.failure("cannot remove a monitor interface", d.wifi.RemoveMonitor(m.Interface), r.attr())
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

func (d *daemon) observeAir(r *radio, c ether.Capture) {
	frame, err := dot11.Decode(c.Data)
	switch {
	case err != nil:
	case frame.Own && frame.From == r.link.MAC:
		report := r.wireless.stations.sent(frame.To, frame.Acked)
		report.Frame = firstEnvelope(frame)
		d.node.Radio(d.now, r.station(frame.To), report)
	case frame.From != r.link.MAC:
		if frame.HasSignal {
			d.node.Radio(d.now, r.station(frame.From), proto.RadioReport{Signal: int(frame.Signal)})
		}
		if frame.To != r.link.MAC { // the ordinary tap has our own
			for envelope := range frame.Envelopes() {
				d.node.Observe(d.now, r.id(), proto.Overheard, envelope)
			}
		}
	}
}

// pollStations asks the drivers from a helper, since one may have to ask its firmware.
func (d *daemon) pollStations() {
	for _, r := range d.radios {
		w := r.wireless
		if w == nil || w.stations.busy {
			continue
		}
		w.stations.busy = true
		d.helpers.Go(func() {
			list, err := d.wifi.Stations(w.Interface)
			d.mailbox.post(func() {
				w.stations.busy = errors.Is(err, wifi.ErrRefused) // for good
				if err == nil {
					w.stations.update(list, func(mac wire.MAC, report proto.RadioReport) { d.node.Radio(d.now, r.station(mac), report) })
				}
			})
		})
	}
}

func firstEnvelope(frame dot11.Frame) *wire.Envelope {
	for envelope := range frame.Envelopes() {
		return &envelope
	}
	return nil
}
