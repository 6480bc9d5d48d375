package daemon

import (
	"errors"
	"slices"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// apply carries out what the node has asked for. Frames go last, so that the
// routes, the taps and the gate are ready for whatever they set off.
func (d *daemon) apply() {
	actions := d.node.Actions()
	for actions.Changed != 0 || len(actions.Routes) > 0 {
		for _, route := range actions.Routes {
			if err := d.applyRoute(route); err != nil {
				d.retrySurvey("cannot change a route", err)
			}
		}
		changed := actions.Changed
		actions.Routes, actions.Changed = actions.Routes[:0], 0
		d.applyChanges(changed)
	}
	d.sendFrames(actions.Frames)
	d.writePackets(actions.Packets)
	if len(actions.Claims)+len(actions.Datagrams) > 0 {
		d.feedLedger(actions)
	}
	for _, notice := range actions.Notices {
		d.log.write(notice.Level, notice.Message, d.withNames(notice.Attrs)...)
	}
	actions.Reset()
}

func (d *daemon) applyRoute(route output.Route) error {
	if route.Via == (output.Station{}) {
		return errors.Join(d.host.DeleteRoute(route.Destination), d.host.Divert(route.Destination, false))
	}
	via := kernel.NextHop{Ifindex: int(route.Via.Interface), MAC: route.Via.MAC}
	// Own packets must never take a route that they are to avoid, even for a moment.
	if route.Divert {
		return errors.Join(d.host.Divert(route.Destination, true), d.host.SetRoute(route.Destination, via, route.MTU))
	}
	return errors.Join(d.host.SetRoute(route.Destination, via, route.MTU), d.host.Divert(route.Destination, false))
}

func (d *daemon) applyChanges(changed output.Change) {
	if changed&output.Sampling != 0 {
		d.filterTaps()
	}
	if changed&output.Queues != 0 {
		d.inspectQueues()
	}
	if changed&output.Neighbors != 0 {
		d.admitNeighbors()
		d.sampleTrust()
		d.notifyStatusSoon()
	}
	if changed&output.Addresses != 0 {
		d.log.info("this node's addresses have changed", addressesAttr(d.node.Addresses()))
		d.log.failure("cannot change the addresses", d.host.SetAddresses(d.node.Addresses()))
		d.notifyStatusSoon()
	}
	if changed&output.TunPrefixes != 0 {
		d.catchRanges()
	}
	if changed&output.State != 0 {
		d.saveSoon()
	}
}

// catchRanges spares the kernel a change that changes nothing, since each takes a dump of all routes.
func (d *daemon) catchRanges() {
	if caught := d.node.TunPrefixes(); !slices.Equal(caught, d.caught) {
		d.caught = caught
		d.log.failure("cannot route the accepted ranges into the mesh", d.host.SetCaught(caught))
	}
}

func (d *daemon) sendFrames(frames []output.Frame) {
	if len(frames) == 0 {
		return
	}
	unsent := len(frames)
	for _, r := range d.radios {
		for _, frame := range frames {
			if frame.To.Interface == r.id() {
				r.outgoing = append(r.outgoing, wire.Envelope{To: frame.To.MAC, Type: frame.Type, Payload: frame.Payload})
			}
		}
		if _, err := r.socket.Write(r.outgoing); err != nil {
			d.lose(r, err)
		} else {
			unsent -= len(r.outgoing)
		}
		clear(r.outgoing)
		r.outgoing = r.outgoing[:0]
	}
	if unsent > 0 {
		d.dropped[control.LinkDown] += uint64(unsent)
	}
}
