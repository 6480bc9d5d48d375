package daemon

import (
	"log/slog"

	"meshd/internal/kernel/firewall"
	"meshd/internal/wire"
)

// admitNeighbors tells the sockets and the gate who has a link, and who is refused.
func (d *daemon) admitNeighbors() {
	neighbors := d.node.Neighbors(d.now)
	var all []wire.MAC
	for _, r := range d.radios {
		first := len(all)
		for _, n := range neighbors {
			if n.Station.Interface == r.id() {
				all = append(all, n.Station.MAC)
			}
		}
		restricted := r.doorway.restricts()
		if r.doorway.setNeighbors(all[first:]); restricted {
			d.filterSocket(r)
		}
	}
	access := firewall.Access{Closed: d.closed()}
	if access.Closed {
		access.Allowed = all
	}
	for _, foe := range d.node.Refused() {
		access.Denied = append(access.Denied, foe.MAC)
	}
	if access.Closed || d.refusing || len(access.Denied) > 0 {
		d.setGate(access)
	}
}

func (d *daemon) setGate(access firewall.Access) {
	d.refusing = len(access.Denied) > 0
	switch err := d.host.SetAccess(access); {
	case err != nil && access.Closed:
		d.warn(aboutGate, "the mesh is closed, but outsiders' plain packets are not kept out: "+err.Error())
	case err != nil && d.refusing:
		d.warn(aboutGate, "cooperation.enforce is set, but the kernel still forwards foes' plain packets: "+err.Error())
	default:
		d.log.failure("cannot remove the nftables table", err)
		d.warn(aboutGate)
	}
}

func (d *daemon) closed() bool { return len(d.initial.Node.MeshKey) > 0 }

func (d *daemon) reviewDoorway(r *radio) {
	restricted := r.doorway.restricts()
	if r.doorway.review(d.now) {
		d.filterSocket(r)
	}
	switch {
	case r.doorway.restricts():
		r.doorTimer.Within(doorwayPeriod) // the flood may end without a last frame to say so
		if !restricted {
			d.log.write(slog.LevelWarn, "strangers are flooding an interface, so most of their frames are ignored", r.attr())
		}
	case restricted:
		d.log.info("a flood has ended", r.attr())
	}
}

func (d *daemon) filterSocket(r *radio) {
	d.log.failure("cannot change a socket's filter", r.socket.Admit(r.doorway.admission()), r.attr())
}
