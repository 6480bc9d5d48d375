package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

// socketRounds is how many batches one turn takes from a socket.
const socketRounds = 8

// radio is an interface on which the mesh runs. Whenever its link changes, it
// is closed and another is opened.
type radio struct {
	link     rtnl.Link
	socket   *ether.Socket
	tap      *tap
	wireless *wireless // nil on Ethernet
	broken   bool      // its sockets are dead, and it waits for the next survey

	outgoing  []wire.Envelope
	overflows uint64 // of the socket, when last read
	doorway   doorway
	doorTimer *clock.Timer
	queue     queue
}

func (r *radio) id() output.InterfaceID { return output.InterfaceID(r.link.Index) }

func (r *radio) station(mac wire.MAC) output.Station {
	return output.Station{Interface: r.id(), MAC: mac}
}

func (r *radio) attr() slog.Attr { return slog.String("interface", r.link.Name) }

func (r *radio) mode() string {
	if r.wireless == nil {
		return "ethernet"
	}
	return string(r.wireless.Mode)
}

func (d *daemon) addRadio(l rtnl.Link) error {
	r, err := d.openRadio(l)
	if err != nil {
		return fmt.Errorf("%s cannot be used: %w", l.Name, err)
	}
	d.radios = append(d.radios, r)
	// What the kernel refuses here stays desired, and each repair tries it again.
	d.log.failure("cannot prepare an interface to relay", d.host.AddRadio(l.Index), r.attr())
	d.poller.Add(r.socket.FD())
	d.startTap(r.tap)
	d.readQueue(r) // the baseline: earlier drops excuse nothing
	r.doorTimer = d.chores.NewTimer(func() { d.reviewDoorway(r) })
	d.node.AddInterface(d.now, link.Interface{ID: r.id(), Name: l.Name, MAC: l.MAC, MTU: l.MTU, Emission: d.emission(r)})
	d.log.info("using an interface", r.attr(), slog.String("mode", r.mode()), slog.String("mac", l.MAC.String()), slog.Int("mtu", l.MTU))
	return nil
}

func (d *daemon) openRadio(l rtnl.Link) (*radio, error) {
	r := &radio{link: l}
	ifi, err := d.wifi.Lookup(l.Index)
	if err == nil {
		r.wireless = &wireless{Interface: ifi}
	} else if !errors.Is(err, wifi.ErrNotWiFi) {
		return nil, err
	}
	if r.socket, err = ether.Listen(l); err != nil {
		return nil, err
	}
	// Promiscuous mode overhears nothing on Wi-Fi.
	port, err := ether.OpenTap(l.Index, r.wireless == nil)
	if err != nil {
		return nil, errors.Join(err, r.socket.Close())
	}
	r.tap = &tap{Tap: port, prologue: sample.EthernetPrologue(l.MAC), observe: func(c ether.Capture) { d.observeEthernet(r, c) }}
	return r, nil
}

func (d *daemon) removeRadio(r *radio) {
	d.radios = slices.DeleteFunc(d.radios, func(other *radio) bool { return other == r })
	d.node.RemoveInterface(d.now, r.id())
	d.apply()
	r.countDrops(d.dropped)
	d.release(r)
	d.log.failure("cannot restore an interface's settings", d.host.RemoveRadio(r.link.Index), r.attr())
	d.log.info("no longer using an interface", r.attr())
}

// release closes a radio's sockets, and undoes what was done to its driver.
func (d *daemon) release(r *radio) {
	r.doorTimer.Stop()
	d.poller.Remove(r.socket.FD())
	d.closeLater(r.socket.Close)
	d.stopTap(r.tap)
	if r.wireless != nil {
		d.closeMonitor(r)
		d.restoreMeshParams(r)
		d.restorePower(r)
	}
}

// closeLater spares the loop the tens of milliseconds that closing a packet socket takes.
func (d *daemon) closeLater(closeSocket func() error) {
	d.helpers.Go(func() { d.log.failure("cannot close a socket", closeSocket()) })
}

// lose gives up on a radio whose socket has failed.
func (d *daemon) lose(r *radio, err error) {
	if !errors.Is(err, ether.ErrGone) {
		d.log.failure("an interface has failed", err, r.attr())
	}
	r.broken = true
	d.poller.Remove(r.socket.FD())
	d.surveySoon()
}

func (d *daemon) readFrames(r *radio) {
	for range socketRounds {
		frames, err := r.socket.Read()
		if err != nil {
			d.lose(r, err)
		}
		if len(frames) == 0 {
			return
		}
		// A question about packets must not overtake them, and must find them logged.
		// Any that came before these frames are in the TUNs or the taps by now.
		if slices.ContainsFunc(frames, mayAsk) {
			d.readTunnels(true)
		}
		d.drainTaps()
		full := len(frames) == ether.Batch
		if full {
			d.checkOverflow(r)
		}
		for _, frame := range frames {
			r.doorway.count(frame.From)
			d.node.Receive(d.now, r.station(frame.From), frame.Payload)
			if d.node.Actions().Changed&output.Queues != 0 {
				d.apply()
			}
		}
		d.apply()
		d.reviewDoorway(r)
		if !full {
			return
		}
	}
}

func mayAsk(frame wire.Envelope) bool {
	kind, _, _ := wire.Open(frame.Payload)
	return kind == wire.KindWatched
}

func (d *daemon) checkOverflow(r *radio) {
	if overflows := r.socket.Dropped(); overflows != r.overflows {
		r.overflows = overflows
		d.node.CaptureLost(d.now)
	}
}
